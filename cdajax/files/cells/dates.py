"""Dates in text, with or without a time of day.

pandas and dateutil guess the order of day and month cell by cell, or from the first one. Here the whole column decides.
"""

import datetime
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.files.cells.numbers import matches
from cdajax.files.contents import Column

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "jan january januar janv janvier ene enero gen gennaio janeiro januari",
    "feb february februar févr février febrero febbraio fev fevereiro februari",
    "mar march mär mrz märz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio maio mei",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august août ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
_MONTH = f"(?:{'|'.join(sorted(_MONTHS, key=len, reverse=True))})"
_NTH, _YEAR = r"\d\d?(?:st|nd|rd|th|er)?", r"(?:\d{4}|\d\d)"
_DAYS = (
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?\.?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}\.?",
    r"\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d",  # 1.2.10 is more likely a version or a section
    rf"{_NTH}(?:[-/. ]*| de | of ){_MONTH}(?:[-/., ]*| de ){_YEAR}",
    rf"{_MONTH}[-/. ]+{_NTH}[-/., ]+{_YEAR}",
    rf"\d{{4}}[-/. ]?{_MONTH}[-/. ]?\d\d?",
    r"\d{4}年\d\d?月\d\d?日",
)
_MOMENT = (
    rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<day>{'|'.join(_DAYS)})"
    r"(?:(?:[t:_]|,? +| at )(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\pZ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|(?:utc|gmt)?(?:[-+][01]\d(?::?[0-5]\d)?)?|[a-z]{1,3}t))?$"
)
# ISO 8601's short form, and that of C and the shell, whose year comes last.
_REWRITTEN = {
    r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)": r"\1-\2-\3t\4:\5:\6",
    r"^([a-z]{3} [a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})$": r"\1 \2 \4 \3",
}
_FIRST_SHORT_YEAR = 1930  # as in Excel
_WORDS = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}


class Doubt(Exception):
    """A column holds dates or times, but cannot be read as such. It has a cell, and the rest of a message."""


class Dates(NamedTuple):
    """Timestamps, whether none was written with a time, and a cell whose year has two digits."""

    values: Column
    is_days: bool
    short_year: str | None = None


def iso_dates(text: Column) -> Dates | None:
    """The quick case: every cell is null, or is written as 2024-12-31 with or without a time."""
    if not len(text) or not re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+Z?)?", first := text[0].as_py() or ""):
        return None
    try:
        values = pc.cast(text, pa.timestamp("us", "UTC" if first.endswith("Z") else None))
    except pa.ArrowInvalid:
        return None
    return Dates(values, pc.max(pc.binary_length(text)).as_py() == 10)


def _readings(day: str) -> dict[str, datetime.date]:
    """Return the date that `day` is under each order that makes one of it."""
    parts = [part for part in re.findall(r"[0-9]+|[^\W\d]+", day) if part.isdigit() or part in _MONTHS]
    if len(parts) != 3:
        return {}
    own = "ymd" if parts[0].isdigit() and len(parts[0]) == 4 else None
    own = own or ("mdy" if parts[0] in _MONTHS else "dmy" if parts[1] in _MONTHS else None)
    found = {}
    for order in _WORDS:
        year, month, number = (parts[(own or order).index(letter)] for letter in "ymd")
        if len(year) in (2, 4) and len(number) <= 2:
            full = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
            with suppress(ValueError):
                found[order] = datetime.date(full, _MONTHS.get(month) or int(month), int(number))
    return found


def _split(values: pa.Array) -> pa.StructArray:
    text = pc.utf8_lower(values)
    for pattern, usual in _REWRITTEN.items():
        text = pc.replace_substring_regex(text, pattern, usual) if matches(text[:50], pattern).any() else text
    return pc.extract_regex(text, _MOMENT)


def _may_be_dates(values: pa.Array) -> bool:
    head = values.drop_null()[:50]
    head = head.filter(pa.array(matches(head, r"\d\d"), pa.bool_()))  # so that the large pattern is seldom compiled
    days = pc.struct_field(_split(head), "day").drop_null().to_pylist() if len(head) else []
    return sum(bool(_readings(day)) for day in days) >= max(1, min(50, len(values) - values.null_count) / 2)


def orders_shown(cells: Iterable[str]) -> set[str]:
    """Return the orders of day and month that some cell can only be read in."""
    days = {found[0] for cell in cells if (found := re.match(r"\s*\d\d?[-/.]\d\d?[-/.]\d{4}", cell, re.ASCII))}
    return {next(iter(readings)) for readings in map(_readings, days) if len(readings) == 1}


