"""Small mixed models that several test files share."""

import jax
import numpy as np

from cdajax.adaptation.plan import Plan
from cdajax.calibration.levels import calibrate_mixed
from cdajax.kernels.chains import Sampler
from cdajax.kernels.mixed import cda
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


def untuned_plan(model, **changes):
    """The kernel straight from the model's approximation, which spares the warm-up's compile time."""
    fit = model.approximation
    parameters = {"calibration": calibrate_mixed(model, fit), "scale": fit.joint_scale()}
    parameters |= {"angle": 0.8, "num_leapfrog_steps": 2, "num_sweeps": 2} | changes
    return Plan("cda", jax.device_put(Sampler(cda.as_top_level_api, model, parameters)), None, 0)


def as_matrix(posterior, names):
    """The variables `names` side by side, as (chain, draw, parameter)."""
    return np.concatenate([posterior[name].values.reshape(*posterior[name].shape[:2], -1) for name in names], axis=2)
