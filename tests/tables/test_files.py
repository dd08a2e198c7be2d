import gzip
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdajax.errors import InputError
from cdajax.tables import delimited, limits
from cdajax.tables.design import build_design, formula_columns
from cdajax.tables.files import read_table

FORMULA = "y ~ `größe cm` + land + (1|id)"
CLEAN = "y,größe cm,land,id\n1,1234.5,NA,007\n0,-0.25,Côte,07\n0,12,DE,7\n1,2000000,NA,007\n"
EUROPEAN = "y;größe cm;land;id\n1;1.234,5;NA;007\n0;-0,25;Côte;07\n0;12;DE;7\n1;2.000.000;NA;007\n"
ROWS = [["y", "größe cm", "land", "id"], [1, 1234.5, "NA", "007"], [0, -0.25, "Côte", "07"], [0, 12, "DE", "7"]]
ROWS.append([1, 2000000, "NA", "007"])


def outcomes(*words):
    lines = CLEAN.splitlines(keepends=True)
    return lines[0] + "".join(word + line[1:] for word, line in zip(words, lines[1:], strict=True))


def each_cell(pattern):
    return "\n".join(",".join(map(pattern.format, line.split(","))) for line in CLEAN.splitlines())


FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "utf-16-be": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000000", '"20,00,000"'),
    "spaced thousands": EUROPEAN.replace(".", "\u202f"),
    "swiss thousands": CLEAN.replace("1234", "1'234"),
    "signs": CLEAN.replace("-", "−").replace(",12,", ",+1.2E1,"),
    "title": "Survey\n\n" + CLEAN,
    "title with commas": "Survey, second wave, 2024\n" + CLEAN,
    "padded title": "Survey;;;\nExported;2024;;\n;;;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "padded empty row": CLEAN + ",,,\n",
    "spaces": each_cell(" {}\u00a0"),
    "quotes": each_cell('"{}"'),
    "spaced quotes": each_cell(' "{}" '),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,").removesuffix(","),
    "delimiter after rows": CLEAN.replace("\n", ",\n").replace("id,", "id"),
    "delimiter after header": CLEAN.replace("id", "id,"),
    "notes on two lines": CLEAN.replace("\n", ',"a\nb"\n'),
    "yes and no": outcomes("Yes", "no", "NO", "yes"),
    "true and false": outcomes("TRUE", "False", "false", "true"),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_is_the_table(frame):
    design = build_design(FORMULA, frame, columns={})
    assert design.names == ("Intercept", "größe cm", "land[DE]", "land[NA]")
    assert_array_equal(design.X[:, 1:], [[1234.5, 0, 1], [-0.25, 0, 0], [12, 1, 0], [2e6, 0, 1]])
    assert_array_equal(design.y, [1, 0, 0, 1])
    assert list(design.groups["id"].labels) == ["007", "07", "7", "007"]
    assert frame["land"].iloc[1] == "Côte"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [None, formula_columns(FORMULA)], ids=["all", "named"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design(save, form, columns):
    assert_is_the_table(read_table(save(FORMS[form]), columns=columns))


def test_a_guessed_code_page_is_announced(save):
    path = save(EUROPEAN.encode("cp1252"))
    with pytest.warns(UserWarning, match="cp1252.*--encoding"):
        assert_is_the_table(read_table(path))
    assert_is_the_table(read_table(path, encoding="cp1252"))
    with pytest.warns(UserWarning, match="cp1250"):
        assert read_table(save("y,długość\n1,2\n".encode("cp1250")), columns=["długość"]).iloc[0, 0] == 2
    cities = ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]
    with pytest.warns(UserWarning, match="cp1251"):
        assert list(read_table(save("\n".join(["город", *cities]).encode("cp1251")))["город"]) == cities


def test_parquet(tmp_path):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    frame["big"] = pd.array([2**62, 2**62 + 1, None, 2**62], "Int64")
    frame["size"] = pd.Categorical(["S", "L", "M", "S"], ["S", "M", "L"])
    frame.set_index("id").to_parquet(tmp_path / "t.parquet")
    assert_is_the_table(read_table(tmp_path / "t.parquet", columns=formula_columns(FORMULA)))
    design = build_design("y ~ size + (1|big)", read_table(tmp_path / "t.parquet"), columns={}, drop_missing=True)
    assert design.names == ("Intercept", "size[L]")
    assert list(design.groups["big"].labels) == [2**62, 2**62 + 1, 2**62]


