"""What the text of a cell means: a number, a time, a label or a missing value."""

from cdajax.files.cells.missing import MISSING_WORDS

__all__ = ["MISSING_WORDS"]
