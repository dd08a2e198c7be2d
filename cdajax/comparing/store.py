"""Finished cells on disk: one JSON file each, named by a digest of all that its numbers depend on."""

import json
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.inference.saved_fits import FILE_NAME, save
from cdajax.models import Model
from cdajax.runtime.paths import replacing
from cdajax.sampling.checkpoints.identity import digest, fingerprint
from cdajax.sampling.result import versions

# It is part of a cell's name, so a cell of another format is neither read nor overwritten.
CELL_FORMAT = 1


def _plain(value: Any) -> Any:
    """Stand in for a NumPy or JAX value in JSON: a number as it is, and an array by its digest."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"An option is a {type(value).__name__}, but it must be a number, a string or an array.")
    return digest(array, array.dtype) if array.ndim else array.item()


def _checksum(value: Any) -> str:
    return digest((), json.dumps(value, sort_keys=True, default=_plain))


class Store:
    """The cells of one model in a folder, which other models and other processes may share."""

    def __init__(self, folder: Any, model: Model) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"`folder` is {folder!r}, but it must be a path.")
        self.folder, self.model = Path(folder).expanduser(), model
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
        self.context: dict[str, Any] = {
            "format": CELL_FORMAT,
            "devices": [item.device_kind for item in jax.devices()],
            **versions(),
        }
        # Some of the paper's samplers read the rows as they were before equal ones were merged.
        origin = None if model.groups else model.origin
        self.context["model"] = digest(origin, (fingerprint(model), model.description.priors))

    def _path(self, settings: Mapping[str, Any], suffix: str) -> Path:
        return self.folder / f"{_checksum([self.context, settings])[:32]}{suffix}"

    def load(self, settings: Mapping[str, Any], with_draws: bool) -> dict[str, Any] | None:
        """Return what was measured with these settings, or None if it is missing or damaged."""
        try:
            stored = json.loads(self._path(settings, ".json").read_text(encoding="utf-8"))
            measured = dict(stored["measured"]) if stored["checksum"] == _checksum(stored["measured"]) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if measured is None or not with_draws:
            return measured
        draws = self._path(settings, "") / FILE_NAME
        return measured | {"draws_file": str(draws)} if draws.is_file() else None

    def save(self, settings: Mapping[str, Any], measured: dict[str, Any], result: Any | None) -> dict[str, Any]:
        """Store `measured`, and any `result`. Return `measured` with the draws' path; a full disk loses no row."""
        stored = self.context | {"settings": settings, "measured": measured, "checksum": _checksum(measured)}
        text, draws = json.dumps(stored, default=_plain, indent=1), self._path(settings, "") / FILE_NAME
        try:
            with replacing(self._path(settings, ".json")) as partial:
                partial.write_text(text, encoding="utf-8")
            if result is None:
                return measured
            save(self.model, result, draws.parent)
        except (OSError, RuntimeError, InputError) as error:
            warnings.warn(f"A cell could not be stored in {self.folder}, so it will run again: {error}", stacklevel=2)
            return measured
        return measured | {"draws_file": str(draws)}
