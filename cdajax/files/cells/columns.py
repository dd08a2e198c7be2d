"""The type of each column of a file, from its text: numbers, booleans, dates, durations or labels."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import pyarrow as pa
import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.cells.dates import Doubt, iso_dates, orders_shown, read_dates
from cdajax.files.cells.durations import read_durations
from cdajax.files.cells.missing import (
    MISSING_WORDS,
    WRITTEN_WORDS,
    declared_words,
    is_any,
    missing_labels,
    without_words,
    words_among_numbers,
)
from cdajax.files.cells.numbers import (
    Ambiguous,
    check_points,
    marks_shown,
    matches,
    may_be_spelt_alike,
    plain_numbers,
    read_numbers,
    spelt_alike,
)
from cdajax.files.contents import Cells, Column, Columns, is_string, whole
from cdajax.options import Reading
from cdajax.tables.notes import Note, pack_spellings
from cdajax.tables.totals import has_total_at_an_end

_INITIALS = ({"y", "n"}, {"t", "f"})


@dataclass(frozen=True)
class Expected:
    """What a model says about the columns before they are read.

    Attributes
    ----------
    labels
        Those that it uses as labels, in which no two spellings of a number may go unnoticed.
    texts
        Those that must stay text, each with the labels that are known to be no missing values.
    """

    labels: Collection[str] = ()
    texts: Mapping[str, Collection[str]] = field(default_factory=dict)


def _distinct(text: Column) -> tuple[pa.Array, pa.Array]:
    """Return the distinct cells, without spaces around them and with null for a blank, and each row's place in them."""
    encoded = whole(pc.dictionary_encode(pc.utf8_trim_whitespace(text)))
    return pc.if_else(pc.equal(encoded.dictionary, ""), None, encoded.dictionary), encoded.indices


def _without_missing(values: pa.Array) -> pa.Array:
    return pc.if_else(is_any(pc.utf8_lower(values), MISSING_WORDS), None, values)


def _composed(values: pa.Array) -> pa.Array:
    """Write each accented letter as one character. Older versions of Arrow's `utf8_normalize` only take them apart."""
    is_accented = pc.invert(pc.string_is_ascii(values)).fill_null(False)
    composed = [unicodedata.normalize("NFC", text) for text in values.filter(is_accented).to_pylist()]
    return pc.replace_with_mask(values, is_accented, pa.array(composed, values.type))


def _answers(values: pa.Array, kept: pa.Array) -> pa.Array | None:
    """Convert true and false, and drop the missing values from yes and no."""
    present = kept.drop_null()
    words = set(pc.utf8_lower(present).to_pylist()) if len(present) <= 64 else set()
    if words and words <= {"true", "false"}:
        return pc.equal(pc.utf8_lower(kept), "true")
    if words == {"yes", "no"} or words in _INITIALS:
        kept = pc.if_else(pc.equal(pc.utf8_lower(values), "none"), values, kept)  # a third answer
        return pc.utf8_lower(kept) if len(present) > 2 and words not in _INITIALS else kept
    return None


class _Typist:
    """Types the columns of one file, whose conventions each column may reveal to the others."""

    def __init__(self, found: Columns, sample: list[list[str]], reading: Reading) -> None:
        self.found, self.reading = found, reading
        heads = (column[:1000].drop_null().to_pylist() for column in found.columns.values() if is_string(column.type))
        self.orders = cache(lambda: orders_shown(set(itertools.chain(*sample, *heads))))

    def place_of(self, name: str, cell: str) -> str:
        return self.found.place(pc.index(pc.utf8_trim_whitespace(self.found.columns[name]), cell).as_py())

    def times(self, name: str, kept: pa.Array, rows: pa.Array) -> tuple[Column | None, Note]:
        """Read dates or durations. A doubt is only noted, since the column may be unused, or used as labels."""
        try:
            if dates := read_dates(kept, self.reading.date_order, self.orders):
                caution = dates.short_year and (
                    f"{name!r} has years of two digits, such as {dates.short_year!r}, which were taken to lie in 1930 "
                    "to 2029. If they do not, write them with four."
                )
                column = dates.values.take(rows)  # with its spellings, for a model that was fitted to those
                spellings = pack_spellings(kept.take(rows), column, self.found.lines)
                return column, Note(spellings, is_days=dates.is_days, caution=caution)
            if (durations := read_durations(kept)) is not None:
                column, caution = durations.take(rows), None
                if (is_long := matches(kept, r"^(2[5-9]|[3-5]\d):\d\d$")).any():
                    caution = (
                        f"{name!r} has {kept[int(is_long.argmax())].as_py()!r}, which was read as hours and minutes. "
                        "If it is minutes and seconds, write the hours too, as in 0:45:30."
                    )
                return column, Note(pack_spellings(kept.take(rows), column, self.found.lines), caution=caution)
        except Doubt as doubt:
            cell, problem = doubt.args
            return None, Note(doubt=(cell, f"{name!r} has {cell!r} in {self.place_of(name, cell)}, {problem}"))
        return None, Note()


