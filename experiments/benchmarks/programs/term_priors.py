"""cdajax's default priors on the terms of a formula, written for NumPyro in their non-centred forms.

Each function samples its term's unknowns, and returns an effect for each level or distinct value, and the
hyperparameters that cdajax would report.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from experiments.benchmarks.programs.problem import GROUP_DF, GROUP_SCALE

_SPLINES = 10
_SLAB_SCALE, _SLAB_DF = 2.0, 4.0

Drawn = tuple[Array, list[Array]]


def _sd(name: str, *shape: int) -> Array:
    return numpyro.sample(f"sd_{name}", dist.FoldedDistribution(dist.StudentT(GROUP_DF, 0, GROUP_SCALE)).expand(shape))


def _noise(name: str, *shape: int) -> Array:
    return numpyro.sample(f"z_{name}", dist.Normal().expand(shape))


def independent(name: str, count: int) -> Drawn:
    sd = _sd(name)
    return sd * _noise(name, count), [sd]


def correlated(name: str, count: int) -> Drawn:
    """Return an intercept and a slope (count, 2). For two effects, LKJ(1) is uniform on their correlation."""
    sds, rho, z = _sd(name, 2), numpyro.sample(f"corr_{name}", dist.Uniform(-1, 1)), _noise(name, 2, count)
    # The data fix the slope better than the intercept at zero, so the slope has a normal to itself.
    return sds * jnp.stack([rho * z[1] + jnp.sqrt(1 - rho**2) * z[0], z[1]], axis=1), [sds, rho]


def smooth_basis(values: np.ndarray) -> np.ndarray:
    """Return orthogonal curves at the distinct `values`, whose standard normal weights give the prior of ``s(x)``."""
    from scipy.interpolate import BSpline  # late, so that the other models are not charged for it

    x, size = (values - values[0]) / np.ptp(values), min(_SPLINES, len(values))
    knots = np.quantile(x, np.linspace(0, 1, size - 2))
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(size), 3)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    halves = np.diff(knots)[:, None] / 2
    bends = splines((knots[:-1, None] + halves * (1 + nodes)).ravel(), 2) * np.sqrt(halves * weights).reshape(-1, 1)
    _, roughness, directions = np.linalg.svd(bends)
    curves = splines(x) @ directions[: size - 2].T / roughness[: size - 2]
    lines = np.linalg.qr(np.vander(x, 2))[0]
    shapes, sizes, _ = np.linalg.svd(curves - lines @ (lines.T @ curves), full_matrices=False)
    return shapes * sizes * np.sqrt(len(x) / np.sum(sizes**2))


def smooth(name: str, basis: np.ndarray) -> Drawn:
    sd = _sd(name)
    return basis @ (sd * _noise(name, basis.shape[1])), [sd]


def random_walk(name: str, count: int) -> Drawn:
    """The walk is a sum of cosines, which the data leave much less correlated than they do its steps."""
    sd, angles = _sd(name), np.pi * np.arange(1, count) / count
    cosines = np.cos(np.outer(np.arange(count) + 0.5, angles)) * np.sqrt(2 / count) / (2 * np.sin(angles / 2))
    return cosines @ (sd * _noise(name, count - 1)), [sd]


def autoregression(name: str, count: int) -> Drawn:
    sd, rho, z = _sd(name), numpyro.sample(f"rho_{name}", dist.Uniform(-1, 1)), _noise(name, count)
    later = jax.lax.scan(lambda last, step: (rho * last + step,) * 2, z[0], jnp.sqrt(1 - rho**2) * z[1:])[1]
    return sd * jnp.append(z[0], later), [sd, rho]


def bym2(name: str, count: int, pairs: np.ndarray, scaling_factor: float) -> Drawn:
    """The graph must be connected. The spatial part sums to zero by construction, and not by a stiff penalty."""
    sd, share = _sd(name), numpyro.sample(f"share_{name}", dist.Uniform(0, 1))
    spatial = numpyro.sample(f"z_spatial_{name}", dist.ImproperUniform(dist.constraints.zero_sum(1), (), (count,)))
    numpyro.factor(f"neighbours_{name}", -jnp.sum((spatial[pairs[:, 0]] - spatial[pairs[:, 1]]) ** 2) / 2)
    return sd * (jnp.sqrt(share / scaling_factor) * spatial + jnp.sqrt(1 - share) * _noise(name, count)), [sd, share]


def horseshoe(count: int, global_scale: float) -> Drawn:
    tau = global_scale * numpyro.sample("global", dist.HalfCauchy(1))
    slab = _SLAB_SCALE**2 * numpyro.sample("slab", dist.InverseGamma(_SLAB_DF / 2, _SLAB_DF / 2))
    free = (tau * numpyro.sample("local", dist.HalfCauchy(1).expand([count]))) ** 2
    return _noise("words", count) * jnp.sqrt(slab * free / (slab + free)), [tau, jnp.sqrt(slab)]
