import re

import pandas as pd
import pytest

import cdajax
from cdajax import InputError, read_table
from cdajax.commands.job import ModelOptions, load_model
from cdajax.formulas.json_form import read_recipe, write_recipe
from tests.files.designs import column, design_of, listed

pytestmark = pytest.mark.filterwarnings("error")
PROGRAMS_WRITE = [
    ".",
    ".a",
    ".z",
    ".A",
    "._",
    "#N/A",
    "#NULL!",
    "#DIV/0!",
    "NULL",
    "\\N",
    "NaN",
    "nan",
    "<NA>",
    "NaT",
    " ",
]


@pytest.mark.parametrize("word", PROGRAMS_WRITE)
def test_what_programs_write_is_missing_in_every_type(save, word):
    rows = ["1.0,1.5,dead,007,2024-01-05,TRUE,8:15", ",".join([word] * 7), "0,2,alive,010,2024-01-06,FALSE,9:00"]
    frame = read_table(save("k,a,b,c,d,e,f,g\n" + "".join(f"0,{row}\n" for row in rows)))
    assert frame.iloc[:, 1:].isna().to_numpy().tolist() == [[False] * 7, [True] * 7, [False] * 7]
    assert "".join(own.kind for own in frame.dtypes) == "iffOOMbm"


@pytest.mark.parametrize("blank_line", ["", "\n"], ids=["by pyarrow", "line by line"])
def test_a_bare_na_among_quoted_labels_is_missing_and_a_quoted_one_is_a_label(save, blank_line):
    path = save(f'"status","x"\n"dead",1\n"a ""b"", c",2\n{blank_line}NA,3\n"NA",4\n')
    assert listed(read_table(path)["status"]) == ["dead", 'a "b", c', None, "NA"]
    with pytest.raises(InputError, match="'status' has 1"):
        design_of('status["dead"] ~ x', path)
    assert list(design_of('status["dead"] ~ x', path, drop_missing=True).y) == [1, 0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('y,x\n0,"F"\n1,"M"\n0,NA\n', ["F", "M", None]),
        ('y,x\n0,"DE"\n1,"FR"\n0,NA\n', ["DE", "FR", None]),
        ('"y","x"\n' + "0,NA\n" * 300 + '1,"ZA"\n', [None] * 300 + ["ZA"]),
        ('"y","x"\n0,"dead"\n"NA","NA"\n', ["dead", None]),  # pandas can quote its missing values
        (column("Y", "N", "NA"), ["Y", "N", None]),
        (column("no", "NA"), ["no", None]),
        ("y,x\nNA,male\n1,NA\n0,female\n", ["male", None, "female"]),
        ("y,x\nN/A,male\n1,N/A\n0,female\n", ["male", None, "female"]),
        (column("ZA", "NA", "BW"), ["ZA", "NA", "BW"]),
        ('"y","x"\n"0","ZA"\n"1","NA"\n', ["ZA", "NA"]),
        (column("EMEA", "NA", "APAC"), ["EMEA", "NA", "APAC"]),
        (column("None", "Mild", "Severe"), ["None", "Mild", "Severe"]),
        (column("Nan", "Na", "Phuket"), ["Nan", "Na", "Phuket"]),
        (column(".c", ".py", "."), [".c", ".py", None]),
    ],
    ids=lambda value: "",
)
def test_the_file_shows_what_a_word_among_labels_is(save, text, expected):
    assert listed(read_table(save(text))["x"]) == expected


@pytest.mark.parametrize(
    ("text", "word", "taken"),
    [
        (column("dead", "NA", "alive"), "NA", None),
        (column("NY", "NA", "CA"), "NA", None),
        ("y,x\nNA,ZA\n1,NA\n0,BW\n", "NA", "NA"),
        (column("agree", "N/A", "disagree"), "N/A", "N/A"),
        (column("present", "null", "present"), "null", "null"),
    ],
    ids=lambda value: "",
)
def test_a_word_in_doubt_is_announced_and_either_cure_works(save, text, word, taken):
    path = save(text)
    with pytest.warns(UserWarning, match=f"'x' has '{word}' in line 3") as caught:
        assert listed(read_table(path)["x"])[1] == taken
    cures = re.findall(r"missing='(.*?)'", str(caught[0].message))
    assert {cure: listed(read_table(path, missing=cure)["x"])[1] for cure in cures} == {"x=": word, f"x={word}": None}


def test_declared_values_are_missing_in_any_format(save, tmp_path):
    frame = pd.DataFrame({"x": [-99.0, 2.5, 9], "z": [9, -99, 1], "g": ["?", "a", "b"]})
    frame.to_parquet(tmp_path / "t.parquet")
    for path in (save(frame.to_csv(index=False)), tmp_path / "t.parquet"):
        found = read_table(path, missing=[-99, "z=9", "?"])
        assert [listed(found[name]) for name in found] == [[None, 2.5, 9], [None, None, 1], [None, "a", "b"]]
    with pytest.warns(UserWarning, match="Did you mean 'z'"):
        read_table(path, missing="Z=9")


def test_a_special_missing_of_sas_that_is_written_as_a_letter_is_named(save):
    path = save(column(1.5, 2, "A", 3))
    with pytest.raises(InputError, match="'A' in line 4.*--missing"):
        design_of("y ~ x", path)
    with pytest.warns(UserWarning, match="Left out 1 row "):
        model = load_model(ModelOptions(data=path, formula="y ~ x", missing=["A"], drop_missing=True))
    assert model.description.num_rows == 3


def test_rows_that_were_left_out_are_counted_by_column_and_stored(save):
    path = save("y,x,g\n0,,a\n1,1,\n,,a\n0,2,a\n1,3,b\n0,4,b\n")
    weights = [1, 1, 1, 1, 1, None]
    recipe = cdajax.from_formula("y ~ x + g", path, weights=weights, drop_missing=True).description.recipe
    assert read_recipe(write_recipe(recipe), {}).left_out == (4, {"y": 1, "x": 2, "g": 1, "weights=": 1})
