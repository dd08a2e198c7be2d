"""The type of each column of a file, from its text: numbers in either convention, booleans, or labels."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.layout import Cells

# Missing only among numbers and outcomes. Among labels they are labels: NA is Namibia.
MISSING_WORDS = ["na", "n/a", "#n/a", "<na>", "nan", "null", "none", "."]
_SPACES = "[ '’\u00a0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}
_AMBIGUOUS = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"
_CODE = r"^(0\d+|\d{19,})$"  # a leading zero, or more digits than a number keeps


def _number_pattern(decimal: str) -> str:
    point, thousands = re.escape(decimal), re.escape(_OTHER[decimal])
    grouped = rf"[1-9]\d{{0,2}}(({thousands}\d{{2,3}})*{thousands}\d{{3}}|({_SPACES}\d{{3}})+)"
    return rf"^[-+−]?(((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER}


def type_columns(cells: Cells, decimal: str | None, delimiter: str | None) -> pd.DataFrame:
    """Return the columns with their types. One that is not wholly numeric stays text, for the design to judge."""
    sample = pc.utf8_trim_whitespace(pa.array([cell for row in cells.sample for cell in row], pa.string()))
    shown = _marks_shown(sample)
    point_is_usual = decimal == "." or (decimal is None and delimiter in (",", "\t") and shown != {","})
    columns = {}
    for name, text in cells.columns.items():
        numbers = _plain_numbers(text, point_is_usual)
        try:
            if decimal is None and delimiter == "\t" and not shown:
                _check_points(text)
            if numbers is None:
                encoded = pc.dictionary_encode(pc.utf8_trim_whitespace(text))
                encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
                numbers = _typed(encoded.dictionary, decimal, shown, point_is_usual).take(encoded.indices)
        except _Ambiguous as error:
            value = error.args[0]
            line = cells.lines[pc.index(pc.utf8_trim_whitespace(text), value).as_py()]
            raise InputError(
                f"{name!r} has {value!r} in line {line}, which could be {value.replace(',', '.')} or "
                f"{re.sub('[.,]', '', value)}. Name the decimal mark with --decimal . or --decimal ,"
            ) from None
        nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()} if numbers.null_count else {}
        columns[name] = numbers.to_pandas(types_mapper=nullable.get)
    frame = pd.DataFrame(columns, copy=False).set_axis(cells.lines)
    _warn_of_totals(frame)
    return frame


def _warn_of_totals(frame: pd.DataFrame) -> None:
    """Notice a last row that adds up the others, whatever it is called. One column could do so by chance."""
    sums = []
    for name, column in frame.items():
        if column.dtype.kind in "if" and len(column) > 3 and pd.notna(last := column.iloc[-1]):
            above = column.iloc[:-1]
            if np.isclose(last, above.sum(), rtol=1e-6, atol=0) and last != 0 and (above != 0).sum() > 2:
                sums.append(repr(name))
    if len(sums) > 1:
        warnings.warn(
            f"In {' and '.join(sums[:2])}, line {frame.index[-1]} is the sum of the lines above. If it is a row of "
            "totals, delete it: it was read as data.",
            stacklevel=2,
        )


class _Ambiguous(Exception):
    """A column reads as different numbers in the two conventions."""


def _matches(values: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)


def _marks_shown(values: pa.Array) -> set[str]:
    """Return the decimal marks that some value can only be read with."""
    fits = {decimal: _matches(values, pattern) for decimal, pattern in _NUMBER.items()}
    return {decimal for decimal in fits if (fits[decimal] & ~fits[_OTHER[decimal]]).any()}


def _check_points(text: pa.Array) -> None:
    """Tabs go with either convention, and 12.500 beside 980 is how a spreadsheet writes thousands."""
    grouped = r"^\s*(-?[1-9]\d{0,2}(\.\d{3})?|0|)\s*$"
    if not _matches(text[:100], grouped).all():
        return
    values = pc.utf8_trim_whitespace(pc.unique(text))
    is_round = _matches(values, r"\.\d\d0$")
    if is_round.any() and _matches(values, grouped).all() and _matches(values, r"^-?[1-9]\d*$").any():
        raise _Ambiguous(values[int(is_round.argmax())].as_py())


def _plain_numbers(text: pa.Array, point_is_usual: bool) -> pa.Array | None:
    """The quick case: every cell is a number as a program writes it."""
    for kind in [pa.int64(), pa.float64()] if point_is_usual else [pa.int64()]:
        try:
            pc.cast(text[:100], kind)  # a cast that fails is slow, so try a little first
            numbers = pc.cast(text, kind)
        except pa.ArrowInvalid:
            continue
        suspect = pc.or_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 18))
        suspects = text.filter(pc.and_not(suspect, pc.match_substring(text, ".")))
        return None if _matches(pc.unique(suspects), rf"{_CODE}|[xX]").any() else numbers
    return None


def _composed(values: pa.Array) -> pa.Array:
    """Write each accented letter as one character. Older versions of Arrow's `utf8_normalize` only take them apart."""
    is_accented = pc.invert(pc.string_is_ascii(values)).fill_null(False)
    composed = [unicodedata.normalize("NFC", text) for text in values.filter(is_accented).to_pylist()]
    return pc.replace_with_mask(values, is_accented, pa.array(composed, values.type))


