"""What adds to the linear predictor: one way of storing effects to a file."""

from cdajax.terms.base import STATIC, Term, map_rows, row_arrays
from cdajax.terms.design import Design
from cdajax.terms.levels import Levels, stack
from cdajax.terms.sparse import as_term

__all__ = ["Design", "Levels", "STATIC", "Term", "as_term", "map_rows", "row_arrays", "stack"]
