import json
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from blackjax.base import SamplingAlgorithm
from matplotlib.figure import Figure
from scipy.special import digamma, polygamma

import cdajax
from cdajax.comparing import cells
from cdajax.comparing.grid import plan_cells
from cdajax.comparing.programs import prepare
from cdajax.comparing.store import Store
from cdajax.sampling.result import import_arviz
from tests.checks import Z_LIMIT, mean_and_error

QUIET = {"draws": 500, "warmup": 20, "progress": False}
EVENTS, TRIALS = np.array([12, 30]), 1000


def two_rates(events=EVENTS, prior=None):
    """Under a flat prior, each coefficient is the logit of a beta variable."""
    return cdajax.from_arrays(np.eye(2), events, family="binomial", trials=[TRIALS] * 2, prior=prior or cdajax.Flat())


class State(NamedTuple):
    position: dict


def by_hand(move):
    """An algorithm whose `init` takes no key and whose info is nothing."""
    return SamplingAlgorithm(lambda position: State(position), lambda key, state: (State(move(key, state)), None))


def broken(model):
    raise RuntimeError("no such luck")


MODEL = two_rates()
MALA = blackjax.mala(MODEL.logdensity_fn, 0.04)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    samplers = {
        "broken": broken,
        "mala": MALA,
        "unsuited": "px_da",
        "frozen": by_hand(lambda key, state: state.position),
        "too wide": lambda model: blackjax.mala(lambda position: model.logdensity_fn(position) / 2, 0.08),
    }
    folder = tmp_path_factory.mktemp("cells")
    return cdajax.compare(MODEL, samplers, seeds=[0, 1], reference="mala", folder=folder, save_draws=True, **QUIET)


def rows(table, label):
    return table[table["label"] == label]


def test_a_failure_is_a_row_that_says_why_and_the_rest_still_run(table):
    assert list(table["status"][::2]) == ["failed", "ok", "failed", "stuck", "ok"]
    assert list(table["seed"]) == [0, 1] * 5
    assert set(rows(table, "broken")["reason"]) == {"RuntimeError: no such luck"}
    assert rows(table, "unsuited")["reason"].str.contains("does not suit").all()


def test_a_chain_that_never_moves_is_stuck(table):
    frozen = rows(table, "frozen")
    assert set(frozen["reason"]) == {"4 of 4 chains never moved."}
    assert (frozen[["ess_bulk", "ess_tail_per_second"]] == 0).all(axis=None)
    assert frozen[["acceptance_rate", "disagreement"]].isna().all(axis=None)


def test_a_supplied_algorithm_samples_the_posterior_and_its_row_describes_its_draws(table):
    row, arviz = rows(table, "mala").iloc[1], import_arviz()
    result = arviz.from_netcdf(row["draws_file"])
    mean, error = mean_and_error(result.posterior["beta"].values)
    assert (np.abs(mean - (digamma(EVENTS) - digamma(TRIALS - EVENTS))) / error).max() < Z_LIMIT
    ess = float(arviz.ess(result)["beta"].min())
    assert row["ess_bulk_per_draw"] == pytest.approx(ess / 2000)
    assert row["ess_bulk_per_second"] == pytest.approx(ess / result.posterior.attrs["sampling_time"])
    assert row["acceptance_rate"] == pytest.approx(float(result.sample_stats["acceptance_rate"].mean()))
    assert row["compile_seconds"] + row["warmup_seconds"] == pytest.approx(
        result.posterior.attrs["warmup_time"], abs=0.1
    )
    assert rows(table, "mala").iloc[0]["compile_seconds"] > 0


def test_a_wrong_target_disagrees_with_the_reference(table):
    own = sorted(rows(table, "mala")["disagreement"])
    assert own[0] == 0 < own[1] < Z_LIMIT < rows(table, "too wide")["disagreement"].min()
    assert rows(table, "too wide")["disagreement_in"].str.startswith("sd of").all()


