"""A text file's bytes, in whatever encoding it was saved, as UTF-8."""

import codecs
import itertools
import re
import warnings
from collections.abc import Iterable

from charset_normalizer import from_bytes

from cdajax.errors import InputError

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "mac_roman"]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_NOT_TEXT = "It is not a text table. Save it as CSV, Parquet or .xlsx, or name its encoding with --encoding."


def to_utf8(data: bytes, encoding: str | None, names: Iterable[str]) -> bytes:
    """Return `data` as UTF-8 with no byte-order mark. `names` are expected in it, and help to tell code pages apart."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if encoding is None:
        if control := _CONTROL.search(data, 0, 4096):
            raise _not_text(data, control.start())
        encoding = None if data.isascii() else _guess(data, names)
    if encoding is not None:
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"{encoding!r} is not a text encoding. Try utf-8, utf-16 or cp1252.") from None
        except UnicodeError as error:
            start = getattr(error, "start", 0)
            line = data[:start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"Line {line} is not valid {encoding}. Correct it, or give --encoding.") from None
    if b"\0" in data:
        raise _not_text(data, data.find(b"\0"))
    return data


def _not_text(data: bytes, place: int) -> InputError:
    line = data.count(b"\n", 0, place) + 1
    if line == 1:
        return InputError(_NOT_TEXT)
    return InputError(f"Line {line} has the control character {chr(data[place])!r}. Remove it, or save the file again.")


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _guess(data: bytes, names: Iterable[str]) -> str:
    if _decodes(data, "utf-8"):
        return "utf-8"
    sample = list(itertools.islice((line for line in data.splitlines() if not line.isascii()), 2000))
    if sum(_decodes(line, "utf-8") for line in sample) > len(sample) / 10:
        return "utf-8"  # damaged, or two files joined: a code page would split one label into two
    text = b"\n".join(sample)
    pages = [page for page in _CODE_PAGES if _decodes(data, page)]
    accented = [name for name in names if not name.isascii()]
    pages = [page for page in pages if all(name in text.decode(page) for name in accented)] or pages
    chaos = {match.encoding: match.chaos for match in from_bytes(text, cp_isolation=pages, threshold=1.0)}
    # Short labels say little, so the commoner page wins unless it is clearly worse. Words made wholly of
    # accented letters are what Cyrillic or Greek looks like when read as Western European.
    if len(re.findall(rb"[\xc0-\xff]{4}", text)) > len(sample) / 2 and (best := from_bytes(text, cp_isolation=pages)):
        page = best[0].encoding
    else:
        page = next((page for page in pages if chaos.get(page, 0) <= min(chaos.values(), default=0) + 0.2), pages[0])
    example = next((word for word in re.split(r"[,;\t|\n\"]", text.decode(page)) if not word.isascii()), "")
    warnings.warn(
        f"The file is not UTF-8 and was read as {page}, which gives {example[:40]!r}. "
        "If that is misspelt, name the encoding with --encoding.",
        stacklevel=2,
    )
    return page
