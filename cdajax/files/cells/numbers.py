"""Numbers in text, with either decimal mark and any thousands separator."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.files.contents import Column

_SPACES = "[ '’\u00a0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}
_AMBIGUOUS = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"
_CODE = r"^(0\d+|\d{19,})$"  # a leading zero, or more digits than a number keeps


def _number_pattern(decimal: str) -> str:
    point, thousands = re.escape(decimal), re.escape(_OTHER[decimal])
    grouped = rf"[1-9]\d{{0,2}}(({thousands}\d{{2,3}})*{thousands}\d{{3}}|({_SPACES}\d{{3}})+)"
    return rf"^[-+−]?(((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER}


class Ambiguous(Exception):
    """A column reads as different numbers in the two conventions."""


def matches(values: Column, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def marks_shown(values: pa.Array) -> set[str]:
    """Return the decimal marks that some value can only be read with."""
    fits = {decimal: matches(values, pattern) for decimal, pattern in _NUMBER.items()}
    return {decimal for decimal in fits if (fits[decimal] & ~fits[_OTHER[decimal]]).any()}


def check_points(text: Column) -> None:
    """Tabs go with either convention, and 12.500 beside 980 is how a spreadsheet writes thousands."""
    grouped = r"^\s*(-?[1-9]\d{0,2}(\.\d{3})?|0|)\s*$"
    if not matches(text[:100], grouped).all():
        return
    values = pc.utf8_trim_whitespace(pc.unique(text))
    is_round = matches(values, r"\.\d\d0$")
    if is_round.any() and matches(values, grouped).all() and matches(values, r"^-?[1-9]\d*$").any():
        raise Ambiguous(values[int(is_round.argmax())].as_py())


def plain_numbers(text: Column, point_is_usual: bool) -> Column | None:
    """The quick case: every cell is null, or a number as a program writes it."""
    for kind in [pa.int64(), pa.float64()] if point_is_usual else [pa.int64()]:
        try:
            pc.cast(text[:100], kind)  # a cast that fails is slow, so try a little first
            numbers = pc.cast(text, kind)
        except pa.ArrowInvalid:
            continue
        if kind == pa.float64() and pc.any(pc.match_substring(text[:100], ".")).as_py():
            return numbers  # codes are whole
        lengths = pc.binary_length(text)
        suspects = text.filter(
            pc.or_(pc.and_(pc.starts_with(text, "0"), pc.greater(lengths, 1)), pc.greater(lengths, 18))
        )
        return None if matches(pc.unique(suspects), rf"{_CODE}|[xX]").any() else numbers
    return None


def read_numbers(values: pa.Array, decimal: str | None, shown: set[str], point_is_usual: bool) -> pa.Array | None:
    """Convert distinct values, or return None unless all are null or numbers. Codes such as 007 come back as text."""
    present = values.drop_null()
    fits = [
        mark
        for mark in ([decimal] if decimal else _NUMBER)
        if matches(present[:100], _NUMBER[mark]).all() and matches(present, _NUMBER[mark]).all()
    ]
    if not fits or not len(present):
        return None
    if matches(present, _CODE).any() and matches(present, r"^\d+$").all():
        return values
    mark = fits[0] if len(fits) == 1 else _choose_mark(present, shown, point_is_usual)
    plain = pc.replace_substring_regex(values, rf"^\+|{_SPACES}|{re.escape(_OTHER[mark])}", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
    is_whole = matches(plain.drop_null(), r"^-?\d{1,18}$").all()
    return pc.cast(plain, pa.int64() if is_whole else pa.float64())


def _choose_mark(present: pa.Array, shown: set[str], point_is_usual: bool) -> str:
    """Pick the decimal mark of a column that reads both ways, such as 1,234 and 56."""
    marked = present.filter(pa.array(matches(present, _AMBIGUOUS)))
    if not len(marked):
        return "."
    example = marked[0].as_py()
    mark = example[-4]
    if matches(marked, re.escape(_OTHER[mark])).any():
        if point_is_usual:
            return "."
        raise Ambiguous(example)
    if mark == "." and point_is_usual:
        return "."
    # A format that writes 1,230 for a fraction would write 56,000 and not 56.
    if matches(marked, "0$").any() and matches(present, r"^[-+−]?[1-9]\d*$").any():
        return _OTHER[mark]
    # Other columns may vouch for a decimal mark, but a list such as 1,2 must not make 1.234 a thousand times larger.
    if shown == {mark} or shown == {"."}:
        return next(iter(shown))
    raise Ambiguous(example)


def spelt_alike(text: Column, numbers: Column) -> tuple[str, str] | None:
    """Return two cells that differ but are the same number, such as 1.1 and 1.10, if there are any."""
    table = pa.table({"text": text, "number": pc.add(numbers, 0)}).drop_null()  # the sum makes -0.0 and 0.0 one
    pairs = table.group_by("number", use_threads=False).aggregate([("text", "min"), ("text", "max")])
    pairs = pairs.filter(pc.and_(pc.not_equal(pairs["text_min"], pairs["text_max"]), pc.is_finite(pairs["number"])))
    return (pairs["text_min"][0].as_py(), pairs["text_max"][0].as_py()) if pairs.num_rows else None


def may_be_spelt_alike(text: Column, numbers: Column) -> bool:
    """Say quickly, of what `plain_numbers` read, whether `spelt_alike` is worth its time.

    A long column is ruled out if its first rows have more digits than codes have, or if its decimals are all written
    in one way: as many in every cell, or none to spare.
    """
    if pa.types.is_integer(numbers.type):
        return False
    head = text[:1000]
    if len(text) <= len(head):
        return True
    if matches(head, r"\.\d{7}").mean() > 0.5:
        return False
    if matches(head, r"^(-?0\d|\+|-?\.)|[eE]|\d{16}").any():
        return True
    round_ones = text.filter(pc.ends_with(text, "0"))
    padded = round_ones.filter(pc.match_substring(round_ones, "."))
    if not len(padded):
        return False
    if pc.all(pc.ends_with(padded, ".0")).as_py():
        return pc.sum(pc.equal(pc.floor(numbers), numbers)).as_py() > len(padded)
    points = pc.find_substring(text, ".")
    decimals = pc.min_max(pc.subtract(pc.binary_length(text), points))
    return pc.min(points).as_py() < 0 or decimals["min"] != decimals["max"]