def test_a_result_can_be_the_reference(table):
    reference = import_arviz().from_netcdf(rows(table, "too wide").iloc[0]["draws_file"])
    assert cdajax.compare(MODEL, MALA, reference=reference, **QUIET)["disagreement"][0] > Z_LIMIT
    stuck = import_arviz().from_netcdf(rows(table, "frozen").iloc[0]["draws_file"])
    with pytest.raises(cdajax.InputError, match="never moved"):
        cdajax.compare(MODEL, MALA, reference=stuck)
    with pytest.raises(cdajax.InputError, match="other coefficients"):
        cdajax.compare(cdajax.from_arrays(np.ones((2, 1)), [0, 1]), MALA, reference=reference)
    with pytest.warns(cdajax.FitWarning, match="no usable run"):
        cdajax.compare(MODEL, [broken], reference="broken", **QUIET)


def test_an_interrupted_grid_goes_on_from_its_finished_cells(table, tmp_path, monkeypatch):
    seeds_run = []

    def sample(model, **keywords):
        seeds_run.append(keywords["seed"])
        result = cdajax.sample(model, **keywords)
        if seeds_run == [0, 1]:
            result.posterior.attrs["interrupted"] = 1
        return result

    def run(**keywords):
        return cdajax.compare(
            MODEL, {"mala": MALA}, seeds=[0, 1], reference="mala", folder=tmp_path, **QUIET | keywords
        )

    monkeypatch.setattr(cells, "sample", sample)
    with pytest.raises(KeyboardInterrupt):
        run()
    resumed = run()
    assert seeds_run == [0, 1, 1] and list(resumed["reused"]) == [True, False]
    same = ["ess_bulk", "ess_tail", "r_hat", "nested_r_hat", "disagreement"]
    np.testing.assert_array_equal(resumed[same], rows(table, "mala")[same])
    pd.testing.assert_frame_equal(run(), resumed.assign(reused=True))

    cut, edited = tmp_path.glob("*.json")
    cut.write_text(cut.read_text()[:100])
    edited.write_text(edited.read_text().replace('"ess_bulk": ', '"ess_bulk": 9'))
    assert not run()["reused"].any()
    assert not run(save_draws=True)["reused"].any()
    assert not run(warmup=21)["reused"].any()


def test_another_model_or_setting_is_never_answered_from_a_cell(tmp_path):
    settings = {"options": {"r": np.ones(5000)}}
    Store(tmp_path, MODEL).save(settings, {"ess_bulk": 7.0}, None)
    assert json.loads(next(tmp_path.iterdir()).read_text())["format"] == 1
    assert Store(tmp_path, two_rates()).load(settings, False) == {"ess_bulk": 7.0}
    for other in (two_rates([12, 31]), two_rates(prior=cdajax.Normal(0, 5))):
        assert Store(tmp_path, other).load(settings, False) is None
    settings["options"]["r"][2500] = 2
    assert Store(tmp_path, MODEL).load(settings, False) is None


def test_a_cell_that_cannot_be_stored_keeps_its_row(tmp_path):
    store = Store(tmp_path / "gone", MODEL)
    store.folder.rmdir()
    with pytest.warns(UserWarning, match="could not be stored"):
        assert store.save({}, {"ess_bulk": 7.0}, None) == {"ess_bulk": 7.0}


@pytest.mark.end_to_end
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_an_algorithm_is_known_by_its_operations_and_every_constant(wrap):
    def identity(scale=1.0, entry=0.0, operation=jnp.add):
        shifts = np.zeros(5000)
        shifts[2500] = entry
        move = wrap(lambda key, state: {"beta": operation(scale * state.position["beta"], jnp.sin(shifts).sum())})
        return prepare(by_hand(move), MODEL, None).identity

    assert identity() == identity()
    assert len({identity(), identity(scale=1 + 1e-12), identity(entry=1), identity(operation=jnp.subtract)}) == 4


