"""The error and the warning that cdajax raises on purpose, and users' text made safe to show."""

import difflib
import re
from collections.abc import Iterable

_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")  # all but the tab and the ends of lines


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class FitWarning(UserWarning):
    """A fit finished, but its draws should not be trusted as they are."""


def printable(text: str) -> str:
    """Escape control characters, so that a label cannot steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def suggest(name: object, valid: Iterable[object], most: int = 20) -> str:
    """Return a sentence that offers the valid name nearest to `name`, and lists the first `most` of them."""
    names = [str(item) for item in valid]
    by_folded = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    listing = ", ".join(map(repr, names[:most])) + (", ..." if len(names) > most else "")
    guess = f"Did you mean {by_folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are {listing}."


def check_names(what: str, given: Iterable[object], known: Iterable[object]) -> None:
    """Refuse the first of `given` that is not `known`. `what` begins the message, as in "CDA has no option"."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"{what} {name!r}. {suggest(name, known) if known else 'It has none.'}")


def as_spreadsheet_text(label: str) -> str:
    """Return a cell for a CSV file that is no formula in a spreadsheet, and cannot steer a terminal that shows it."""
    label = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], label)
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def one_line(label: object) -> str:
    """Return a label that can neither steer a terminal nor start a line of its own."""
    return printable(str(label)).replace("\n", "\\n")
