import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cdajax
from cdajax.kernels import lanes
from cdajax.sampling import devices, driver, memory
from cdajax.sampling.diagnostics import find_problems
from cdajax.sampling.result import import_arviz
from tests.checks import Z_LIMIT, errors_between
from tests.datasets import draws_of


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=20_000), "b": rng.normal(size=20_000)})
    return frame.assign(y=rng.random(20_000) < 1 / (1 + np.exp(6 - frame.a)))


@pytest.fixture(scope="module")
def model(frame):
    return cdajax.from_formula("y ~ a + b", frame)


@pytest.mark.end_to_end
@pytest.mark.filterwarnings("error::cdajax.FitWarning")
def test_the_result_is_what_arviz_expects(model, capsys):
    result = cdajax.sample(model, seed=3)
    beta, about = result.posterior["beta"], result.posterior.attrs
    assert beta.dims == ("chain", "draw", "coefficient") and beta.shape == (4, 1000, 3) and beta.dtype == np.float64
    assert list(beta.coefficient.values) == ["Intercept", "a", "b"]
    assert result.sample_stats["acceptance_rate"].shape == (4, 1000)
    assert (about["sampler"], about["seed"], about["approximate"], about["problems"]) == ("cda", 3, 0, "")
    assert "pilot" in about["sampler_reason"] and about["arviz_version"] == import_arviz().__version__
    assert list(import_arviz().summary(result).index) == ["beta[Intercept]", "beta[a]", "beta[b]"]
    output = capsys.readouterr()
    assert output.out == "" and "sampling 1000/1000" in output.err


def test_draws_depend_on_the_seed_and_not_on_how_the_run_is_cut(model, monkeypatch, capsys):
    first, other = (draws_of(cdajax.sample(model, seed=seed, progress=False)) for seed in (1, 2))
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 1e-3)
    longer = draws_of(cdajax.sample(model, seed=1, draws=1500, progress=False))
    np.testing.assert_array_equal(longer[:, :1000], first)
    assert not np.isin(other, first).any() and len(np.unique(first[:, 0, 0])) == 4
    thinned = draws_of(cdajax.sample(model, seed=1, draws=500, thin=3, progress=False))
    np.testing.assert_array_equal(thinned, longer[:, 2::3])
    assert capsys.readouterr().err == ""


@pytest.mark.end_to_end
@pytest.mark.long
def test_nuts_agrees(model):
    ours, nuts = (cdajax.sample(model, sampler=name, progress=False) for name in ("cda", "nuts"))
    assert nuts.posterior.attrs["sampler"] == "nuts" and not nuts.sample_stats["diverging"].any()
    assert errors_between(draws_of(ours), draws_of(nuts)).max() < Z_LIMIT


def test_wild_units_fit_as_well_as_standard_ones(frame, model):
    wild = cdajax.from_formula("y ~ a + b", frame.assign(a=frame.a * 1e-6, b=frame.b * 1e9 + 1e13))
    standard, scaled = (draws_of(cdajax.sample(each, progress=False)) for each in (model, wild))
    scaled[..., 0] += 1e13 * scaled[..., 2]
    np.testing.assert_allclose(scaled * [1, 1e-6, 1e9], standard, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*trajectories diverged")
@pytest.mark.parametrize(
    "formula",
    ["I(y * 0) ~ a + b", "I(a > 2) ~ a + b", "y ~ a + I(2 * a)"],
    ids=["no events", "separation", "collinear"],
)
def test_what_a_flat_prior_refuses_fits_under_the_default(frame, formula):
    model = cdajax.from_formula(formula, frame[:3000])
    ours, nuts = (cdajax.sample(model, sampler=name, draws=2500, progress=False) for name in ("cda", "nuts"))
    assert ours.posterior.attrs["problems"] == ""
    assert errors_between(draws_of(ours), draws_of(nuts)).max() < Z_LIMIT


def test_a_short_run_warns(model):
    with pytest.warns(cdajax.FitWarning) as caught:
        result = cdajax.sample(model, draws=20, progress=False)
    assert any("effective draws" in str(warning.message) for warning in caught)
    assert "Ask for more draws" in result.posterior.attrs["problems"]


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "spoil, acceptance, message",
    [
        (lambda x: x + np.arange(4)[:, None], 0.9, "chains disagree: R-hat is .* for `b`"),
        (lambda x: np.where(np.arange(4)[:, None] == 0, 0.0, x), 0.9, "1 of 4 chains never moved"),
        (lambda x: x * 0, 0.0, "only 0 effective draws"),
        (lambda x: x.cumsum(axis=1)[:1], 0.9, "chains disagree"),
        (lambda x: x, 0.05, "Only 5.0% of proposals"),
        (lambda x: x * np.inf, 0.9, "not finite"),
        (lambda x: x[:, :2], 0.9, "cannot be checked"),
    ],
)
def test_problems_are_put_in_words(spoil, acceptance, message):
    def problems(draws, acceptance):
        posterior = xr.Dataset({"beta": (("chain", "draw", "coefficient"), draws[..., None])}, {"coefficient": ["b"]})
        return find_problems(posterior, {"acceptance_rate": np.array([acceptance])}, "cda")

    healthy = np.random.default_rng(0).normal(size=(4, 1000))
    assert problems(healthy, 0.9) == []
    assert pd.Series(problems(spoil(healthy), acceptance)).str.contains(message).any()


