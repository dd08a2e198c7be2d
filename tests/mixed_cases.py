"""Small mixed models that several test files share."""

import jax
import numpy as np

from cdajax.adaptation.levels import level_moves
from cdajax.adaptation.plan import Plan
from cdajax.calibration.levels import calibrate_levels
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import RowByRow
from tests.checks import inverse_link

KINDS = ("logit", "probit", "cloglog", "poisson", "negative_binomial")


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


def untuned_plan(model, spoil=lambda calibration: calibration, stretch=1.0):
    """The kernel straight from the model's approximation, which spares the warm-up's compile time."""
    fit = model.approximation
    sweeps = Sweeps(level_moves(spoil(calibrate_levels(model, fit)), stretch * fit.joint_scale(), 0.8, 2), 2)
    sampler = Sampler(cda.as_top_level_api, model, {"judge": RowByRow(), "moves": (sweeps,)})
    return Plan("cda", jax.device_put(sampler), None, 0)


def as_matrix(posterior, names):
    """The variables `names` side by side, as (chain, draw, parameter)."""
    return np.concatenate([posterior[name].values.reshape(*posterior[name].shape[:2], -1) for name in names], axis=2)
