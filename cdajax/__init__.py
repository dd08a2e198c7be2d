"""Exact Bayesian regression on rare events."""

from typing import TYPE_CHECKING, Any

from cdajax import forking as _forking  # noqa: F401  (it must see every fork from now on)
from cdajax.errors import FitWarning, InputError
from cdajax.loading import load_module

if TYPE_CHECKING:
    from cdajax import paper, random
    from cdajax.algorithms import calibration_adaptation, cda
    from cdajax.calibration.matched import calibrate
    from cdajax.comparing.compare import compare
    from cdajax.comparing.plot import plot_efficiency
    from cdajax.models.group_priors import FlatVariance, HalfStudentT
    from cdajax.models.priors import Flat, Normal, StudentT
    from cdajax.reporting.pointwise import log_likelihood, loo
    from cdajax.reporting.predictions import predict
    from cdajax.reporting.prior import sample_prior
    from cdajax.reporting.report import write_report
    from cdajax.reporting.storage import load, save
    from cdajax.reporting.summary import summarize
    from cdajax.sampling.sample import read_checkpoint, sample
    from cdajax.tables.constructors import from_arrays, from_formula
    from cdajax.tables.files import read_table

__all__ = [
    "FitWarning",
    "Flat",
    "FlatVariance",
    "HalfStudentT",
    "InputError",
    "Normal",
    "StudentT",
    "calibrate",
    "calibration_adaptation",
    "cda",
    "compare",
    "from_arrays",
    "from_formula",
    "load",
    "log_likelihood",
    "loo",
    "paper",
    "plot_efficiency",
    "predict",
    "random",
    "read_checkpoint",
    "read_table",
    "sample",
    "sample_prior",
    "save",
    "summarize",
    "write_report",
]

# Names load on first use, so that the command can print its help without waiting for JAX.
_HOMES = {
    "algorithms": ("calibration_adaptation", "cda"),
    "calibration.matched": ("calibrate",),
    "comparing.compare": ("compare",),
    "comparing.plot": ("plot_efficiency",),
    "models.group_priors": ("FlatVariance", "HalfStudentT"),
    "models.priors": ("Flat", "Normal", "StudentT"),
    "reporting.pointwise": ("log_likelihood", "loo"),
    "reporting.predictions": ("predict",),
    "reporting.prior": ("sample_prior",),
    "reporting.report": ("write_report",),
    "reporting.storage": ("load", "save"),
    "reporting.summary": ("summarize",),
    "sampling.sample": ("read_checkpoint", "sample"),
    "tables.constructors": ("from_arrays", "from_formula"),
    "tables.files": ("read_table",),
}


def __getattr__(name: str) -> Any:
    if name in ("paper", "random"):
        return load_module(f"cdajax.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(load_module(f"cdajax.{module}"), name)
    raise AttributeError(f"module 'cdajax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
