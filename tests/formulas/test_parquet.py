import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.formulas import parquet as streaming
from cdajax.runtime.arrays import release_pages
from cdajax.sampling.checkpoints.identity import fingerprint


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.poisson(0.3, 1000), "x": rng.normal(size=1000), "years": rng.uniform(1, 2, 1000)})
    # Levels that sort first and appear last, and a stretch with nothing complete in it.
    frame["area"], frame["year"] = np.repeat(["c", "b", "a"], [600, 399, 1]), np.repeat([2021, 2020], [950, 50])
    frame["day"], frame["week"], frame["row"] = frame.index % 18, 40 - frame.index // 30, frame.index
    frame["gappy"] = frame["x"].mask((frame.index // 100 == 3) | (frame.index % 7 == 0))
    return frame


@pytest.fixture
def whole_reads(monkeypatch):
    reads, read = [], streaming.read_model_table
    monkeypatch.setattr(streaming, "BLOCK_ROWS", 100)
    monkeypatch.setattr(streaming, "MAX_LEVELS", 20)
    monkeypatch.setattr(streaming, "read_model_table", lambda *given: reads.append(given) or read(*given))
    return reads


@pytest.mark.parametrize(
    "terms, is_streamed",
    [
        ("x * area + C(year) + np.log(years)", True),
        ("gappy + area", True),
        ("x + C(day)", True),
        ("scale(x)", False),
        ("I(x - np.mean(x))", False),
        ("np.cumsum(x)", False),
        ("C(x > 2.5)", False),
        ("gappy + (1|area) + (1|day:year) + (0 + x|week)", True),
        ("(1|row)", False),
    ],
)
def test_a_file_in_blocks_gives_the_model_of_the_whole_table(frame, tmp_path, whole_reads, terms, is_streamed):
    frame.to_parquet(tmp_path / "claims.parquet", row_group_size=130)
    keywords = {"family": "poisson", "exposure": "years", "drop_missing": True, "namespace": {}}
    ours, whole = (
        cdajax.from_formula(f"y ~ {terms}", table, **keywords) for table in (tmp_path / "claims.parquet", frame)
    )
    assert fingerprint(ours) == fingerprint(whole) and bool(whole_reads) != is_streamed
    assert ours.description.recipe.memory.factors == whole.description.recipe.memory.factors
    assert ours.description.levels == whole.description.levels
    assert list(ours.description.recipe.training.labels) == list(whole.description.recipe.training.labels)


@pytest.mark.parametrize("formula, message", [("y ~ gappy", "{}"), ("y ~ aera", "Did you mean 'area'")])
def test_errors_speak_of_the_whole_file(frame, tmp_path, whole_reads, formula, message):
    frame.to_parquet(tmp_path / "claims.parquet")
    with pytest.raises(cdajax.InputError, match=message.format(frame["gappy"].isna().sum())):
        cdajax.from_formula(formula, tmp_path / "claims.parquet", family="poisson")


def test_a_folder_is_read_in_blocks_and_its_missing_rows_are_counted(frame, tmp_path, whole_reads):
    frame.sort_values("year", kind="stable").to_parquet(tmp_path / "claims", partition_cols=["year"], index=False)
    keywords = {"family": "poisson", "drop_missing": True, "namespace": {}}
    ours, whole = (
        cdajax.from_formula("y ~ gappy + area + C(year)", table, **keywords)
        for table in (tmp_path / "claims", frame.sort_values("year", kind="stable"))
    )
    assert fingerprint(ours) == fingerprint(whole) and not whole_reads
    assert ours.description.recipe.left_out == (count := frame["gappy"].isna().sum(), {"gappy": count})


def test_any_file_can_stand_for_a_frame(frame, tmp_path):
    frame.to_csv(tmp_path / "claims.csv", index=False)
    cut = 0.5
    assert cdajax.from_formula("y ~ I(x > cut)", str(tmp_path / "claims.csv"), family="poisson").rows.size.tolist() in (
        [(frame.x > cut).sum(), (frame.x <= cut).sum()],
        [(frame.x <= cut).sum(), (frame.x > cut).sum()],
    )


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_memory_map_gives_the_same_model_and_keeps_its_values(frame, tmp_path, mode):
    X = frame[["x", "years"]].to_numpy().copy(order="C")
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode=mode)
    if mode == "c":  # a change that exists only in memory
        mapped[0, 0] = X[0, 0] = 9
    models = [cdajax.from_arrays(each, frame["y"], family="poisson") for each in (mapped, X)]
    release_pages(mapped)
    assert fingerprint(models[0]) == fingerprint(models[1]) and np.array_equal(mapped, X)
