"""Warm-up on the benchmark's real data sets, checked against NUTS."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import cdajax
from cdajax.adaptation import warmup as auto
from experiments.cases import build_model
from tests.checks import Z_LIMIT, errors_between, ess
from tests.datasets import draws_of, flights_model

CASES = tomllib.loads((Path(__file__).parents[2] / "configs" / "benchmark.toml").read_text())["cases"]
LONG = [
    "flights_5h_carrier",
    "cow_dyads",
    "flights_probit",
    "flights_cloglog",
    "flights_poisson",
    "caravan",
    "datacar",
    "fremtpl2freq",
]


def assert_agrees_with_nuts(model, nuts_draws, draws=5000):
    ours = cdajax.sample(model, sampler="cda", draws=draws, progress=False)
    nuts = cdajax.sample(model, sampler="nuts", draws=nuts_draws, warmup=200, progress=False)
    assert ess(draws_of(ours), "bulk").min() > 4000
    assert errors_between(draws_of(ours), draws_of(nuts)).max() < Z_LIMIT
    return ours


@pytest.mark.long
def test_flights_read_a_few_rows():
    ours = assert_agrees_with_nuts(flights_model(), 2000)
    assert ours.sample_stats["rows_read"].mean() < 200
    assert "gibbs_acceptance_rate" not in ours.sample_stats


@pytest.mark.long
def test_mammography(data_dir):
    assert_agrees_with_nuts(build_model(CASES["mammography"]["model"]), 2000)


@pytest.mark.long
def test_shuttle_gets_a_trajectory(data_dir):
    ours = assert_agrees_with_nuts(build_model(CASES["shuttle"]["model"]), 500)
    assert ours.sample_stats["gibbs_acceptance_rate"].mean() < 0.6 < ours.sample_stats["acceptance_rate"].mean()


@pytest.mark.long
@pytest.mark.parametrize("name", LONG)
def test_the_other_sets(data_dir, name):
    draws = 12_000 if name == "caravan" else 5000  # its worst coefficient gets an effective draw in eight steps
    assert_agrees_with_nuts(build_model(CASES[name]["model"]), 200 if name == "fremtpl2freq" else 600, draws)


@pytest.mark.long
def test_auto_falls_back_on_nuts_and_says_why(monkeypatch):
    monkeypatch.setattr(auto, "cda_cost", lambda sampler, pilot: 1e9)
    result = cdajax.sample(cdajax.from_arrays(np.ones((1, 1)), [30], family="poisson"), progress=False)
    assert result.posterior.attrs["sampler"] == "nuts" and "n_steps" in result.sample_stats
    assert "an effective NUTS draw cost" in result.posterior.attrs["sampler_reason"]
