import numpy as np
import pytest

import cdajax
from cdajax.sampling import memory
from cdajax.sampling.record import Record
from cdajax.sampling.stopping import draws_wanted
from tests.checks import ess

MODEL = cdajax.from_arrays([[1, 0], [1, 1]], [120, 300], family="binomial", trials=[1e6, 1e6])


def sample(**keywords):
    return cdajax.sample(MODEL, sampler="cda", progress=False, **keywords).posterior["beta"].values


def test_a_run_goes_past_the_default_draws_and_stops_soon_after_its_goal():
    draws = sample(ess=8000)
    assert 8000 <= min(ess(draws, "bulk").min(), ess(draws, "tail").min()) < 12_000 and draws.shape[1] > 1000
    np.testing.assert_array_equal(draws, sample(draws=draws.shape[1]))
    assert sample(ess=1000).shape[1] < 1000


def test_stated_draws_are_a_limit_even_if_they_equal_the_default():
    with pytest.warns(cdajax.FitWarning, match=r"stopped at 1,000 draws a chain, with [\d,]+ of the 8,000"):
        assert sample(ess=8000, draws=1000).shape[1] == 1000


def test_memory_is_a_limit(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 160_100)
    with pytest.warns(cdajax.FitWarning, match="stopped at 500 draws"):
        sample(ess=8000)


def test_a_checkpoint_goes_on_to_a_higher_goal_and_loses_nothing_to_a_lower(tmp_path):
    sample(ess=1000, checkpoint=tmp_path)
    longer = sample(ess=3000, checkpoint=tmp_path)
    np.testing.assert_array_equal(longer, sample(ess=3000))
    np.testing.assert_array_equal(sample(ess=1000, checkpoint=tmp_path), longer)


def stopping_count(goal, **variables):
    record = Record(20_000, 20_000, {"draws": variables})
    return draws_wanted(record, goal, chains=4)


def test_the_worst_hyperparameter_counts_and_effects_count_only_by_their_disagreement():
    rng = np.random.default_rng(0)
    fast, slow = rng.normal(size=(4, 20_000, 2)), np.repeat(rng.normal(size=(4, 2000)), 10, axis=1)
    alone = stopping_count(2000, beta=fast)
    assert alone < 700 and stopping_count(2000, beta=fast, sd_g=slow) > 4000
    assert stopping_count(2000, beta=fast, u_g=fast + np.arange(4)[:, None, None]) == pytest.approx(3.375 * alone, 0.01)
    assert stopping_count(2000, beta=0 * fast) == 20_000


@pytest.mark.parametrize("goal", [0, -5, 2.5, True, "many"])
def test_a_bad_goal_is_refused(goal):
    with pytest.raises(cdajax.InputError, match="`ess` is .* must be an integer"):
        sample(ess=goal)


def test_a_goal_needs_something_to_measure():
    model = cdajax.from_arrays(np.ones((4, 1)), [0, 1, 1, 0], groups={"g": list("aabb")})
    with pytest.raises(cdajax.InputError, match="Add 'beta'"):
        cdajax.sample(model, ess=1000, keep="u_g")