def test_an_algorithm_built_without_64_bits_runs_in_float32():
    narrow = by_hand(lambda key, state: {"beta": jax.random.normal(key, (2,), jnp.float32)})
    assert [prepare(entry, MODEL, None).dtype for entry in (MALA, narrow)] == ["float64", "float32"]
    assert list(cdajax.compare(MODEL, narrow, **QUIET).loc[0, ["status", "dtype"]]) == ["ok", "float32"]


@pytest.mark.end_to_end
def test_a_model_goes_from_a_users_float32_program_to_a_comparison_and_back():
    model = two_rates()
    algorithm = blackjax.mala(model.logdensity_fn, 0.04)
    with jax.enable_x64(False):
        position, logdensity = model.initial_position(), jax.jit(model.logdensity_fn)
        before = logdensity(position)
        assert list(cdajax.compare(model, algorithm, **QUIET).loc[0, ["status", "dtype"]]) == ["ok", "float64"]
        assert jax.jit(type(model).logdensity_fn)(model, position) == pytest.approx(before)


def test_entries_override_the_shared_keywords_and_get_distinct_labels():
    entries = ["cda", {"sampler": "cda", "chains": 4096, "seed": 7, "draws": 9}, MALA, broken]
    planned = plan_cells(MODEL, entries, np.array([4, 34]), 3, 100, None)
    keys = ("chains", "superchains", "seed", "draws")
    assert [(cell.label, *map(cell.keywords.get, keys)) for cell in planned[:4]] == [
        ("cda", 4, 4, 3, 100),
        ("cda", 34, 34, 3, 100),
        ("cda_2", 4096, 64, 7, 9),
        ("supplied", 4, 4, 3, 100),
    ]
    assert planned[-1].label == "broken"


