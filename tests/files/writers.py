"""One frame, written in each format and dialect. Each writer returns the bytes of a file."""

import bz2
import csv
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import rdata

from tests.files.designs import workbook


def made_up_table(seed):
    """Return numbers, labels, codes and dates, with some of each missing."""
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(30, 60))
    frame = pd.DataFrame(
        {
            "y": rng.poisson(1, rows).astype(float),
            "x": (rng.normal(size=rows) * 10.0 ** rng.integers(0, 6)).round(2),
            "g": rng.choice(["north east", "Côte d'Or", 'the "rest"', "a,b;c"], rows),
            "code": rng.choice(["1.1", "1.10", "250.0", "250.00", "007", "7"], rows),
            "day": pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(0, 30_000, rows), "D"),
        }
    )
    return frame.mask((rng.random(frame.shape) < 0.04) | np.eye(*frame.shape, dtype=bool)[::-1])


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def _text(frame, encoding="utf-8", **options):
    return frame.to_csv(index=False, **options).encode(encoding)


def _as_r(frame, delimiter, corner):
    def cell(value):
        if pd.isna(value):
            return "NA"
        if isinstance(value, str):
            return '"{}"'.format(value.replace('"', '""' if corner else '\\"'))
        return str(value.date() if isinstance(value, pd.Timestamp) else value)

    rows = [corner + list(frame), *([str(place), *row] for place, row in enumerate(frame.to_numpy(), start=1))]
    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows).encode()


def _through_a_file(write):
    def written(frame):
        with tempfile.TemporaryDirectory() as folder:
            write(frame, path := Path(folder, "table"))
            return path.read_bytes()

    return written


def _for_r(frame):
    """rdata cannot write dates, so they go as text."""
    frame = frame.assign(day=frame["day"].dt.strftime("%Y-%m-%d"))
    return frame.astype(dict.fromkeys(["g", "code", "day"], "string[python]"))


def _for_readstat(frame):
    return frame.fillna({"g": "", "code": ""})


TEXT = {
    "pandas": _text,
    "all quoted": lambda frame: _text(frame, quoting=csv.QUOTE_ALL),
    "write.csv": lambda frame: _as_r(frame, ",", [""]),
    "write.table": lambda frame: _as_r(frame, " ", []),
    "write.table with tabs": lambda frame: _as_r(frame, "\t", []),
    "readr": lambda frame: _text(frame, na_rep="NA"),
    "Stata's export": lambda frame: _text(frame, na_rep=".a", date_format="%d%b%Y"),
    "SAS's export": lambda frame: _text(frame, na_rep=".", date_format="%d%b%Y:%H:%M:%S"),
    "SPSS's export": lambda frame: _text(frame, "utf-8-sig", na_rep=" ", date_format="%m/%d/%Y"),
    "European Excel": lambda frame: _text(frame, sep=";", decimal=",", na_rep="#N/A", date_format="%d.%m.%Y"),
    "SQL": lambda frame: _text(frame, "utf-16", sep="\t", na_rep="NULL", lineterminator="\r\n"),
}
IN_PROCESS = TEXT | {
    "gzip": lambda frame: gzip.compress(_text(frame), mtime=0),
    "bzip2": lambda frame: bz2.compress(_text(frame)),
    "xz": lambda frame: lzma.compress(_text(frame), preset=0),
    "zip": lambda frame: zipped(**{"table.csv": _text(frame)}),
    "xlsx": lambda frame: workbook([list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]),
    "parquet": lambda frame: frame.to_parquet(),
    "feather": _through_a_file(pd.DataFrame.to_feather),
    "plain feather": _through_a_file(lambda frame, path: frame.to_feather(path, compression="uncompressed")),
    "rds": _through_a_file(lambda frame, path: rdata.write_rds(path, _for_r(frame), compression=None)),
    "rda": _through_a_file(lambda frame, path: rdata.write_rda(path, {"table": _for_r(frame)})),
}
BY_READSTAT = {
    "dta": _through_a_file(lambda frame, path: _for_readstat(frame).to_stata(path, write_index=False, version=118)),
    "old dta": _through_a_file(lambda frame, path: _for_readstat(frame).to_stata(path, write_index=False, version=114)),
    "sav": _through_a_file(lambda frame, path: pyreadstat.write_sav(_for_readstat(frame), path, row_compress=True)),
    "xpt": _through_a_file(lambda frame, path: pyreadstat.write_xport(_for_readstat(frame), path)),
}
WRITERS = IN_PROCESS | BY_READSTAT
