import numpy as np

from cdajax.calibration.tickets import issue_tickets


def test_tickets_follow_demand_across_blocks():
    demand = np.random.default_rng(0).exponential(size=150_000).astype(np.float32)
    is_light = demand < 8
    tickets, counts, worth = issue_tickets(demand, is_light, 2**20)
    assert len(tickets) == 2**20 and np.array_equal(np.bincount(tickets, minlength=len(demand)), counts)
    assert np.array_equal(counts > 0, is_light)
    shares = demand[is_light] * ((2**20 - len(demand)) / demand[is_light].sum())
    assert np.abs(counts[is_light] - shares - 1).max() < 1.01
    assert (worth * counts >= demand)[is_light].all()
