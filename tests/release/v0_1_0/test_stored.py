"""What the release stored still opens whole, predicts the same values, and goes on with no draw lost."""

import hashlib
import json
import zlib
from importlib.metadata import version

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file, save_file

import cdajax
from tests.release.tools import assert_holds, assert_same_posterior, command, contents
from tests.release.v0_1_0 import cases
from tests.release.v0_1_0.cases import CHECKPOINTS, DRAWS, STORED, expected, unpack

pytestmark = [
    pytest.mark.filterwarnings("ignore::cdajax.FitWarning", "ignore:Tuning came out differently"),
    pytest.mark.filterwarnings("error:Missing or damaged"),
]

BOTH = ("regression", "mixed")
WITH_DRAWS = [name for name in CHECKPOINTS if not name.endswith(("tuning", "warmup"))]
INSTALLED = {f"{name}_version": version(name) for name in ("cdajax", "jax", "jaxlib", "blackjax", "arviz")}
MORE = 1000


def quick(names, *chosen):
    return [pytest.param(name, marks=() if name in chosen else pytest.mark.long) for name in names]


def without_problems(stored):
    """They are found anew whenever a checkpoint is read, and later checks may find others."""
    attrs = {key: value for key, value in stored["posterior"]["attrs"].items() if key != "problems"}
    return stored | {"posterior": stored["posterior"] | {"attrs": attrs}}


def assert_same_fit(name, model, result, stored):
    assert_holds(contents(result), stored["contents"])
    assert_holds(cases.predictions(name, model, result), stored["predictions"])
    if "summary" in stored:
        assert_holds(cases.columns(cdajax.summarize(result)), stored["summary"])


def assert_goes_on(name, result, stored=None):
    """The `stored` draws come first, as they were, and the others are from the model's posterior."""
    assert result.posterior.sizes["draw"] == MORE
    if stored is not None:
        first = contents(result, DRAWS)
        for group in ("posterior", "sample_stats"):
            assert_holds(first[group], {key: stored[group][key] for key in ("variables", "labels")}, group)
    for variable in stored["posterior"]["variables"] if stored else expected(f"posterior-{name}"):
        assert_same_posterior(result.posterior[variable][:, DRAWS:], **expected(f"posterior-{name}")[variable])


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", cases.MODELS)
def test_a_saved_fit_opens_whole_and_predicts_the_same(name):
    loaded = cdajax.load(STORED / "fits" / name, namespace={"halve": cases.NAMESPACE["halve"]})
    assert_same_fit(name, *loaded, expected(f"fit-{name}"))


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_stored_result_suits_its_model_built_anew_and_can_be_saved_again(name, tmp_path):
    _, result = cdajax.load(STORED / "fits" / name)
    assert_holds(cases.predictions(name, cases.model(name), result), expected(f"fit-{name}")["predictions"])
    cdajax.save(cases.model(name), result, tmp_path)
    assert_same_fit(name, *cdajax.load(tmp_path, namespace=cases.NAMESPACE), expected(f"fit-{name}"))


def test_the_stored_log_likelihood_is_computed_again():
    _, result = cdajax.load(STORED / "fits" / "exposed")
    stored = result.log_likelihood["y"].values.copy()
    np.testing.assert_allclose(cdajax.log_likelihood(cases.model("exposed"), result).log_likelihood["y"], stored)


@pytest.mark.end_to_end
@pytest.mark.parametrize("generation", [0, 1])
@pytest.mark.parametrize("name", BOTH)
def test_a_result_that_arviz_wrote_opens_whole_and_predicts_the_same(name, generation):
    result = arviz.from_netcdf(STORED / "netcdf" / f"{name}-arviz{generation}.nc")
    stored = expected(f"fit-{name}")
    assert_same_fit(name, cases.model(name), result, stored | {"contents": without_problems(stored["contents"])})


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", WITH_DRAWS)
def test_a_checkpoint_opens_whole_and_knows_its_model(name, tmp_path):
    stored, (model, keywords) = without_problems(expected(f"checkpoint-{name}")), CHECKPOINTS[name]
    folder = unpack("checkpoints", name, tmp_path)
    assert_holds(contents(cdajax.read_checkpoint(folder)), stored)
    result = cdajax.sample(cases.model(model), draws=DRAWS, checkpoint=folder, progress=False, **keywords)
    assert_holds(contents(result), stored)


@pytest.mark.parametrize("name", BOTH)
def test_a_checkpoint_refuses_other_data(name, tmp_path):
    rows = cases.rows()
    rows.loc[[0, 1], "age"] = rows["age"][[0, 1]] + [1, -1]
    with pytest.raises(cdajax.InputError, match="different run"):
        cdajax.sample(cases.MODELS[name](rows), checkpoint=unpack("checkpoints", f"{name}-finished", tmp_path))


def stamp(folder, versions):
    """Say that the release tuned with these libraries. It trusts its record of tuning only with the same ones."""
    tensors = load_file(path := folder / "warmup.safetensors")
    archive = json.loads(tensors["json"].tobytes())
    archive["content"]["versions"] |= {key: value for key, value in versions.items() if key != "cdajax_version"}
    tensors["json"] = np.frombuffer(json.dumps(archive).encode(), np.uint8)
    total = 0
    for key, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{key} {tensor.dtype} {tensor.shape}".encode() + tensor.tobytes(), total)
    save_file(tensors, path, {"cdajax_format": "1", "crc32": f"{total:08x}"})


