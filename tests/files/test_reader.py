import gzip
import tracemalloc
import unicodedata
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cdajax
from cdajax.errors import InputError
from cdajax.files import containers as files
from cdajax.files.formats import delimited
from cdajax.files.reader import read_table
from cdajax.formulas.language.formula import parse_formula
from cdajax.tables import limits
from tests.formulas.designs import build_design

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
    "y and n": outcomes("Y", "n", "N", "y"),
    "t and f": outcomes("T", "F", "F", "T"),
}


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
@pytest.mark.parametrize("columns", [None, parse_formula(FORMULA).names()], ids=["all", "named"])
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
    assert_is_the_table(read_table(tmp_path / "t.parquet", columns=parse_formula(FORMULA).names()))
    design = build_design("y ~ size + (1|big)", read_table(tmp_path / "t.parquet"), columns={}, drop_missing=True)
    assert design.names == ("Intercept", "size[L]")
    assert list(design.groups["big"].labels) == [2**62, 2**62 + 1, 2**62]


def test_polars_categories_keep_their_order_through_parquet(tmp_path):
    polars = pytest.importorskip("polars")
    for kind, names in [(polars.Categorical, ("x[b]", "x[c]")), (polars.Enum(["b", "c", "a"]), ("x[c]", "x[a]"))]:
        frame = polars.DataFrame({"y": [0, 1, 0], "x": ["c", "a", "b"]}, {"y": int, "x": kind})
        frame.write_parquet(tmp_path / "t.parquet")
        assert build_design("y ~ x", read_table(tmp_path / "t.parquet"), columns={}).names[1:] == names


def test_a_last_row_that_adds_up_the_others_is_announced(save):
    with pytest.warns(UserWarning, match="Line 5 looks like a row of totals.*'y' and 'n' it is the sum"):
        read_table(save("g,y,n\na,1,10\nb,2,20.5\nc,4,30\n,7,60.5\n"))
    with warnings.catch_warnings(action="error"):
        read_table(save("g,y,n\na,1,10\nb,2,20.5\nc,4,30\nd,7,60\n"))


def test_a_frame_with_untidy_names_gives_the_same_design():
    names = ["y ", unicodedata.normalize("NFD", "größe  cm"), " land", "id"]
    assert_is_the_table(pd.DataFrame(ROWS[1:], columns=names).assign(land=lambda frame: frame.pop(" land")))
    with pytest.raises(InputError, match="2 columns named 'y'"):
        build_design("y ~ 1", {"y ": [0], " y": [1]}, columns={})
    assert list(build_design("y ~ 1", {"y ": [0], "y": [1]}, columns={}).y) == [1]


def test_excel(tmp_path):
    path = save_workbook(tmp_path / "t.xlsx", notes=[["About"]], data=[["Survey"], [], *ROWS[:3], [], *ROWS[3:]])
    frame = read_table(path, columns=parse_formula(FORMULA).names())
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
        ("x\tz\n12.500\t1.5\n980\t1\n", {}, [12.5, 980]),
        ("x\tz\n12.500\t1\n980\t1\n", {"decimal": ","}, [12500, 980]),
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
        ("x\tz\n980\t1\n12.500\t1\n", {}, "'12.500' in line 3.*--decimal"),
        ("g,x\na,1\nb,2\nTOTALE (all):,3\n", {}, "Line 4.*totals"),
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
        ("x!z\n1!2\n", {"columns": ["x"]}, "--delimiter"),
        (bytes(range(256)), {}, "not a text table"),
        (b"x\na\nb\0\n", {}, "Line 3 has the control character"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut short"),
        (b"PAR1\x15 and no more", {}, "cut short"),
        (b"PK\x03\x04 and no more", {}, "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        ("x\né\n".encode() + b"\xe9\n", {}, "Line 3 is not valid utf-8"),
        (CLEAN, {"encoding": "ascii"}, "Line 1 is not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "not a text encoding"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"decimal": "x"}, "`decimal` cannot be"),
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
        ("y,x\n0,1\n1,?\n0,pending\n0,2\n0,3\n", r"'\?' in line 3, 'pending' in line 4"),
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


def test_a_large_gzip_file_is_measured_before_it_is_held(save, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 2**12)
    monkeypatch.setattr(files, "_UNMEASURED_BYTES", 2**13)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**24)
    path = save(gzip.compress("\n".join(["x", *map(str, range(9000))]).encode()))
    assert list(read_table(path)["x"]) == list(range(9000))
    path = save(gzip.compress(b"x\n" + b"1\n" * 2**23, 1))
    tracemalloc.start()
    with pytest.raises(InputError, match="limits"):
        read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21


def test_a_frame_or_parquet_file_with_untidy_labels_gives_the_same_design(tmp_path):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    frame["land"] = ["NA ", unicodedata.normalize("NFD", "Côte"), "\u00a0D\u200bE", "NA"]
    frame.to_parquet(tmp_path / "t.parquet")
    for table in (frame, read_table(tmp_path / "t.parquet")):
        assert build_design("y ~ 0 + land", table, columns={}).names == ("land[Côte]", "land[DE]", "land[NA]")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["8:15", "17:05:30", "9:40 PM"], "dates or times"),
        (["2 Jan 2024", "03-Feb-24", "March 4, 2024"], "dates or times"),
        (["USD 1.50", "R$ 2.25", "CHF 3"], "unit"),
    ],
)
def test_quantities_written_as_text_are_no_factor(cells, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", {"y": [0, 1, 0], "x": cells}, columns={})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"{k}h{k % 60}" for k in range(300)], "300 levels"),
        (["male", "Male", "female"], "both 'Male' and 'male'"),
        (["DE", "FR", "DE."], "both 'DE' and 'DE.'"),
        (["DE", "FR", "ＤＥ"], "both 'DE' and 'ＤＥ'"),
        (["New York", "New  York"], "both 'New  York' and 'New York'"),
    ],
)
def test_a_doubtful_factor_is_announced_unless_it_is_declared(cells, message):
    table = {"y": np.arange(len(cells)) % 2, "x": cells}
    with pytest.warns(UserWarning, match=message):
        build_design("y ~ x", table, columns={})
    with warnings.catch_warnings(action="error"):
        build_design("y ~ C(x)", table, columns={})


def test_initials_are_an_outcome_only_in_their_own_pair():
    with pytest.raises(InputError, match="an outcome must be"):
        build_design("y ~ 1", {"y": ["N", "F"]}, columns={})


def test_a_clean_file_is_read_exactly_and_never_line_by_line(save, monkeypatch):
    rng = np.random.default_rng(0)
    n = 200_000  # more than one of pyarrow's blocks
    frame = pd.DataFrame(
        {"g": rng.choice(["a, b", "NA", "DE"], n), "k": rng.integers(0, 99, n), "x": rng.normal(size=n)}
    )
    monkeypatch.delattr(delimited, "collect")
    pd.testing.assert_frame_equal(read_table(save(frame.to_csv(index=False))).reset_index(drop=True), frame)


@pytest.mark.filterwarnings("error")
def test_a_name_of_the_callers_does_not_make_other_columns_matter(save):
    path = save("y;x;other;note\n0;1;1.234;a\n1;3;5;NA\n")
    assert cdajax.from_formula("y ~ I(x > cut)", path, namespace={"x": None, "cut": 2}).description.num_rows == 2
