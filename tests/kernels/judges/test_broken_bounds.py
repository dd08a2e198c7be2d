"""A bound that fails while sampling is counted, and the fit says so."""

from dataclasses import replace

import numpy as np
import pytest

import cdajax
from cdajax.adaptation import coefficients as adaptation
from cdajax.sampling.record import Record
from tests.datasets import three_events


def run(**keywords):
    model = cdajax.from_arrays(*three_events(), prior=cdajax.Flat())
    return cdajax.sample(model, sampler="cda", options={"radius": 4.0, "trajectory": False}, progress=False, **keywords)


def test_sound_bounds_never_break():
    assert not run(draws=20_000).sample_stats["broken_bounds"].any()


def test_broken_bounds_are_counted_between_thinned_draws_too_and_warned_of(monkeypatch):
    right = adaptation.build_thinning

    def too_tight(*arguments):
        tables = right(*arguments)
        return replace(tables, bounds=tables.bounds / 30, least_rate=tables.least_rate / 30)

    monkeypatch.setattr(adaptation, "build_thinning", too_tight)
    counts = []
    for thin in (1, 4):
        with pytest.warns(cdajax.FitWarning) as caught:
            counts.append(run(draws=4000 // thin, thin=thin).sample_stats["broken_bounds"].values)
        assert any(f"broken {counts[-1].sum():,} times, so the draws are not exact" in str(w.message) for w in caught)
    np.testing.assert_array_equal(counts[0].reshape(4, -1, 4).sum(axis=2), counts[1])


def test_a_run_that_began_without_the_count_keeps_it_from_then_on():
    record, ones = Record(4), np.ones((1, 2), np.int32)
    record.append({"stats": {"acceptance_rate": ones}})
    record.append({"stats": {"acceptance_rate": ones, "broken_bounds": ones, "mode": ones}})
    assert {name: values.tolist() for name, values in record.arrays["stats"].items()} == {
        "acceptance_rate": [[1, 1, 1, 1]],
        "broken_bounds": [[0, 0, 1, 1]],
    }
