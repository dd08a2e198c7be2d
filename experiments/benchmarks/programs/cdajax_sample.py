"""A plain call of `cdajax.sample`, with its convergence checks."""

from typing import Any

import numpy as np

import cdajax
from experiments.benchmarks.programs import Fit
from experiments.cases import build_model


def as_fit(result: Any) -> Fit:
    posterior = result.posterior
    main = [values.values for name, values in posterior.data_vars.items() if not name.startswith("u_")]
    return Fit(np.dstack(main), posterior.attrs["sampling_time"])


def fit(spec: dict[str, Any], **keywords: Any) -> Fit:
    return as_fit(cdajax.sample(build_model(spec), progress=False, **keywords))
