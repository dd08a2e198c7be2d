"""The bytes of a file, a pipe or an archive, unpacked. Too many are refused before they are held, and mostly unread."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

from cdajax.errors import InputError
from cdajax.tables.limits import check_file_size

_CHUNK_BYTES = 2**22
_UNMEASURED_BYTES = 2**28
_GUESSED_AFTER = 2**25
_GZIP = b"\x1f\x8b"
_OPENERS: dict[bytes, Callable[[Any], Any]] = {_GZIP: gzip.open, rb"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_TABLE_NAME = re.compile(
    r"\.(csv|tsv|tab|dat|xlsx|parquet|feather|arrow|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata)(\.\w+)?$"
)


class _Sips(io.RawIOBase):
    """Gives bzip2, which packs gigabytes into one buffer, so little that the place in the file shows its progress."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.most = file, max(size // 2000, 8)

    def read(self, size: int = -1) -> bytes:
        return self.file.read(self.most if size < 0 else min(size, self.most))

    def seekable(self) -> bool:
        return True

    def seek(self, *place: Any) -> int:
        return self.file.seek(*place)


def _check(size: int, head: bytes, columns: int | None) -> None:
    """Check `size` bytes against the limits. If `head` is text, its lines say how many cells to expect."""
    cells = 0
    if size > len(head) > 0 and b"\0" not in head:
        lines = head.count(b"\n")
        cells = size * (lines * columns if columns else lines + max(map(head.count, b",;\t|"))) // len(head)
    check_file_size(size, cells)


def _read_all(stream: IO[bytes], columns: int | None, expected: Callable[[int], int], can_rewind: bool) -> bytes:
    """Read to the end. `expected` gives the likely size from the bytes so far. A large stream is measured first."""
    buffer, head = io.BytesIO(), b""
    while chunk := stream.read(_CHUNK_BYTES):
        head, size = head or chunk[: 2**18], buffer.tell() + len(chunk)
        guess = expected(size) if size >= _GUESSED_AFTER else size
        _check(guess, head if size >= _GUESSED_AFTER else b"", columns)
        buffer.write(chunk)
        if can_rewind and (size >= _UNMEASURED_BYTES or guess >= 8 * _UNMEASURED_BYTES):
            while chunk := stream.read(_CHUNK_BYTES):
                _check(expected(size := size + len(chunk)), head, columns)
            stream.seek(buffer.tell())
            can_rewind, expected = False, int
    return buffer.getvalue()


def read_stream(file: IO[bytes], columns: int | None) -> bytes:
    """Return the bytes of a file or a pipe as they are. `columns` is how many will be read from it, if not all."""
    if not file.seekable():
        return _read_all(file, columns, int, False)
    start, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(start)
    _check(size - start, file.read(2**18), columns)
    file.seek(start)
    return file.read()


def is_compressed(head: bytes) -> bool:
    return any(re.match(magic, head) for magic in _OPENERS)


def decompress(file: IO[bytes], columns: int | None) -> bytes:
    """Unpack gzip, bzip2 or xz. They do not tell a large size, so it is estimated from their start."""
    head, size = file.read(16), file.seek(0, io.SEEK_END)
    file.seek(max(size - 4, 0))
    stated = int.from_bytes(file.read(4), "little") if head.startswith(_GZIP) else 0  # but for multiples of 4 GiB
    file.seek(0)

    def expected(so_far: int) -> int:
        guess = so_far * size // max(file.tell(), 1)
        return stated if so_far <= stated and abs(guess - stated) < 2**31 else guess

    opener = next(opener for magic, opener in _OPENERS.items() if re.match(magic, head))
    with opener(_Sips(file, size) if opener is bz2.open else file) as stream:
        return _read_all(stream, columns, expected, True)


def unzip(file: IO[bytes], columns: int | None) -> bytes | None:
    """Return the one table in a zip archive, or None if the archive is a workbook."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile as error:
        raise InputError(f"It is not a readable .xlsx workbook or zip archive ({error}). Copy it again.") from None
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise InputError("It is an .xlsb or .ods workbook. Save it as an .xlsx or CSV file.")
    if "[Content_Types].xml" in names:
        check_file_size(sum(member.file_size for member in archive.infolist()))
        return None
    members = [
        own for own in archive.infolist() if not own.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", own.filename)
    ]
    texts = [
        own for own in members if not re.search(r"readme|licen[cs]e|\.(pdf|docx?|html?|md)$", own.filename.lower())
    ]
    members = [own for own in texts if _TABLE_NAME.search(own.filename.lower())] or texts
    if len(members) != 1:
        listing = ", ".join(repr(own.filename) for own in members[:5])
        raise InputError(f"It is an archive of {len(members)} tables ({listing}). Unpack it, and name one file.")
    if members[0].flag_bits & 1:
        raise InputError("It is an archive with a password. Unpack it, and name the file in it.")
    check_file_size(members[0].file_size)
    if members[0].compress_type not in (
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    ):  # Python unpacks others without bound
        raise InputError("It is an archive that is packed in an unusual way. Unpack it, and name the file in it.")
    with archive.open(members[0]) as stream:
        return _read_all(stream, columns, lambda so_far: members[0].file_size, False)
