"""The files of other programs. Those in `samples` were written by R, with the script beside them."""

import gzip
import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cdajax import InputError, read_table
from cdajax.commands.config import read_config
from cdajax.commands.job import Job, load_model
from cdajax.formulas.files import read_new_table
from cdajax.formulas.new_table import NewTable
from tests.files.designs import design_of, listed, workbook
from tests.files.writers import zipped
from tests.formulas.designs import build_design

SAMPLES = Path(__file__).with_name("samples")
T, D = pd.Timestamp, pd.Timedelta
COMMON = {
    "y": [0, 1, None, 1],
    "x": [1.5, None, 3, 4],
    "land": ["NA", "Côte", None, "DE"],
    "day": [T("2024-01-05"), None, T("1959-03-01"), T("2024-12-31")],
    "at": [T("2024-01-05 10:30"), None, T("2024-07-01 00:00:01"), T("2024-12-31 23:59:59")],
}
TEXT = COMMON | {"size": ["small", "large", None, "small"]}
SAS = COMMON | {"score": [1, None, None, 3], "clock": [D("1min"), D("1h"), None, D("23:59:59")]}
STATA = TEXT | {"sex": ["female", "male", None, "female"]}
R = STATA | SAS | {"at": [moment and moment.tz_localize("UTC") for moment in COMMON["at"]]}
R |= {"stay": [D("1D"), D("2D"), None, D("108h")], "local": [T("2024-01-05 10:30", tz="America/New_York")] * 4}
R |= {"id": [1, 2, 3, 4], "code": list("1234"), "flag": [True, None, False, True], "scaled": [-0.5, -0.5, -0.5, 1.5]}
R |= {"long": [2**53 + 1, 2**53, None, 1]}
EXPECTED = dict.fromkeys(["write.csv", "write.csv2", "write.table", "write.tsv", "commas.table"], TEXT)
EXPECTED |= {"haven.dta": STATA, "haven.zsav": STATA | SAS, "haven.xpt": SAS, "haven.sas7bdat.gz": SAS}
EXPECTED |= dict.fromkeys(["frame.rds", "tibble.rds", "workspace.rda"], R)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EXPECTED)
def test_what_r_wrote(name):
    frame = read_table(SAMPLES / name, columns=EXPECTED[name] if name.endswith("rda") else None)
    assert {own: listed(frame[own]) for own in frame} == EXPECTED[name]
    if "sex" in frame:
        assert [list(frame[own].cat.categories) for own in ("size", "sex")] == [["small", "large"], ["male", "female"]]


def test_r_names_what_it_leaves():
    with pytest.warns(UserWarning, match="'other', 'r' could each be"):
        assert list(read_table(SAMPLES / "workspace.rda")) == ["k"]
    with pytest.raises(InputError, match="'items' is a list"):
        read_table(SAMPLES / "frame.rds", columns=["items"])


def test_tables_with_spaces_or_row_names(save):
    assert listed(read_table(save('"y" "s"\n"1" 1 "a \\"b\\" c"\n"2" 2 "c\\d"\n'))["s"]) == ['a "b" c', "c\\d"]
    for text in ("y\tx\n1\t0\t1.5\n2\t1\t2.5\n", "y x\n0 1.5\n1 2.5\n", "   y    x \n   0  1.5 \n   1  2.5 \n"):
        for columns in (None, ["x", "y"]):
            assert read_table(save(text), columns=columns).to_dict("list") == {"y": [0, 1], "x": [1.5, 2.5]}
    with pytest.warns(UserWarning, match="'Fiat' in line 2, was taken for a row name"):
        assert list(read_table(save("y\tx\nFiat\t0\t1.5\nFord\t1\t2.5\n"))["y"]) == [0, 1]
    assert list(read_table(save("full name\nAnn Lee\nBo Chen\n"))) == ["full name"]


def test_value_labels_are_levels_and_their_codes_are_numbers(tmp_path):
    frame = pd.DataFrame({"died": [0, 1, 0, 1], "school": [3, 1, 2, 1], "age": [30, 99, 41, 50], "twin": [1, 2, 1, 2]})
    labels = {"died": {0: "Alive", 1: "Dead"}, "school": {1: "none", 2: "basic", 3: "higher"}}
    labels |= {"age": {99: "Unknown"}, "twin": {1: "same", 2: "same"}}
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_value_labels=labels)
    table = read_table(path)
    design = build_design("died ~ school + twin", table, columns={})
    assert design.names[1:] == ("school[basic]", "school[higher]", "twin[same (2)]") and list(design.y) == [0, 1, 0, 1]
    design = build_design("died['Alive'] ~ as.numeric(school) + I(school > 1)", table, columns={})
    assert list(design.y) == [1, 0, 1, 0] and design.X[:, 1:].T.tolist() == [[3, 1, 2, 1], [1, 0, 1, 0]]
    new = NewTable(design.recipe, read_new_table(path, design.recipe, {}, [], [])[0], {}, [], False)
    assert np.array_equal(new.block(slice(None)).design.dense(), design.X)
    with pytest.warns(UserWarning, match="'Unknown' for 99.*missing='age=99'"):
        build_design("died ~ age", table, columns={})
    assert listed(read_table(path, missing="age=99")["age"]) == [30, None, 41, 50]


