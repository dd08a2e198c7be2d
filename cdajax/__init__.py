"""Exact Bayesian regression on rare events."""

from cdajax import random
from cdajax.algorithms import calibration_adaptation, cda
from cdajax.calibration.matched import calibrate
from cdajax.errors import FitWarning, InputError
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
    "sample",
    "from_arrays",
    "from_formula",
    "random",
]