@pytest.mark.parametrize(
    ("entry", "keywords", "message"),
    [
        ("nutz", {}, "Did you mean 'nuts'"),
        (3, {}, "no sampler 3"),
        ({"sampler": "cda", "drows": 5}, {}, "'drows'. Did you mean 'draws'"),
        ({"sampler": "cda", "options": {"sweeps": 2}}, {}, "Did you mean 'num_sweeps'"),
        ({"sampler": "cda", "options": {"num_sweeps": "two"}}, {}, "`num_sweeps` is 'two'"),
        ({"sampler": "nuts", "options": {"dense_mass": "no"}}, {}, "True or False"),
        ({"sampler": "scaled_da", "options": {"alfa": 2}}, {}, "Did you mean 'alpha'"),
        ({"sampler": "metropolis", "options": {"scale": -1}}, {}, "`scale` is -1"),
        ({"sampler": "paper_cda", "options": {"r": "big", "b": 0}}, {}, "`r` is 'big'"),
        ({"sampler": "paper_cda_optimized", "options": {"information": "observd"}}, {}, "Did you mean 'observed'"),
        ({"sampler": MALA, "options": {"step_size": 1}}, {}, "no option 'step_size'"),
        ({"sampler": "cda", "options": 5}, {}, "`options` is 5"),
        ({"sampler": "cda", "keep": ["betas"]}, {}, "Did you mean 'beta'"),
        ({"sampler": "cda", "superchains": 3}, {}, "do not divide"),
        ("cda", {"chains": [4, 0]}, "^`chains` is 0"),
        ("cda", {"chains": []}, "at least one"),
        ("cda", {"seeds": [1, 1]}, "none twice"),
        ("cda", {"draws": 1e3}, "^`draws` is 1000.0"),
        ("cda", {"reference": "cdaa"}, "Did you mean 'cda'"),
        ("cda", {"reference": 5}, "must be a label"),
        ("cda", {"save_draws": True, "folder": None}, "with a `folder`"),
        ("cda", {"folder": __file__}, "Cannot write"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(entry, keywords, message, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "sample", lambda *_, **__: pytest.fail("a cell ran"))
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.compare(MODEL, ["da", entry], **{"folder": tmp_path / "cells"} | keywords)
    assert not list(tmp_path.iterdir())


def test_the_plot_has_the_lower_ess_of_good_runs_and_counts_the_rest(table):
    figure = cdajax.plot_efficiency(table.replace({"label": {"mala": r"_$\oops$"}}), Figure())
    figure.draw_without_rendering()
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend[:4] == ["broken (2 of 2 failed)", r"_$\oops$", "unsuited (2 of 2 failed)", "frozen (2 of 2 stuck)"]
    good = table[table["status"] == "ok"]
    points = [y for line in figure.axes[1].lines if line.get_linestyle() == "None" for y in line.get_ydata()]
    np.testing.assert_allclose(sorted(points), sorted(np.minimum(good["ess_bulk"], good["ess_tail"]) / 2000))
    cdajax.plot_efficiency(rows(table, "broken"), Figure()).draw_without_rendering()
    with pytest.raises(cdajax.InputError, match="no column 'r_hat'"):
        cdajax.plot_efficiency(table.drop(columns="r_hat"))


@pytest.mark.long
def test_blackjax_algorithms_of_every_shape_agree_with_the_exact_posterior(tmp_path):
    jax.clear_caches()  # they hold MODEL in float64
    with jax.enable_x64(False):
        (_, parameters), _ = cdajax.calibration_adaptation(MODEL).run(jax.random.key(0), MODEL.initial_position())
        narrow = {"cda": cdajax.cda(MODEL, **parameters), "nuts": blackjax.nuts(MODEL.logdensity_fn, 0.2, jnp.ones(2))}
    scales = {"beta": jnp.array([0.3, 0.2])}
    samplers = narrow | {
        "init needs a key": blackjax.ghmc(MODEL.logdensity_fn, 0.5, scales, 0.5, 0.1),
        "no acceptance": blackjax.mclmc(MODEL.logdensity_fn, L=0.5, step_size=0.1),
        "in turn": {"sampler": MALA, "options": {"vectorize": False}},
        "narrowed": {"sampler": lambda model: blackjax.mala(model.logdensity_fn, 0.04), "dtype": "float32"},
        "by name": "cda",
    }
    table = cdajax.compare(MODEL, samplers, chains=16, folder=tmp_path, save_draws=True, progress=False)
    assert set(table["status"]) == {"ok"}, list(table["reason"])
    mean, variance = digamma(EVENTS) - digamma(TRIALS - EVENTS), polygamma(1, EVENTS) + polygamma(1, TRIALS - EVENTS)
    for row in table.itertuples():
        scores = (import_arviz().from_netcdf(row.draws_file).posterior["beta"].values - mean) / np.sqrt(variance)
        estimate, error = mean_and_error(np.dstack([scores, scores**2 - 1]))
        assert (np.abs(estimate) / error).max() < Z_LIMIT, row.label


@pytest.mark.long
def test_a_mixed_model_has_a_level_ess_and_takes_a_supplied_algorithm():
    rng, groups = np.random.default_rng(0), np.arange(12)
    frame = {"g": groups, "y": rng.poisson(np.exp(3 + 0.5 * rng.standard_normal(12)))}
    model = cdajax.from_formula("y ~ 1 + (1|g)", frame, family="poisson")
    samplers = {"cda": "cda", "nuts": blackjax.nuts(model.logdensity_fn, 0.05, jnp.ones(14))}
    samplers["lean"] = {"sampler": "cda", "keep": ["beta", "sd_g"], "seed": 1}
    table = cdajax.compare(model, samplers, reference="cda", progress=False)
    assert list(table["parameters"]) == [2, 2, 2] and list(table["level_ess"] > 100) == [True, True, False]
    assert (table["disagreement"] < Z_LIMIT).all()