def test_a_sas_catalog_beside_the_file_gives_its_labels(tmp_path):
    for name, expected in {"coded.sas7bdat": [2, 1, None], "formats.sas7bcat": ["female", "male", None]}.items():
        (tmp_path / name).write_bytes(gzip.decompress((SAMPLES / f"{name}.gz").read_bytes()))
        assert listed(read_table(tmp_path / "coded.sas7bdat")["sex"]) == expected


def test_statas_calendar_and_short_floats(tmp_path):
    days = pd.to_datetime(["2024-07-01", "1959-01-01"])
    frame = pd.DataFrame({unit: days for unit in ("td", "tc", "tm", "tq", "th")} | {"x": np.float32([1.1, 2**24 + 2])})
    frame.to_stata(
        path := tmp_path / "t.dta", write_index=False, convert_dates={unit: unit for unit in frame.columns[:5]}
    )
    assert read_table(path).to_dict("list") == dict.fromkeys(frame, list(days)) | {"x": [1.1, 2**24 + 2]}


def test_a_folder_of_parts(tmp_path):
    for part, key, x in [
        (10, "007", [4.5]),
        (2, "007", [1, None]),
        (0, "7", [2]),
        (0, "__HIVE_DEFAULT_PARTITION__", [3]),
    ]:
        (folder := tmp_path / f"site={key}" / "year=2024").mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"x": x}).to_parquet(folder / f"part-{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    found = read_table(tmp_path)
    assert [listed(found[own]) for own in found] == [[1, None, 4.5, 2, 3], ["007"] * 3 + ["7", None], [2024] * 5]
    assert listed(read_table(tmp_path, columns=["year"])["year"]) == [2024] * 5
    pd.DataFrame({"z": [1]}).to_parquet(tmp_path / "z.parquet")
    with pytest.raises(InputError, match="z.parquet has no column 'x'"):
        read_table(tmp_path)


def test_a_job_file_reads_standard_input(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((SAMPLES / "frame.rds").read_bytes())))
    (tmp_path / "job.toml").write_text(
        'data = "-"\nformula = "y ~ id"\nout = "fit"\ndrop_missing = true\nmissing = ["2"]'
    )
    with pytest.warns(UserWarning, match="Left out 2 rows"):
        assert load_model(read_config(tmp_path / "job.toml", Job)).description.num_rows == 2


@pytest.mark.parametrize(("name", "library"), [("haven.dta", "pyreadstat"), ("frame.rds", "rdata")])
def test_a_reader_that_is_not_installed_says_how_to_install_it(monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf'{library}.*pip install ".\[formats\]"'):
        read_table(SAMPLES / name)


def test_an_archive_gives_its_one_table(save):
    others = {"__MACOSX/._t.csv": "\0", "README.txt": "About"}
    assert list(read_table(save(zipped(**others, **{"data/t.csv": "x\n1\n"})))["x"]) == [1]
    with pytest.raises(InputError, match="2 tables.*'a.csv', 'b.csv'"):
        read_table(save(zipped(**{"a.csv": "x\n1\n", "b.csv": "x\n2\n"})))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(pd.DataFrame({"x": [1]})), "pickle"),
        ((SAMPLES / "haven.xpt").read_bytes()[:-7], "cut short"),
        ((xpt := (SAMPLES / "haven.xpt").read_bytes()) + xpt[240:], "several tables"),
        (zipped(mimetype="", **{"content.xml": ""}), ".ods"),
        (
            workbook([["y", "x"], [0, 1], [1, "=2+2"]]),
            "'x' has formulas with no saved values, such as '=2\\+2' in line 3",
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_refusals_name_their_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("><f>2+2</f><v>4</v>", 4), (' t="str"><f>""</f><v></v>', None), ("><f>2+2</f><v>0</v>", "stale")],
)
def test_a_formula_gives_its_saved_value_unless_that_is_a_placeholder(save, cell, expected):
    with zipfile.ZipFile(io.BytesIO(workbook([["y", "x"], [0, 1], [1, 777]]))) as archive:
        members = {name: archive.read(name).replace(b' t="n"><v>777</v>', cell.encode()) for name in archive.namelist()}
    path = save(zipped(**members))
    if expected == "stale":
        with pytest.raises(InputError, match="no saved values"):
            design_of("y ~ x", path)
    else:
        assert listed(read_table(path)["x"]) == [1, expected]
