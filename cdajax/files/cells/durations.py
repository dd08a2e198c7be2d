"""Durations in text, as pandas, Python, R, spreadsheets and ISO 8601 write them. A time of day counts from 0:00."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.files.cells.dates import Doubt
from cdajax.files.cells.numbers import matches

_AMOUNT = r"\d{1,9}(?:\.\d+)?"
_SECONDS = {"weeks": 604_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_SPELLINGS = (
    # 8:15, 9:40 PM, 36:00:00, "1 day, 2:00:00", "-1 days +23:00:00"
    r"^(?:(?P<days>-?\d{1,6}) days?,? \+?|(?P<sign>-))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?\pZ?(?P<half>[ap]\.?m\.?)?$",
    # 3 days, 1.5 hours, 1h 30min. A lone 5 m, 3D or 20s means something else as often, so `_LONE` rules those out.
    rf"^(?P<sign>-)?(?:(?P<weeks>{_AMOUNT}) ?(?:weeks?|wks?),? ?)?(?:(?P<days>{_AMOUNT}) ?(?:days?|d),? ?)?"
    rf"(?:(?P<hours>{_AMOUNT}) ?(?:hours?|hrs?|h),? ?)?(?:(?P<minutes>{_AMOUNT}) ?(?:minutes?|mins?|m),? ?)?"
    rf"(?:(?P<seconds>{_AMOUNT}) ?(?:seconds?|secs?|s)(?: \(~.*\))?)?$",
    # P3DT4H30M
    rf"^(?P<sign>-)?p(?:(?P<weeks>{_AMOUNT})w)?(?:(?P<days>{_AMOUNT})d)?"
    rf"(?:t(?:(?P<hours>{_AMOUNT})h)?(?:(?P<minutes>{_AMOUNT})m)?(?:(?P<seconds>{_AMOUNT})s)?)?$",
)
_LONE = r"^-?[\d.]+ ?[dhms]$"
_TITRE = r"^1:\d+$"
_LONGEST = 9e12  # seconds; as microseconds they must fit 64 bits


def _seconds(values: pa.Array) -> np.ndarray:
    """Return NaN for a value that is not a duration."""
    lower, total = pc.utf8_lower(values), np.full(len(values), np.nan)
    for pattern in _SPELLINGS:
        parts = pc.extract_regex(lower, pattern)
        fields = {field.name: pc.struct_field(parts, field.name) for field in parts.type}
        amounts = {
            unit: pc.if_else(pc.equal(text, ""), "0", text).cast(pa.float64()).to_numpy(zero_copy_only=False)
            for unit, text in fields.items()
            if unit in _SECONDS
        }
        if (half := fields.get("half")) is not None:
            hours = amounts["hours"]
            amounts["hours"] = np.where(matches(half, "m"), hours % 12 + 12 * matches(half, "p"), hours)
        seconds = sum(_SECONDS[unit] * amount for unit, amount in amounts.items())
        total = np.where(np.isnan(total), np.where(matches(fields["sign"], "-"), -1, 1) * seconds, total)
    return np.where(matches(lower, r"\d") & (np.abs(total) < _LONGEST), total, np.nan)


def read_durations(values: pa.Array) -> pa.Array | None:
    """Convert distinct values, or return None if they are not durations."""
    head = pc.utf8_lower(values.drop_null()[:50])
    if not len(head) or matches(head, r"^-?[p\d][t\d]?.*[:a-z]").mean() <= 0.5 or matches(head, _LONE).all():
        return None
    if np.isnan(_seconds(head)).mean() > 0.5 or matches(head, _TITRE).all():
        return None
    seconds = _seconds(values)
    is_null = np.isnan(seconds)
    if (stray := is_null & values.is_valid().to_numpy(zero_copy_only=False)).any():
        if len(values) <= 12:
            return None  # a few labels, such as "1 week", "2 weeks" and "never"
        cure = "Correct the cell, or if it is missing, empty it or give --missing."
        raise Doubt(values[int(stray.argmax())].as_py(), f"which is not a time or a duration. {cure}")
    return pa.array(np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64), mask=is_null).cast(pa.duration("us"))
