"""Small mixed models that several test files share."""

from functools import lru_cache

import jax
import numpy as np
from scipy import stats

import cdajax
from cdajax.adaptation.levels import level_moves
from cdajax.adaptation.plan import Plan
from cdajax.calibration.levels import calibrate_levels
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import RowByRow
from tests.checks import inverse_link

KINDS = ("logit", "probit", "cloglog", "poisson", "negative_binomial")

# The four rows of the joint-distribution tests.
X = np.column_stack([np.ones(4), [-1.0, 0.2, 0.7, 1.5]])
LAYOUTS = {
    "logit": {"g": [1, 0, 0, 1], "row": [2, 0, 3, 1]},
    "probit": {"g": [0, 0, 1, 1], "crossed": [0, 1, 0, 1]},
    "cloglog": {"g": [0, 0, 1, 1], "x|g": ([0, 0, 1, 1], X[:, 1])},
    "poisson": {"g": [0, 0, 0, 1], "nested": [0, 1, 1, 2]},
    "negative_binomial": {"g": [0, 1, 1, 2]},
}
# The bugs are planted in the Poisson case, and the faintest needs this many to show clearly.
REPLICATES = dict.fromkeys(KINDS, 4000) | {"poisson": 12_000}


def family_options(kind, trials):
    if kind in ("poisson", "negative_binomial"):
        return {"family": kind}
    return {"family": "binomial", "link": kind, "trials": trials}


def draw_outcomes(rng, kind, eta, trials, dispersion):
    if kind in ("poisson", "negative_binomial"):
        noise = 1 if kind == "poisson" else rng.gamma(dispersion, 1 / dispersion, eta.shape)
        return rng.poisson(np.minimum(np.exp(np.minimum(eta, 30)) * noise, 1e12))
    return rng.binomial(trials, inverse_link(kind, np.minimum(eta, 30)))


def columns_of(group):
    """The labels and the covariate of an entry of `groups`."""
    return (np.asarray(group[0]), np.asarray(group[1])) if isinstance(group, tuple) else (np.asarray(group), 1.0)


def group_part(groups, position):
    """What the groups add to the predictors, for labels that count from zero. Leading axes are kept."""
    return sum(
        np.asarray(position[f"u_{name}"])[..., columns_of(g)[0]] * columns_of(g)[1] for name, g in groups.items()
    )


@lru_cache(maxsize=1)
def simulate_joint(kind):
    """The prior of the coefficients, and draws of the positions and the outcomes from their joint distribution."""
    rng, count, groups = np.random.default_rng(0), 100 * REPLICATES[kind], LAYOUTS[kind]
    is_heavy = kind == "probit"
    prior = cdajax.StudentT(4, -0.3, 0.8) if is_heavy else cdajax.Normal(-0.3, 0.8)
    positions = {"beta": -0.3 + 0.8 * (rng.standard_t(4, (count, 2)) if is_heavy else rng.normal(size=(count, 2)))}
    for name, group in groups.items():
        sd = np.abs(rng.standard_t(4, count))
        positions[f"log_sd_{name}"] = np.log(sd)
        positions[f"u_{name}"] = sd[:, None] * rng.normal(size=(count, columns_of(group)[0].max() + 1))
    dispersion = np.abs(rng.standard_cauchy((count, 1)))
    if kind == "negative_binomial":
        positions["log_dispersion"] = np.log(dispersion[:, 0])
    y = draw_outcomes(rng, kind, positions["beta"] @ X.T + group_part(groups, positions), 2, dispersion)
    return prior, positions, y


def untuned_plan(model, spoil=lambda calibration: calibration, stretch=1.0):
    """The kernel straight from the model's approximation, which spares the warm-up's compile time."""
    fit = model.approximation
    sweeps = Sweeps(level_moves(spoil(calibrate_levels(model, fit)), stretch * fit.joint_scale(), 0.8, 2), 2)
    sampler = Sampler(cda.as_top_level_api, model, {"judge": RowByRow(), "moves": (sweeps,)})
    return Plan("cda", jax.device_put(sampler), None, 0)


def as_matrix(posterior, names):
    """The variables `names` side by side, as (chain, draw, parameter)."""
    return np.concatenate([posterior[name].values.reshape(*posterior[name].shape[:2], -1) for name in names], axis=2)


def rare_crossed(kind, num_rows=20_000, seed=0, rate=4e-3, **keywords):
    """Rare events, with an offset, two crossed factors and a random slope."""
    rng = np.random.default_rng(seed)
    X, offset = np.column_stack([np.ones(num_rows), rng.normal(size=num_rows)]), rng.normal(0, 0.2, num_rows)
    a, b = rng.integers(6, size=num_rows), rng.integers(40, size=num_rows)
    spread = 0.4 * X[:, 1] + rng.normal(0, 0.5, 6)[a] + rng.normal(0, 0.6, 40)[b] + offset
    eta = stats.norm.ppf(rate / 2) + spread / 3 if kind == "probit" else np.log(rate / 2) + spread
    y, groups = draw_outcomes(rng, kind, eta, 1, 1.0), {"a": a, "b": b, "x|a": (a, X[:, 1])}
    return cdajax.from_arrays(X, y, offset=offset, groups=groups, **family_options(kind, 1), **keywords)
