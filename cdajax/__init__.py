"""Exact Bayesian regression on rare events."""

from typing import TYPE_CHECKING, Any

from cdajax.errors import FitWarning, InputError
from cdajax.runtime import forks as _forks  # noqa: F401  (it must see every fork from now on)
from cdajax.runtime.imports import load_module

if TYPE_CHECKING:
    from cdajax import paper, random
    from cdajax.algorithms import calibration_adaptation, cda
    from cdajax.calibration.matched import calibrate
    from cdajax.comparing.compare import compare
    from cdajax.comparing.plot import plot_efficiency
    from cdajax.files.reader import read_table
    from cdajax.formulas.constructors import from_arrays, from_formula
    from cdajax.inference.pointwise import log_likelihood, loo
    from cdajax.inference.predictions import predict
    from cdajax.inference.prior import sample_prior
    from cdajax.inference.saved_fits import load, save
    from cdajax.models.model import Model
    from cdajax.models.priors.coefficients import Flat, Normal, StudentT
    from cdajax.models.priors.scales import FlatVariance, HalfStudentT
    from cdajax.report.page import write_report
    from cdajax.report.summary import summarize
    from cdajax.sampling.sample import read_checkpoint, sample

__all__ = [
    "FitWarning",
    "Flat",
    "FlatVariance",
    "HalfStudentT",
    "InputError",
    "Model",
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
    "files.reader": ("read_table",),
    "formulas.constructors": ("from_arrays", "from_formula"),
    "inference.pointwise": ("log_likelihood", "loo"),
    "inference.predictions": ("predict",),
    "inference.prior": ("sample_prior",),
    "inference.saved_fits": ("load", "save"),
    "models.model": ("Model",),
    "models.priors.coefficients": ("Flat", "Normal", "StudentT"),
    "models.priors.scales": ("FlatVariance", "HalfStudentT"),
    "report.page": ("write_report",),
    "report.summary": ("summarize",),
    "sampling.sample": ("read_checkpoint", "sample"),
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
