"""Whole programs from a table to draws, as a user of each library would write them.

Each of `PROGRAMS` has ``fit(model_spec, **run)``, which returns a `Fit`. Only the one that runs is imported.
"""

from typing import NamedTuple

import numpy as np

# The packages that each peer needs.
PEERS = {"numpyro_nuts": ("numpyro",), "bambi_nutpie": ("bambi", "nutpie")}
PROGRAMS = ("cdajax_sample", *PEERS)


class Fit(NamedTuple):
    """The `draws` (chain, draw, parameter) of all but group levels, and the time they took after warm-up."""

    draws: np.ndarray
    sampling_seconds: float


def share_after_warmup(leapfrogs: np.ndarray, warmup: int) -> float:
    """Return the share of a run's time that came after warm-up, from its leapfrog steps (chain, step)."""
    return float(leapfrogs[:, warmup:].sum() / leapfrogs.sum())