@pytest.mark.long
def test_variables_left_out_keep_their_running_moments(monkeypatch):
    model = cdajax.from_arrays(np.ones((8, 1)), [0, 3, 0, 9, 1, 0, 0, 5], family="negative_binomial")
    monkeypatch.setattr("cdajax.kernels.chains._LONGEST_STRETCH", 70)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdajax.FitWarning)
        whole = cdajax.sample(model, sampler="cda", draws=600, progress=False)
        part = cdajax.sample(model, sampler="cda", draws=300, thin=2, keep="dispersion", progress=False)
    assert list(part.posterior.data_vars) == ["dispersion"]
    np.testing.assert_allclose(part.posterior["dispersion"], whole.posterior["dispersion"][:, 1::2])
    beta = whole.posterior["beta"].values
    np.testing.assert_allclose(
        part.posterior_moments["beta"].sel(statistic=["mean", "sd"]), [[beta.mean()], [beta.std(ddof=1)]]
    )


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"chains": 0}, "`chains` is 0"),
        ({"draws": 1e3}, "`draws` is 1000.0, but it must be an integer"),
        ({"warmup": -1}, "`warmup` is -1"),
        ({"seed": None}, "`seed` is None"),
        ({"sampler": "NUTS"}, "Did you mean 'nuts'"),
        ({"sampler": "px_da"}, "'auto'.*'da'"),
        ({"dtype": "float16"}, "'float64', 'float32'"),
        ({"superchains": 3}, "4 chains do not divide into 3"),
        ({"devices": 99}, "`devices` is 99"),
        ({"row_shards": 99}, "must divide the 1 devices"),
        ({"checkpoint": True}, "path of a folder"),
        ({"keep": ["bta"]}, "Did you mean 'beta'"),
        ({"options": {"size": 8}}, "name a sampler"),
        ({"sampler": "cda", "options": {"sweeps": 2}}, "Did you mean 'num_sweeps'"),
    ],
)
def test_bad_arguments(model, keywords, message):
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.sample(model, progress=False, **keywords)


@pytest.mark.end_to_end
def test_a_fresh_process_gets_float64_and_keeps_its_settings():
    program = """
import jax
before = dict(jax.config.values)
import cdajax
model = cdajax.from_arrays([[1.0]], [30], family="poisson")
density = jax.jit(model.logdensity_fn)
assert density({"beta": jax.numpy.zeros(1)}).dtype == "float32"
assert cdajax.sample(model, progress=False).posterior["beta"].dtype == "float64"
assert {name: jax.config.values[name] for name in before} == before
assert model.initial_position()["beta"].dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_the_chains_of_a_superchain_start_together(model, monkeypatch):
    seen, start = [], devices.Layout.start
    monkeypatch.setattr(devices.Layout, "start", lambda *given: seen.append(given[2]["beta"]) or start(*given))
    cdajax.sample(model, superchains=2, draws=5, progress=False)
    assert np.unique(seen[0], axis=0, return_inverse=True)[1].tolist() in ([0, 0, 1, 1], [1, 1, 0, 0])


def test_a_model_too_large_to_set_up_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 4e6)
    X = np.random.default_rng(0).normal(size=(5000, 40))
    model = cdajax.from_arrays(X, np.arange(5000) % 2, groups=np.arange(5000))
    with pytest.raises(cdajax.InputError, match="most of it for its 5,000 levels by 40 coefficients.*fewer fixed"):
        cdajax.sample(model, keep="beta")
    assert "approximation" not in vars(model)


def test_other_data_of_the_same_shape_compile_nothing(frame, model, caplog):
    cdajax.sample(model, progress=False)
    with jax.log_compiles():
        other = cdajax.from_formula("y ~ a + b", frame.assign(a=frame.a[::-1].to_numpy(), b=frame.a))
        cdajax.sample(other, seed=1, draws=700, progress=False)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("count", [1, 4])
def test_the_number_of_cores_changes_no_draw(model, monkeypatch, count):
    usual = cdajax.sample(model, sampler="cda", progress=False)
    monkeypatch.setattr(lanes, "count_lanes", lambda chains: count)
    other = cdajax.sample(model, sampler="cda", progress=False)
    np.testing.assert_allclose(draws_of(other), draws_of(usual), atol=1e-9)
