"""One file of a checkpoint: arrays and plain values in a safetensors file, with a format version and a checksum."""

import json
import os
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from cdajax.errors import InputError

# Raise this, and add a migration, when a stored name changes its meaning.
CHECKPOINT_FORMAT = 1

_ARRAY = "$array"
_WRITING = ".cdajax-writing"


class DamagedFile(Exception):
    """A file is missing, cut short, or not as it was written."""


def _checksum(tensors: Mapping[str, np.ndarray]) -> str:
    total = 0
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.dtype} {tensor.shape}".encode(), total)
        total = zlib.crc32(tensor.reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_archive(path: Path, content: Any) -> None:
    """Write `content`, which is JSON but for the arrays in it. Whatever happens, `path` is the old file or the new."""
    tensors: dict[str, np.ndarray] = {}

    def set_aside(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        tensors[name := str(len(tensors))] = np.asarray(array, order="C")
        return {_ARRAY: name}

    tensors["json"] = np.frombuffer(json.dumps(content, default=set_aside).encode(), np.uint8)
    # A folder of its own, so that clearing up after a killed writer can touch nothing else.
    partial = path.parent / _WRITING / path.name
    try:
        partial.parent.mkdir(exist_ok=True)
        save_file(tensors, partial, {"cdajax_format": str(CHECKPOINT_FORMAT), "crc32": _checksum(tensors)})
        with suppress(OSError):  # safetensors keeps the file to its owner, whoever may read the folder
            partial.chmod(path.parent.stat().st_mode & 0o666)
        _sync(partial, os.O_RDWR)
        partial.replace(path)
    except SafetensorError as error:
        raise OSError(str(error)) from None
    finally:
        shutil.rmtree(partial.parent, ignore_errors=True)
    with suppress(OSError):  # not every system can sync a folder
        _sync(path.parent, os.O_RDONLY)


def read_archive(path: Path) -> Any:
    """Return what `write_archive` wrote, with lists for tuples."""
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            version = int(metadata["cdajax_format"])
            tensors = {name: file.get_tensor(name) for name in file.keys()} if version <= CHECKPOINT_FORMAT else {}  # noqa: SIM118
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error}. Correct its permissions.") from None
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DamagedFile(path.name) from error
    if version > CHECKPOINT_FORMAT:
        raise InputError(
            f"{path} has checkpoint format {version}, and this cdajax reads up to {CHECKPOINT_FORMAT}. Upgrade cdajax."
        )
    if _checksum(tensors) != metadata.get("crc32"):
        raise DamagedFile(path.name)
    return json.loads(tensors["json"].tobytes(), object_hook=lambda item: tensors.get(item.get(_ARRAY, ""), item))
