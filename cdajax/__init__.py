"""Exact Bayesian regression on rare events."""

from cdajax import random
from cdajax.errors import FitWarning, InputError
from cdajax.models.priors import Flat, Normal, StudentT
from cdajax.tables.constructors import from_arrays, from_formula

__all__ = ["FitWarning", "Flat", "InputError", "Normal", "StudentT", "from_arrays", "from_formula", "random"]