def test_excel(tmp_path):
    path = save_workbook(tmp_path / "t.xlsx", notes=[["About"]], data=[["Survey"], [], *ROWS[:3], [], *ROWS[3:]])
    frame = read_table(path, columns=formula_columns(FORMULA))
    assert_is_the_table(frame)
    assert list(frame.index) == [4, 5, 7, 8]
    path = save_workbook(path, old=[["x", "y"], [1.234, True], [5, False]], new=[["x", "y"], [9, True]])
    with pytest.warns(UserWarning, match="'old', 'new'"):
        assert read_table(path).to_dict("list") == {"x": [1.234, 5], "y": [True, False]}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,z\n1.234,1\n5,1\n", {}, [1.234, 5]),
        ("x\tz\n1.234\t1\n5\t1\n", {}, [1.234, 5]),
        ("x;z\n1.234;1\n5;1\n", {"decimal": ","}, [1234, 5]),
        ("x;z\n1.234;1\n5;1\n", {"decimal": "."}, [1.234, 5]),
        ("x;z\n1,234;1,5\n5;1\n", {}, [1.234, 5]),
        ('x,z\n"1,234",1.5\n5,1\n', {}, [1234, 5]),
        ('x,z\n"1,230",1\n5,1\n', {}, [1230, 5]),
        ("x;z\n0,234;1\n5,125;1\n", {}, [0.234, 5.125]),
        ("x\n1,5\n2,5\n", {}, [1.5, 2.5]),
        ("x z\n1  2\n", {"delimiter": " "}, [1]),
        ("x\tz\n1\t2\n", {"delimiter": "tab"}, [1]),
        (",x\na,u\nb,v\n", {}, ["u", "v"]),
        ("x\n0x1F\n0x20\n", {}, ["0x1F", "0x20"]),
        ("x\n12345678901234567890\n12345678901234567891\n", {}, ["12345678901234567890", "12345678901234567891"]),
        ("x\nNO\nNA\n", {}, ["NO", "NA"]),
        ("x\n=1+1\nlen('a')\n", {}, ["=1+1", "len('a')"]),
        ("x,z,z\n1,oops,1.2.3\n", {"columns": ["x"]}, [1]),
    ],
)
def test_values(save, text, options, expected):
    assert list(read_table(save(text), **options)["x"]) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x;z\n5;1\n1.234;1\n", {}, "'1.234' in line 3, which could be 1.234 or 1234.*--decimal"),
        ('x,z\n"1,234",1\n', {}, "--decimal"),
        ('x,z\n1.234,"1,2"\n', {}, "--decimal"),
        ("", {}, "empty"),
        (" \n\n", {}, "empty"),
        ("x,z\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "row of names"),
        ("x,z\n1,2\n3\n4,5\n", {}, "Line 3 has 1 cells"),
        ("x,z\n1,2\n3,4,5\n4,5\n", {"columns": ["x"]}, "Line 3 has 3 cells"),
        ("x,z\n1,2,3\n4,5,6\n", {}, "Line 2 has 3 cells"),
        ('x,z\n1,"a\n2,b\n3,c\n', {"columns": ["x"]}, "Line 2 has a quote"),
        ('x,z\n1,"a\n2,b\n3,"c\n4,d\n', {"columns": ["x"]}, "Line 2 has a quote"),
        ("g,x\na,1\nb,2\nTotal,3\n", {"columns": ["x"]}, "Line 4.*totals"),
        ("x,x\n1,2\n", {}, "2 columns named 'x'"),
        ("hour,z\n1,2\n", {"columns": ["huor"]}, "Did you mean 'hour'"),
        ("x z\n1 2\n", {"columns": ["x"]}, "--delimiter"),
        (bytes(range(256)), {}, "not a text table"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut short"),
        (b"PAR1\x15 and no more", {}, "cut short"),
        (b"PK\x03\x04 and no more", {}, "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        ("x\né\n".encode() + b"\xe9\n", {}, "Line 3 is not valid utf-8"),
        (CLEAN, {"encoding": "ascii"}, "Line 1 is not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "not a text encoding"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"decimal": "x"}, "decimal mark"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_bad_files(save, content, options, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content), **options)


def test_folders_and_missing_files(save, tmp_path):
    save(CLEAN)
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="no such file. Did you mean 'table.csv'"):
        read_table(tmp_path / "tabel.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\ny,x\n0,1.5\n\n1,pending\n0,2\n", "'pending' in line 5"),
        ("y;x\n0;1,5\n1;pending\n0;2,5\n", "'pending' in line 3"),
        ("y,x\n0,1\n1,NA\n0,pending\n0,2\n0,3\n", "'NA' in line 3, 'pending' in line 4"),
        ("y,x\nno,1\nNA,2\nyes,#N/A\n", r"'y' has 1 \(first in line 3\), 'x' has 1 \(first in line 4\)"),
        ("y,x,z\n0,1,a\n,,b\n", "missing in 1 of 2 rows"),
        ("y,x\n0,1\n1,inf\n", "inf in line 3"),
    ],
)
def test_bad_cells_are_named_by_their_line(save, text, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", read_table(save(text), columns=["y", "x"]), columns={})


def test_limits(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limits"):
        read_table(save(gzip.compress(b"x\n" + b"1\n" * 1000)))
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limits"):
        read_table(save(CLEAN))


def test_a_clean_file_is_read_exactly_and_never_line_by_line(save, monkeypatch):
    rng = np.random.default_rng(0)
    n = 200_000  # more than one of pyarrow's blocks
    frame = pd.DataFrame({"g": rng.choice(["a, b", "NA"], n), "k": rng.integers(0, 99, n), "x": rng.normal(size=n)})
    monkeypatch.delattr(delimited, "collect")
    pd.testing.assert_frame_equal(read_table(save(frame.to_csv(index=False))).reset_index(drop=True), frame)
