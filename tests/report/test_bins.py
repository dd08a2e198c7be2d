import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cdajax
from cdajax.report import bins as binned
from cdajax.report.bins import bin_events
from tests.report.made_up import result_of, scattered

MEANS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)), "log": np.exp}
BETA = np.array([-2.0, 0.6])


def simulate(family, link, count, rng):
    """Return a model with a random intercept and a random slope, its true parameters, and each row's mean."""
    x, offset, g = rng.normal(3, 1, count) - 2, rng.normal(0, 0.2, count), rng.integers(0, 30, count)
    truth = {"beta": BETA, "sd_g": 0.5, "sd_s": 0.2, "u_g": rng.normal(0, 0.5, 30), "u_s": rng.normal(0, 0.2, 30)}
    mean = MEANS[link](BETA[0] + BETA[1] * x + offset + truth["u_g"][g] + x * truth["u_s"][g])
    trials = rng.integers(1, 9, count) if family == "binomial" else None
    if family == "negative_binomial":
        truth["dispersion"], y = 0.5, rng.negative_binomial(0.5, 0.5 / (0.5 + mean))
    else:
        y = rng.poisson(mean) if family == "poisson" else rng.binomial(1 if trials is None else trials, mean)
    X, groups = np.column_stack([np.ones(count), x]), {"g": g, "s": (g, x)}
    model = cdajax.from_arrays(X, y, family=family, link=link, trials=trials, offset=offset, groups=groups)
    order = np.argsort(X @ BETA + offset)
    return model, truth, y[order], mean[order], np.ones(count) if trials is None else trials[order]


@pytest.mark.parametrize(
    "family, link",
    [
        ("bernoulli", "probit"),
        ("binomial", "logit"),
        ("binomial", "cloglog"),
        ("poisson", "log"),
        ("negative_binomial", "log"),
    ],
)
def test_bins_agree_with_outcomes_drawn_row_by_row(family, link):
    rng = np.random.default_rng(0)
    model, truth, y, mean, trials = simulate(family, link, 1500, rng)
    table = bin_events(
        model, result_of(model, {name: scattered(value, 0, 1, 3) for name, value in truth.items()})
    ).table
    starts = np.searchsorted(np.cumsum(trials), np.cumsum(table["size"]) - table["size"], "right")
    assert_allclose(table["observed"], np.add.reduceat(y, starts))
    assert_allclose(table["predicted"], np.add.reduceat(trials * mean, starts))
    assert len(table) == 10 and not table["is_surprising"].any()
    shape = (1500, len(y))
    if link != "log":
        rows = rng.binomial(trials.astype(int), mean, shape)
    else:
        rows = rng.poisson(mean * (rng.gamma(0.5, 2, shape) if "dispersion" in truth else 1), shape)
    totals = np.add.reduceat(rows, starts, axis=1)
    low, high = np.quantile(totals, [0.025, 0.975], axis=0)
    # Each width has a Monte Carlo error of 3%, and their mean one of 1%.
    assert abs(((table["high"] - table["low"]) / (high - low)).mean() - 1) < 0.05


def test_the_interval_has_the_posterior_spread_in_it():
    model = cdajax.from_arrays([[1.0]], [400], family="poisson")
    rates = stats.gamma(400).ppf((np.arange(200) + 0.5) / 200)
    table = bin_events(model, result_of(model, {"beta": np.log(rates)[None, :, None]})).table
    assert_allclose(table.loc[0, ["low", "high"]].astype(float), stats.nbinom(400, 0.5).ppf([0.025, 0.975]), atol=4)


def test_a_wrong_shape_is_surprising():
    x = np.linspace(-2, 2, 4000)
    y = np.random.default_rng(0).poisson(np.exp(x**2 / 2))
    model = cdajax.from_formula("y ~ x", {"x": x, "y": y}, family="poisson")
    table = bin_events(model, result_of(model, {"beta": scattered([np.log(y.mean()), 0.01], 0.005)})).table
    assert table["is_surprising"].sum() >= 6


def test_an_effect_for_every_row_does_not_make_a_sound_model_look_wrong():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    mean = np.exp(-2.5 + x)
    y = rng.poisson(mean * rng.gamma(1, 1, 5000))
    model = cdajax.from_formula("y ~ x + (1|row)", {"x": x, "y": y, "row": np.arange(5000)}, family="poisson")
    effects = np.log(rng.gamma(1 + y, 1 / (1 + mean), (1, 200, 5000)))  # their exact posterior
    draws = {"beta": scattered([-2.5, 1], 0, 1, 200), "sd_row": scattered(1, 0, 1, 200), "u_row": effects}
    whole, rough = (bin_events(model, result_of(model, draws, left_out)) for left_out in ([], ["u_row"]))
    assert len(whole.table) == 10 and not whole.table["is_surprising"].any()
    assert rough.is_rough and not whole.is_rough
    assert_allclose(rough.table["predicted"].sum(), y.sum(), rtol=0.4)


def test_a_sample_of_the_rows_stands_for_all(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400_000)
    model = cdajax.from_arrays(np.column_stack([np.ones(len(x)), x]), rng.random(len(x)) < special.expit(x - 7))
    beta = scattered([-7, 1], 0.1, 1, 200)
    monkeypatch.setattr(binned, "_MOST_ROWS", 2000)
    tracemalloc.start()
    found = bin_events(model, result_of(model, {"beta": beta}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.is_sampled and peak < 25e6  # every row under every draw would take 640 MB
    sizes = found.table["size"].to_numpy(int)
    exact = sum(special.expit(a + b * np.sort(x)) for a, b in beta[0, :50]) / 50
    shares = np.add.reduceat(exact, np.cumsum(sizes) - sizes) / found.table["predicted"]
    assert sizes.sum() == len(x) and found.table["observed"].sum() == model.description.num_events
    assert_allclose(shares, 1, atol=0.12)  # four standard errors of the 50 draws, in the steepest bin
    assert found.table["predicted"].std() < 0.1 * found.table["predicted"].mean()
