import numpy as np

import cdajax
from cdajax.adaptation.survey import build_guide, survey_rows
from cdajax.adaptation.thinning import _issue_tickets


def test_tickets_follow_demand_across_blocks():
    demand = np.random.default_rng(0).exponential(size=150_000).astype(np.float32)
    is_light = demand < 8
    tickets, counts = _issue_tickets(demand, is_light)
    assert len(tickets) == 2**20 and np.array_equal(np.bincount(tickets, minlength=len(demand)), counts)
    assert np.array_equal(counts > 0, is_light)
    shares = demand[is_light] * ((2**20 - len(demand)) / demand[is_light].sum())
    assert np.abs(counts[is_light] - shares - 1).max() < 1.01


def test_a_nearly_normal_posterior_needs_few_rows_to_guide_it():
    rng = np.random.default_rng(0)
    model = cdajax.from_arrays(rng.normal(size=(50_000, 2)), rng.poisson(1, 50_000), family="poisson")
    assert len(build_guide(model, survey_rows(model, *model.approximation[:2])).rows.y) == 128