def _typed(values: pa.Array, decimal: str | None, shown: set[str], point_is_usual: bool) -> pa.Array:
    """Convert the distinct values of a column."""
    lower = pc.utf8_lower(values)
    blank = pc.equal(values, "")
    missing = pc.or_(blank, pc.is_in(lower, pa.array(MISSING_WORDS)))
    present = values.filter(pc.invert(missing))
    kept = pc.if_else(missing, None, values)
    labels = _composed(pc.if_else(blank, None, values))
    if len(present) <= 64:
        words = set(pc.utf8_lower(present).to_pylist())
        if words and words <= {"true", "false"}:
            return pc.equal(pc.utf8_lower(kept), "true")
        if words == {"yes", "no"}:
            kept = pc.if_else(pc.equal(lower, "none"), values, kept)  # a third answer
            return pc.utf8_lower(kept) if len(present) > 2 else kept
    fits = [mark for mark in ([decimal] if decimal else _NUMBER) if _matches(present, _NUMBER[mark]).all()]
    if not fits or not len(present):
        return labels
    if _matches(present, _CODE).any() and _matches(present, r"^\d+$").all():
        return kept
    mark = fits[0] if len(fits) == 1 else _choose_mark(present, shown, point_is_usual)
    plain = pc.replace_substring_regex(kept, rf"^\+|{_SPACES}|{re.escape(_OTHER[mark])}", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
    whole = _matches(plain.drop_null(), r"^-?\d{1,18}$").all()
    return pc.cast(plain, pa.int64() if whole else pa.float64())


def _choose_mark(present: pa.Array, shown: set[str], point_is_usual: bool) -> str:
    """Pick the decimal mark of a column that reads both ways, such as 1,234 and 56."""
    marked = present.filter(pa.array(_matches(present, _AMBIGUOUS)))
    if not len(marked):
        return "."
    example = marked[0].as_py()
    mark = example[-4]
    if _matches(marked, re.escape(_OTHER[mark])).any():
        if point_is_usual:
            return "."
        raise _Ambiguous(example)
    if mark == "." and point_is_usual:
        return "."
    # A format that writes 1,230 for a fraction would write 56,000 and not 56.
    if _matches(marked, "0$").any() and _matches(present, r"^[-+−]?[1-9]\d*$").any():
        return _OTHER[mark]
    # Other columns may vouch for a decimal mark, but a list such as 1,2 must not make 1.234 a thousand times larger.
    if shown == {mark} or shown == {"."}:
        return next(iter(shown))
    raise _Ambiguous(example)
