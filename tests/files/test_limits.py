"""Each of these files would take gigabytes, or minutes, if it were read before it was measured."""

import bz2
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import cdajax
from cdajax import InputError, read_table
from cdajax.files.formats import parquet
from cdajax.formulas import parquet as streaming
from cdajax.tables import limits
from tests.files.designs import workbook
from tests.files.test_formats import SAMPLES
from tests.files.writers import WRITERS, made_up_table, zipped


def peak_of_refusal(path, message="beyond the limits"):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_table(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)])
def test_a_packed_file_is_refused_from_its_start(save, pack):
    member = pack(b"x" * 2**20)
    # Its damaged end would be another error, if it were reached.
    assert peak_of_refusal(save(member * 6000 + member[:-5])) < 2**27


def test_a_plain_file_and_an_archive_are_refused_by_their_sizes(save):
    with (path := save(b"x,y\n" + b"1,2\n" * 2**17)).open("ab") as file:
        file.truncate(3 * 2**30)  # within the limit on bytes, but not that on cells
    assert peak_of_refusal(path) < 2**23
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", "x\n1\n")
        archive.infolist()[0].file_size = 5 * 2**30
    assert peak_of_refusal(path) < 2**23


def test_a_workbook_that_repeats_a_long_text(save):
    with zipfile.ZipFile(io.BytesIO(workbook([["x"], ["a" * 32_000]]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet, shared = "xl/worksheets/sheet1.xml", b'<row><c t="s"><v>0</v></c></row>'
    members["xl/sharedStrings.xml"] = (
        b'<sst xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><si><t>%s</t></si></sst>'
        % (b"a" * 32_000)
    )
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % kind
    members["[Content_Types].xml"] = members["[Content_Types].xml"].replace(b"</Types>", listed)
    for rows in (shared * 10_000, b'<row r="2000000000"><c><v>1</v></c></row>'):
        changed = members | {sheet: members[sheet].replace(b"</sheetData>", rows + b"</sheetData>")}
        with pytest.raises(InputError, match="A sheet is beyond the limits"):
            read_table(save(zipped(**changed)))


def test_parquet_is_refused_from_its_footers(tmp_path, monkeypatch):
    for part in "ab":
        pd.DataFrame({"y": [0, 1] * 50, "x": range(100)}).to_parquet(tmp_path / f"{part}.parquet")
    monkeypatch.setattr(limits, "MAX_CELLS", 199)
    monkeypatch.setattr(streaming, "BLOCK_ROWS", 10)
    monkeypatch.delattr(parquet.Parquet, "_tables")
    for path in (tmp_path, tmp_path / "a.parquet"):
        with pytest.raises(InputError, match="beyond the limits"):
            cdajax.from_formula("y ~ x", path)


def test_parquet_that_repeats_a_long_text(tmp_path):
    text = pa.DictionaryArray.from_arrays(pa.repeat(0, 200_000), pa.array(["a" * 32_000]))
    pyarrow.parquet.write_table(pa.table({"x": text}), tmp_path / "t.parquet", store_schema=False)
    with pytest.raises(InputError, match="beyond the limits"):
        read_table(tmp_path / "t.parquet")


@pytest.mark.parametrize("form", ["feather", "xpt", "rds"])
def test_other_formats_count_their_cells(save, monkeypatch, form):
    path = save(WRITERS[form](made_up_table(0)))
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="beyond the limits"):
        read_table(path)


@pytest.mark.parametrize(("rows", "message"), [(5 * 10**8, "beyond the limits"), (10**8, "header counts")])
def test_a_header_that_counts_too_many_rows(save, rows, message):
    content = bytearray(WRITERS["sav"](made_up_table(0)))
    struct.pack_into("<i", content, 80, rows)
    with pytest.raises(InputError, match=message):
        read_table(save(content))


def test_a_sequence_that_r_stores_by_its_ends():
    assert peak_of_refusal(SAMPLES / "endless.rds") < 2**25
