"""A program that reads one file with ReadStat, whose C code a damaged file can crash, stall or send after all memory.

It prints the header as a line of JSON, waits for a line with the columns to read, and prints each as a line and bytes.
"""

import json
import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pyreadstat


def _allow(seconds: float, memory: float) -> None:
    """Limit the processor time and the address space to so much more than is used now, where the system can."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        def limit(kind: int, most: float) -> None:
            resource.setrlimit(kind, (int(most), resource.getrlimit(kind)[1]))

        limit(resource.RLIMIT_CORE, 0)
        limit(resource.RLIMIT_CPU, sum(os.times()[:2]) + seconds + 1)
        with open("/proc/self/statm") as file:
            limit(resource.RLIMIT_AS, int(file.read().split()[0]) * resource.getpagesize() + memory)


def _send(message: Any, payload: bytes = b"") -> None:
    sys.stdout.buffer.write(json.dumps(message).encode() + b"\n")
    sys.stdout.buffer.write(payload)
    sys.stdout.buffer.flush()


def _header(about: Any, catalog: str | None, options: dict[str, Any]) -> dict[str, Any]:
    labels = about.variable_value_labels
    if catalog:
        listed = pyreadstat.read_sas7bcat(catalog, **options)[1].value_labels
        formats = {own.rstrip("."): values for own, values in listed.items()}
        labels = {name: formats.get(own.rstrip("0123456789."), {}) for name, own in about.variable_to_label.items()}
    return {
        "names": about.column_names,
        "rows": about.number_rows,
        "row_bytes": sum(about.variable_storage_width.values()),
        "types": about.readstat_variable_types,
        "formats": about.original_variable_types,
        "labels": {name: list(own.items()) for name, own in labels.items()},
    }


def main(kind: str, path: str, encoding: str, catalog: str) -> None:
    read, size = getattr(pyreadstat, f"read_{kind}"), os.path.getsize(path)
    options = {"output_format": "dict"} | ({"encoding": encoding} if encoding and kind != "por" else {})
    _allow(1 + size / 5e6, 3e8 + 4 * size)
    about = read(path, metadataonly=True, **options)[1]
    _send(_header(about, catalog, options))

    if not (line := sys.stdin.readline()):
        return
    names, rows = json.loads(line)
    _allow(2 + size / 1e6 + rows * len(about.column_names) / 2e5, 3e8 + 8 * size + 400 * rows * len(names))
    columns = read(path, usecols=names, disable_datetime_conversion=True, **options)[0]
    for name in names:
        if about.readstat_variable_types[name] == "string":
            _send({"texts": [cell if isinstance(cell, str) else None for cell in columns.pop(name)]})
        else:
            numbers = np.array(columns.pop(name), np.float64)
            _send({"bytes": numbers.nbytes}, numbers.tobytes())


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # whatever it is, the reader puts it to the user
        _send({"error": str(error) or type(error).__name__})