class _CellTypist(_Typist):
    def __init__(self, found: Columns, cells: Cells, reading: Reading, expected: Expected) -> None:
        super().__init__(found, cells.sample, reading)
        self.cells, self.expected = cells, expected
        sample = pa.array([cell for row in cells.sample for cell in row], pa.string())
        self.marks = marks_shown(pc.utf8_trim_whitespace(sample))
        self.among_numbers = words_among_numbers(cells.sample)
        self.undecided: dict[str, tuple[pa.Array, pa.Array]] = {}

    def column(self, name: str) -> tuple[Column | None, Note]:
        """Return None for labels, which wait in `undecided` until the file has shown how it writes a missing value."""
        text, delimiter = self.found.columns[name], self.cells.delimiter
        if name in self.expected.texts:
            self.undecided[name] = _distinct(text)
            return None, Note()
        decimal = "." if name in self.cells.pointed else self.reading.decimal
        point_is_usual = decimal == "." or (decimal is None and delimiter in (",", "\t", " ") and self.marks != {","})
        if decimal is None and delimiter == "\t" and not self.marks:
            check_points(text)
        if (numbers := plain_numbers(text, point_is_usual)) is not None:
            is_in_doubt = name in self.expected.labels or may_be_spelt_alike(text, numbers)
            return numbers, self._spellings(text, numbers, spelt_alike(text, numbers) if is_in_doubt else None)
        if dates := iso_dates(text):
            return dates.values, Note(is_days=dates.is_days)

        values, rows = _distinct(text)
        kept = _without_missing(values)
        if (answers := _answers(values, kept)) is not None:
            return answers.take(rows), Note()
        if (numbers := read_numbers(kept, decimal, self.marks, point_is_usual)) is not None:
            self.among_numbers |= set(values.filter(kept.is_null()).to_pylist())
            alike = None if is_string(numbers.type) else spelt_alike(kept, numbers)
            column = numbers.take(rows)
            return column, self._spellings(kept.take(rows), column, alike) if alike else Note()
        times, note = self.times(name, kept, rows)
        if times is None:
            self.undecided[name] = values, rows
        return times, note

    def _spellings(self, text: Column, numbers: Column, alike: tuple[str, str] | None) -> Note:
        return Note(pack_spellings(text, numbers, self.found.lines), alike) if alike else Note()

    def labels(self, name: str) -> Column:
        values, rows = self.undecided[name]
        is_settled = name in self.cells.quoted or "" in declared_words(self.reading.missing, name)
        if not is_settled and pc.any(is_any(values, WRITTEN_WORDS)).as_py():
            unknown = values.filter(pc.invert(is_any(values, self.expected.texts.get(name, ())))).drop_null()
            known = pa.array(sorted(set(self.expected.texts.get(name, ())) - WRITTEN_WORDS), values.type)
            labels = pa.concat_arrays([unknown, known])
            missing = missing_labels(name, labels, self.among_numbers, partial(self.place_of, name))
            values = pc.if_else(is_any(values, missing), None, values)
        return _composed(values).take(rows)


def _without_declared(found: Columns, reading: Reading) -> Columns:
    words = {name: declared_words(reading.missing, name) - {""} for name in found.columns}
    emptied = {name: without_words(found.columns[name], own) for name, own in words.items() if own}
    return replace(found, columns=found.columns | emptied)


def type_cells(cells: Cells, reading: Reading, expected: Expected) -> Columns:
    """Return the columns with their types. One that is not wholly of a type stays text, for the design to judge."""
    found = _without_declared(Columns(cells.columns, {}, cells.captions, cells.lines), reading)
    typist, typed = _CellTypist(found, cells, reading, expected), {}
    for name in found.columns:
        try:
            typed[name] = typist.column(name)
        except Ambiguous as error:
            cell = error.args[0]
            raise InputError(
                f"{name!r} has {cell!r} in {typist.place_of(name, cell)}, which could be {cell.replace(',', '.')} or "
                f"{re.sub('[.,]', '', cell)}. Name the decimal mark with --decimal . or --decimal ,"
            ) from None
    columns = {name: typist.labels(name) if column is None else column for name, (column, _) in typed.items()}
    notes = {name: note for name, (_, note) in typed.items()}
    return _without_declared(replace(found, columns=columns, notes=notes), reading)


def holds_times(column: Column) -> bool:
    """Say, from its first cells, whether a column of a file with types holds dates or durations as text."""
    head = (column.drop_null() if column.null_count else column)[:200] if is_string(column.type) else None
    if head is None or not matches(head, r"\d\s*[-/.:,A-Za-z年]").any():
        return False
    kept = _without_missing(_distinct(head)[0])
    try:
        return read_dates(kept, None, set) is not None or read_durations(kept) is not None
    except Doubt:
        return True


def type_texts(found: Columns, reading: Reading, expected: Expected) -> Columns:
    """Find the dates and durations among the text of a file with types. Its other text is labels, whatever it says."""
    found = _without_declared(found, reading)
    typist, columns, notes = _Typist(found, [], reading), dict(found.columns), dict(found.notes)
    for name, text in found.columns.items():
        if name in expected.texts or not holds_times(text):
            continue
        if dates := iso_dates(text):
            columns[name], notes[name] = dates.values, Note(is_days=dates.is_days)
        else:
            values, rows = _distinct(text)
            times, notes[name] = typist.times(name, _without_missing(values), rows)
            columns[name] = text if times is None else times
    captions = [*found.captions, *filter(has_total_at_an_end, found.columns.values())]
    return replace(found, columns=columns, notes=notes, captions=captions)