def _choose_order(readings: list[dict], cells: list[str], given: str | None, shown: set[str]) -> str:
    fits = {order: sum(order in each for each in readings) for order in ([given] if given else _WORDS)}
    best = [order for order, count in fits.items() if count == max(fits.values())]
    if len(best) > 1 and not any(re.match(r"\d\d-\d\d-\d\d(\D|$)", cell) for cell in cells):
        best = [order for order in best if order != "ymd"]  # 24/01/05 is rare, unlike SAS's 24-01-05
    for each, cell in zip(readings, cells, strict=True):
        if best[0] not in each:
            order = f" with {_WORDS[best[0]]} first{'' if given else ', as the others are'}" if each else ""
            raise Doubt(cell, f"which is not a date{order}. Correct the cell, or empty it if it is missing.")
    if len(shown) == 1 and shown <= set(best):
        return next(iter(shown))
    for each, cell in zip(readings, cells, strict=True):
        if len({each.get(order) for order in best} - {None}) > 1:
            choices = " or ".join(f"--date-order {order} for {each[order]}" for order in best if order in each)
            raise Doubt(
                cell, f"whose order the file leaves open. Give {choices} (date_order={best[0]!r} in read_table)."
            )
    return best[0]


def _number(text: pa.Array) -> np.ndarray:
    return pc.cast(pc.if_else(pc.equal(text, ""), "0", pc.replace_substring(text, ",", ".")), pa.float64()).to_numpy()


def _offsets(zones: pa.Array, present: pa.Array) -> tuple[np.ndarray, str | None]:
    """Return each moment's minutes ahead of UTC, and the column's zone. One that is named, like CET, is local time."""
    encoded = pc.dictionary_encode(zones)
    names = encoded.dictionary.to_pylist()
    found = [re.fullmatch(r"z|utc|gmt|(?:utc|gmt)?([-+])(\d\d):?(\d\d)?", name) for name in names]
    if len(names) > 1 and not all(found):
        row = pc.index(zones, names[max(1, found.index(None))]).as_py()
        cure = "Write every time with an offset such as +01:00, or none with a zone."
        raise Doubt(
            present[row].as_py(), f"whose time zone cannot be compared with that of {present[0].as_py()!r}. {cure}"
        )
    minutes = [int(f"{own[1]}1") * (60 * int(own[2]) + int(own[3] or 0)) if own and own[1] else 0 for own in found]
    zone = "UTC" if found[0] else None
    if len(set(minutes)) == 1 and minutes[0]:
        zone = "{}{:02}:{:02}".format("-" if minutes[0] < 0 else "+", *divmod(abs(minutes[0]), 60))
    return np.array(minutes)[encoded.indices.to_numpy()], zone


def read_dates(values: pa.Array, order: str | None, shown: Callable[[], set[str]]) -> Dates | None:
    """Convert distinct values, or return None if they are not dates. `shown` gives the orders of other columns."""
    if not _may_be_dates(values):
        return None
    present = values.drop_null()
    parts = _split(present)
    if parts.null_count > len(parts) / 2:
        return None
    if parts.null_count:
        stray = present.filter(parts.is_null())[0].as_py()
        raise Doubt(stray, "which is not a date. Correct the cell, or if it is missing, empty it or give --missing.")
    days = pc.dictionary_encode(parts.field("day"))
    codes, texts = days.indices.to_numpy(), days.dictionary.to_pylist()
    cells = present.take(np.unique(codes, return_index=True)[1]).to_pylist()
    readings = list(map(_readings, texts))
    order = _choose_order(readings, cells, order, shown())

    hour, half = _number(parts.field("hour")), parts.field("half")
    hour = np.where(matches(half, "m"), hour % 12 + 12 * matches(half, "p"), hour)
    offsets, zone = _offsets(parts.field("zone"), present)
    seconds = 3600 * hour + 60 * (_number(parts.field("minute")) - offsets) + _number(parts.field("second"))
    moments = np.zeros(len(values), "datetime64[us]")
    is_present = values.is_valid().to_numpy(zero_copy_only=False)
    moments[is_present] = np.array([each[order] for each in readings], "datetime64[D]")[codes]
    moments[is_present] += np.round(seconds * 1e6).astype("timedelta64[us]")
    short = next((cell for cell, text in zip(cells, texts, strict=True) if not re.search(r"\d{4}", text)), None)
    is_days = not matches(parts.field("hour"), ".").any()
    return Dates(pa.array(moments, mask=~is_present).cast(pa.timestamp("us", zone)), is_days, short)