def resume(name, tmp_path, draws=MORE, versions=INSTALLED):
    (model, keywords), folder = CHECKPOINTS[name], unpack("checkpoints", name, tmp_path)
    if (folder / "warmup.safetensors").exists():
        stamp(folder, versions)
    result = cdajax.sample(cases.model(model), draws=draws, checkpoint=folder, progress=False, **keywords)
    assert_holds(contents(cdajax.read_checkpoint(folder)), without_problems(contents(result)))
    return result


QUICK = ("regression-partial", "regression-tuning", "regression-warmup", "regression-float32")
QUICK += ("mixed-partial", "mixed-tuning", "mixed-warmup")


@pytest.mark.parametrize("name", quick(CHECKPOINTS, *QUICK))
def test_a_checkpoint_resumes_with_no_draw_lost(name, tmp_path):
    stored = expected(f"checkpoint-{name}") if name in WITH_DRAWS else None
    assert_goes_on(CHECKPOINTS[name][0], resume(name, tmp_path), stored)


@pytest.mark.parametrize("name", quick(BOTH, "regression"))
def test_a_checkpoint_resumes_after_an_upgrade_of_jax(name, tmp_path):
    result = resume(f"{name}-finished", tmp_path, versions=INSTALLED | {"jax_version": "0.0.0"})
    assert_goes_on(name, result, expected(f"checkpoint-{name}-finished"))


@pytest.mark.long
def test_the_moments_of_variables_left_out_still_count_the_stored_steps(tmp_path):
    mean, sd = np.array(expected("checkpoint-mixed-keep")["posterior_moments"]["variables"]["u_site"]["values"])
    new_mean, new_sd = resume("mixed-keep", tmp_path, DRAWS + 1).posterior_moments["u_site"].values
    # The last step is 1/41 of the total, and its mean over 4 chains lies within 2.25 sd: that is 4.5 standard errors.
    assert 0 < np.abs((new_mean - mean) / sd).max() < 2.25 / (DRAWS + 1)
    np.testing.assert_allclose(new_sd, sd, rtol=0.1)


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", BOTH)
def test_what_the_command_wrote_opens_whole_and_predicts_the_same(name, tmp_path):
    folder, stored = unpack("commands", name, tmp_path), expected(f"command-{name}")
    assert_same_fit(name, *cdajax.load(folder), stored)
    assert_holds(contents(arviz.from_netcdf(folder / "posterior.nc")), stored["contents"])
    assert_holds(contents(cdajax.read_checkpoint(folder)), without_problems(stored["contents"]))
    command("predict", folder, STORED / "new.csv", "--out", tmp_path / "predicted.csv", "--id=site", "--draws=3")
    assert_same_csv(tmp_path / "predicted.csv", folder / "predicted.csv")


def assert_same_csv(path, stored):
    found, stored = pd.read_csv(path), pd.read_csv(stored)
    pd.testing.assert_frame_equal(found[stored.columns], stored, rtol=1e-5)


@pytest.mark.parametrize("name", quick(BOTH, "regression"))
def test_the_command_goes_on_in_its_folder(name, tmp_path):
    folder = unpack("commands", name, tmp_path)
    fit = "fit", STORED / "rows.csv", *cases.COMMANDS[name], "--out", folder
    summary = (folder / "summary.csv").rename(tmp_path / "summary.csv")
    command(*fit, "--draws", DRAWS)
    assert_same_csv(folder / "summary.csv", summary)
    command(*fit, "--draws", MORE)
    assert_goes_on(name, cdajax.load(folder)[1], expected(f"command-{name}")["contents"])


def cells_as_if_made_here(name, tmp_path, versions=INSTALLED):
    """A cell is reused only with the same versions and devices, so name each as the release would have done here."""

    def stem(cell):
        context = {key: cell[key] for key in ("format", "devices", "model", *INSTALLED)}
        return hashlib.sha256(repr(json.dumps([context, cell["settings"]], sort_keys=True)).encode()).hexdigest()[:32]

    folder = unpack("cells", name, tmp_path)
    for path in list(folder.glob("*.json")):
        cell = json.loads(path.read_text("utf-8"))
        assert path.stem == stem(cell)
        cell |= versions | {"devices": [device.device_kind for device in jax.devices()]}
        path.unlink()
        (folder / f"{stem(cell)}.json").write_text(json.dumps(cell), "utf-8")
        path.with_suffix("").rename(folder / stem(cell))
    return folder


def compare(name, folder, seeds):
    keywords = {"draws": DRAWS, "reference": "auto", "save_draws": True, "progress": False}
    return cdajax.compare(cases.model(name), ["auto"], seeds=seeds, folder=folder, **keywords)


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", BOTH)
def test_cells_are_reused_with_their_draws(name, tmp_path):
    table, stored = compare(name, cells_as_if_made_here(name, tmp_path), [0, 1]), expected(f"cells-{name}")
    assert table["reused"].tolist() == [True, True]
    assert_holds(cases.columns(table), stored["table"])
    for seed, path in enumerate(table["draws_file"]):
        assert_same_fit(name, *cdajax.load(path), stored[str(seed)])


def test_a_comparison_goes_on_from_its_cells(tmp_path):
    table = compare("regression", cells_as_if_made_here("regression", tmp_path), [0, 1, 2])
    assert table["reused"].tolist() == [True, True, False]
    assert table["status"].tolist() == ["ok"] * 3


def test_cells_of_other_versions_are_neither_reused_nor_touched(tmp_path):
    folder = cells_as_if_made_here("regression", tmp_path, INSTALLED | {"jax_version": "0.0.0"})
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert compare("regression", folder, [0])[["status", "reused"]].values.tolist() == [["ok", False]]
    assert len(before) == 4 and all(path.read_bytes() == content for path, content in before.items())
