"""Exact Bayesian regression on rare events."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cdajax.errors import FitWarning, InputError

if TYPE_CHECKING:
    from cdajax import paper, random
    from cdajax.algorithms import calibration_adaptation, cda
    from cdajax.calibration.matched import calibrate
    from cdajax.models.group_priors import FlatVariance, HalfStudentT
    from cdajax.models.priors import Flat, Normal, StudentT
    from cdajax.sampling.sample import sample
    from cdajax.tables.constructors import from_arrays, from_formula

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
    "from_arrays",
    "from_formula",
    "paper",
    "random",
    "sample",
]

# Names load on first use, so that the command can print its help without waiting for JAX.
_HOMES = {
    "algorithms": ("calibration_adaptation", "cda"),
    "calibration.matched": ("calibrate",),
    "models.group_priors": ("FlatVariance", "HalfStudentT"),
    "models.priors": ("Flat", "Normal", "StudentT"),
    "sampling.sample": ("sample",),
    "tables.constructors": ("from_arrays", "from_formula"),
}


def __getattr__(name: str) -> Any:
    if name in ("paper", "random"):
        return import_module(f"cdajax.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"cdajax.{module}"), name)
    raise AttributeError(f"module 'cdajax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
