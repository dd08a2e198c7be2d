import random
from contextlib import suppress

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdajax import InputError
from tests.files.designs import design_of
from tests.files.test_formats import SAMPLES
from tests.files.writers import BY_READSTAT, IN_PROCESS, WRITERS, made_up_table
from tests.formulas.designs import build_design


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


FORMULA = "y ~ x + g + I(day >= '1990-06-15') + (1|code)"
SEEDS = [0, *slow(*range(1, 8))]
PIECES = [
    b'"',
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"NA",
    b"Total",
    b"-",
    b"9" * 30,
    b"\xff\xff\xff\x7f",
    b"1:",
]


@pytest.mark.filterwarnings("ignore:.*kept as different levels", "error:.*(missing|totals)")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", [*IN_PROCESS, "dta", "sav", *slow("old dta", "xpt")])
def test_a_table_in_any_format_gives_the_same_design(save, form, seed):
    frame = made_up_table(seed * 100 + list(WRITERS).index(form))
    expected = build_design(FORMULA, frame, columns={}, drop_missing=True)
    found = design_of(FORMULA, save(WRITERS[form](frame)), drop_missing=True)
    assert (found.names, found.levels) == (expected.names, expected.levels)
    assert found.recipe.left_out == expected.recipe.left_out
    assert_allclose(found.X, expected.X, rtol=1e-14)
    assert_array_equal(found.y, expected.y)
    assert_array_equal(found.groups[0].index, expected.groups["code"].labels.codes)


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(data) + 1)
        piece = rng.choice([rng.randbytes(1), rng.choice(PIECES), data[rng.randrange(len(data) + 1) :][:20]])
        length = rng.choices([len(piece), 0, rng.randrange(40), len(data)], [12, 3, 3, 1])[0]
        data[start : start + length] = piece
    return bytes(data)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", [*IN_PROCESS, "frame.rds", "dta", *slow("old dta", "sav", "xpt", "haven.zsav")])
def test_a_damaged_file_gives_a_design_or_an_input_error(save, form, seed):
    rng = random.Random(f"{form} {seed}")
    content = WRITERS[form](made_up_table(0)) if form in WRITERS else (SAMPLES / form).read_bytes()
    for _ in range((1 if form in (*BY_READSTAT, "haven.zsav") else 4) * (10 if seed else 1)):
        with suppress(InputError):
            design = design_of(FORMULA if form in WRITERS else "y ~ x", save(mutated(content, rng)), drop_missing=True)
            assert design.X.shape == (len(design.y), len(design.names)) and abs(design.X).max() < float("inf")
