"""A data frame in R's .rds or .rda file. The package rdata parses it, and nothing in it is evaluated.

rdata's own conversion would also convert every other object, and knows neither dates nor value labels.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.cells.missing import declared_words
from cdajax.files.contents import Columns
from cdajax.files.formats.arrow import choose_columns
from cdajax.files.formats.coded import as_numbers, as_times, require_library, with_labels
from cdajax.files.formats.layout import names_found
from cdajax.options import Reading
from cdajax.tables.limits import check_file_size
from cdajax.tables.notes import Note

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_LATIN_1, _UTF_8 = 4, 8  # flags on a string


class _Sequence:
    """R stores 1:n as its length and its ends. It stays so until its column is wanted and within the limits."""

    def __init__(self, count: float, start: float, step: float) -> None:
        self.count, self.start, self.step = int(count), start, step

    def __len__(self) -> int:
        return self.count

    def __array__(self, *args: Any, **keywords: Any) -> np.ndarray:
        return self.start + self.step * np.arange(self.count)


def _parse(data: bytes) -> Any:
    from rdata import parser

    def typed(kind: str, value: Any) -> tuple[Any, Any]:
        return parser.RObjectInfo(parser.RObjectType[kind], False, False, False, 0, 0), value

    constructors = dict(parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        constructors[name] = lambda state: typed("REAL", _Sequence(*state.value))
    # Numbers that as.character has yet to write out, and a wrapper that rdata does not list.
    constructors[b"deferred_string"] = lambda state: typed("STR", state.value[0])
    constructors[b"wrap_list"] = constructors[b"wrap_string"]
    return parser.parse_data(data, altrep_constructor_dict=constructors)


def _kind(item: Any) -> str:
    return item.info.type.name


def _pairs(item: Any) -> Iterator[tuple[str, Any]]:
    while item is not None and _kind(item) == "LIST":
        yield (item.tag.referenced_object or item.tag).value.value.decode(errors="replace"), item.value[0]
        item = item.value[1]


def _length(item: Any) -> int:
    return len(getattr(item.value, "value", item.value))


class _Converter:
    def __init__(self, encoding: str) -> None:
        self.encoding = encoding

    def texts(self, item: Any) -> list[str | None]:
        if item is None:
            return []
        if not isinstance(item.value, list):
            return [None if np.isnan(number) else f"{number:.15g}" for number in self.numbers(item.value)]
        return [None if own.value is None else own.value.decode(self._encoding_of(own.info.gp)) for own in item.value]

    def _encoding_of(self, flags: int) -> str:
        return "utf-8" if flags & _UTF_8 else "cp1252" if flags & _LATIN_1 else self.encoding

    def numbers(self, item: Any) -> np.ndarray:
        check_file_size(cells=_length(item))
        return np.ma.filled(np.ma.asarray(item.value).astype(np.float64), np.nan)

    def values(self, item: Any) -> list:
        return self.texts(item) if _kind(item) == "STR" else self.numbers(item).tolist()

    def classes(self, item: Any) -> set[str | None]:
        return set(self.texts(dict(_pairs(item.attributes)).get("class")))

    def frames(self, item: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
        """Yield the data frames in a workspace or in a plain list, with their names."""
        if _kind(item) == "VEC" and "data.frame" in self.classes(item):
            yield name, item
        elif _kind(item) == "LIST" and not depth:
            for own, inner in _pairs(item):
                yield from self.frames(inner, own, 1)
        elif _kind(item) == "VEC" and not depth and not self.classes(item):
            for place, inner in enumerate(item.value, start=1):
                yield from self.frames(inner, f"[[{place}]]", 1)

    def header(self, frame: Any) -> list[str]:
        return [name or "" for name in self.texts(dict(_pairs(frame.attributes)).get("names"))]

    def is_plain(self, item: Any, rows: int) -> bool:
        return (
            _kind(item) in ("STR", "LGL", "INT", "REAL")
            and _length(item) == rows
            and "Period" not in self.classes(item)
        )

    def column(self, name: str, item: Any, missing: set[str]) -> tuple[pa.Array, Note]:
        about, classes = dict(_pairs(item.attributes)), self.classes(item)
        if "integer64" in classes:
            whole = np.asarray(item.value).view(np.int64)
            return pa.array(whole, mask=whole == np.iinfo(np.int64).min), Note()
        if _kind(item) == "STR":
            column = pa.array(self.texts(item), pa.large_string())
        else:
            numbers = self.numbers(item)
            if "factor" in classes:
                levels = pa.array(self.texts(about["levels"]), pa.string())
                labels, levels = levels.take(as_numbers(numbers - 1)), pc.unique(levels).drop_null()
                return pa.DictionaryArray.from_arrays(
                    pc.index_in(labels, levels), levels, ordered="ordered" in classes
                ), Note()
            if "Date" in classes:
                return as_times(name, np.floor(numbers) * _SECONDS["days"], pa.timestamp("us")), Note(is_days=True)
            if "POSIXct" in classes:
                zone = next(iter(self.texts(about.get("tzone"))), None) or "UTC"
                return as_times(name, numbers, pa.timestamp("us", zone)), Note()
            if classes & {"difftime", "ITime", "Duration"}:
                unit = _SECONDS[str(next(iter(self.texts(about.get("units"))), "secs"))]
                return as_times(name, numbers * unit, pa.duration("us")), Note()
            if "na_range" in about:
                low, high = self.numbers(about["na_range"])
                numbers = np.where((low <= numbers) & (numbers <= high), np.nan, numbers)
            column = as_numbers(numbers).cast(pa.bool_()) if _kind(item) == "LGL" else as_numbers(numbers)
        if "na_values" in about:
            missing = missing | set(map(str, self.values(about["na_values"])))
        labels = {}
        if "labels" in about:  # haven's value labels
            words = self.texts(dict(_pairs(about["labels"].attributes)).get("names"))
            labels = dict(zip(self.values(about["labels"]), words, strict=False))
        return with_labels(name, column, labels, missing) if labels or missing else (column, Note())


def _read(data: bytes, wanted: list[str] | None, reading: Reading) -> tuple[Columns, list[str]]:
    parsed = _parse(data)
    convert = _Converter(reading.encoding or parsed.extra.encoding or "utf-8")
    frames = dict(convert.frames(parsed.object, ""))
    if not frames:
        raise InputError(
            "It is an R file with no data frame in it. In R, save one with saveRDS(as.data.frame(x), file)."
        )
    scores = {name: names_found(convert.header(frame), wanted) for name, frame in frames.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    frame = frames[best[0]]
    header, row_names = convert.header(frame), dict(_pairs(frame.attributes))["row.names"]
    is_counted = np.ma.is_masked(row_names.value)  # R writes 1 to n as NA and n
    rows = abs(int(row_names.value[1])) if is_counted else _length(row_names)
    items = list(zip(header, frame.value, strict=True))
    plain = [(own, item) for own, item in items if convert.is_plain(item, rows)]
    for own in set(wanted or ()) & set(header) - {own for own, _ in plain}:
        raise InputError(f"{own!r} is a list, a matrix or the like. In R, make it a plain column, and save it again.")
    is_text = {own: _kind(item) == "STR" or "factor" in convert.classes(item) for own, item in plain}
    schema = pa.schema((own, pa.string() if is_text[own] else pa.float64()) for own, _ in plain)
    names, others = choose_columns(schema, rows, wanted)
    columns, notes, found = {}, {}, dict(plain)
    for name, own in names.items():
        columns[name], notes[name] = convert.column(name, found[own], declared_words(reading.missing, name) - {""})
    captions = [found[own] for own in others] + [row_names] * (_kind(row_names) == "STR")
    return Columns(columns, notes, [convert.column("", item, set())[0] for item in captions]), best


def read_r(data: bytes, wanted: list[str] | None, reading: Reading) -> Columns:
    """Read the first data frame that has the wanted columns."""
    require_library("rdata", "an R file")
    try:
        with warnings.catch_warnings(action="ignore"):
            columns, names = _read(data, wanted, reading)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"Its text is not in the encoding expected ({error}). Name it, as in --encoding cp1252."
        ) from None
    except Exception as error:  # a damaged file raises errors of many kinds
        raise InputError(
            f"It is an R file that is damaged, or holds an object that cannot be read ({error!r:.100}). In R, save the "
            "data frame alone with saveRDS."
        ) from error
    if len(names) > 1:
        warnings.warn(
            f"The data frames {', '.join(map(repr, names))} could each be the table, and the first was read. "
            "To use another, save it alone with saveRDS.",
            stacklevel=2,
        )
    return columns
