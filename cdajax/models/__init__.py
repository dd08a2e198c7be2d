"""Rows, terms and priors: the log density, its checks and its normal approximation."""

from cdajax.models.approximation.normal import Approximation, Unknowns
from cdajax.models.model import Model, check_model
from cdajax.models.positions import Position
from cdajax.models.rows import Rows, sum_over_rows
from cdajax.models.stamps import Stamp

__all__ = ["Approximation", "Model", "Position", "Rows", "Stamp", "Unknowns", "check_model", "sum_over_rows"]
