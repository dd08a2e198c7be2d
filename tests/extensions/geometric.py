"""A toy family: geometric counts with the mean e^η. A row is a logit row with y events in y + size trials."""

import math

import jax.numpy as jnp
import numpy as np

from cdajax.families import logit
from cdajax.families.base import Distribution, Family

GEOMETRIC = Family(
    name="geometric",
    link="log",
    loss=lambda eta, y, size: logit.loss(eta, y, y + size),
    derivatives=lambda eta, y, size: logit.derivatives(eta, y, y + size),
    remainder_bound=lambda eta, y, size, reach: logit.remainder_bound(eta, y, y + size, reach),
    mean=jnp.exp,
    predictor=math.log,
    distribution=Distribution(
        draw=lambda streams, means, trials: streams("counts").geometric(1 / (1 + means)) - 1,
        log_constant=lambda y, size: np.zeros_like(y),
        excess=1,
    ),
    has_trials=False,
    takes_exposure=True,
)
