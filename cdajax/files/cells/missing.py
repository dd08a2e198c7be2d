"""Which words in a column are missing values, and which are labels that only look like them."""

import shlex
import string
import warnings
from collections.abc import Callable, Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from cdajax.files.cells.numbers import matches
from cdajax.files.contents import Column, is_string

_DOTTED = [f".{letter}" for letter in ("", "_", *string.ascii_letters)]  # Stata's and SAS's
_EXCEL = ["#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NV"]
# Only programs write these, so they are missing among labels too.
_CERTAIN = frozenset([*_DOTTED, *_EXCEL, "<NA>", "NaN", "nan", "NaT", "NULL", "\\N", "(null)"])
# People write these as well, and may mean an answer, a genotype or a country.
_DOUBTFUL = frozenset(["NA", "N/A", "n/a", "null", "None"])
WRITTEN_WORDS = _CERTAIN | _DOUBTFUL
# Among numbers, dates and true/false, these are missing in any case of letters.
MISSING_WORDS = sorted({word.lower() for word in WRITTEN_WORDS} | {"-nan", "#na", "0000-00-00", "0000-00-00 00:00:00"})

# ISO 3166's codes, by first letter, then those in common use for continents and markets. Beside them NA is a place.
_COUNTRIES = (
    "A:DEFGILMOQRSTUWXZ B:ABDEFGHIJLMNOQRSTVWYZ C:ACDFGHIKLMNORUVWXYZ D:EJKMOZ E:CEGHRST F:IJKMOR "
    "G:ABDEFGHILMNPQRSTUWY H:KMNRTU I:DELMNOQRST J:EMOP K:EGHIMNPRWYZ L:ABCIKRSTUVY M:ACDEFGHKLMNOPQRSTUVWXYZ "
    "N:CEFGILOPRUZ O:M P:AEFGHKLMNRSTWY Q:A R:EOSUW S:ABCDEGHIJKLMNORSTVXYZ T:CDFGHJKLMNORTVWZ U:AGMSYZ V:ACEGINU "
    "W:FS Y:ET Z:AMW"
)
_PLACES = {entry[0] + second for entry in _COUNTRIES.split() for second in entry[2:]}
_PLACES |= {"UK", "EL", "XK", "EU", "OC", "AN", "AP", "EMEA", "APAC", "LATAM"}


def declared_words(missing: Sequence[str] | None, name: str) -> set[str]:
    """Return the words that the option `missing` gives for a column. Each entry is a word, or ``column=word``."""
    pairs = [entry.rpartition("=") for entry in missing or ()]
    return {word.strip() for column, _, word in pairs if column == name or not column}


def is_any(text: Column, words: Collection[str]) -> Column:
    return pc.is_in(text, pa.array(sorted(words), text.type))


def without_words(column: Column, words: Collection[str]) -> Column:
    """Return a column of any type with null for the `words`. Among numbers, -99 also stands for -99.0."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if is_string(kind):
        found = is_any(pc.utf8_trim_whitespace(column.cast(kind)), words)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        texts = pa.array(sorted(words), pa.string())
        numbers = texts.filter(pa.array(matches(texts, r"^-?\d+(\.\d+)?$"), pa.bool_())).cast(pa.float64())
        found = pc.is_in(column.cast(kind).cast(pa.float64(), safe=False), numbers)
    else:
        return column
    return pc.if_else(found, None, column)


def words_among_numbers(sample: list[list[str]]) -> set[str]:
    """Return the words for a missing value that some whole rows have in their columns of numbers."""
    found: set[str] = set()
    for column in zip(*sample, strict=False):
        cells = set(map(str.strip, column))
        if (words := cells & _DOUBTFUL) and (others := cells - WRITTEN_WORDS - {""}):
            found |= (
                words
                if all(cell.lstrip("-+").replace(",", "").replace(".", "").isdigit() for cell in others)
                else set()
            )
    return found


def missing_labels(name: str, labels: pa.Array, among_numbers: set[str], place_of: Callable[[str], str]) -> set[str]:
    """Return which of a column's distinct `labels` are missing values, and speak up where the file leaves that open."""
    is_word = is_any(labels, WRITTEN_WORDS)
    words, others = set(labels.filter(is_word).to_pylist()), labels.filter(pc.invert(is_word)).drop_null()
    missing = words & _CERTAIN
    if missing and matches(others, r"^\.\pL").any():  # such as the endings of file names
        missing -= set(_DOTTED[1:])
    if len(others) and matches(others, r"(?i)^(yes|no|y|n|true|false|t|f|\d+)$").all() and not _are_places(others):
        return words - {"None"}  # answers or codes
    for word in sorted(words & _DOUBTFUL):
        is_place = word == "NA" and _are_places(others)
        if not is_place and (word == "NA" or word in among_numbers):
            missing.add(word)
        is_usual_label = is_place or word == "None"
        if (word in among_numbers) == is_usual_label:  # the word itself and the file's numbers disagree, or say nothing
            cures = {"a missing value": _flags(f"{name}={word}"), "a label": _flags(f"{name}=")}
            read, other = list(cures)[:: 1 if word in missing else -1]
            warnings.warn(
                f"{name!r} has {word!r} in {place_of(word)}, which was read as {read}. If it is {other}, give "
                f"{cures[other]}. To confirm it, give {cures[read]}.",
                stacklevel=2,
            )
    return missing


def _flags(entry: str) -> str:
    return f"--missing {shlex.quote(entry)} (missing={entry!r} in read_table)"


def _are_places(labels: pa.Array) -> bool:
    pairs = labels.filter(pa.array(matches(labels, "^[A-Z]{2}$"), pa.bool_())).to_pylist()
    return (
        bool(pc.any(is_any(labels, _PLACES)).as_py()) and sum(pair not in _PLACES for pair in pairs) <= len(pairs) / 10
    )
