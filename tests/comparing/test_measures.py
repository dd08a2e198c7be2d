"""What is measured, on draws whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from cdajax.comparing.measures import disagreement, measure
from cdajax.comparing.stopwatch import covered

pytestmark = pytest.mark.end_to_end


def autoregressive(correlations, chains=4, draws=4000, seed=0):
    noise = np.random.default_rng(seed).standard_normal((chains, draws + 300, len(correlations)))
    series = [lfilter([np.sqrt(1 - r**2)], [1, -r], noise[:, :, k]) for k, r in enumerate(correlations)]
    return np.dstack(series)[:, 300:]


def measured(beta, superchains=None, **groups):
    variables = {"beta": (("chain", "draw", "coefficient"), beta)}
    variables |= {name: (("chain", "draw", "level"), values) for name, values in groups.items()}
    posterior = xr.Dataset(variables, {"coefficient": list("abc")[: beta.shape[2]]})
    stats = xr.Dataset({"acceptance_rate": (("chain", "draw"), np.ones(beta.shape[:2]))})
    return measure(SimpleNamespace(posterior=posterior, sample_stats=stats), superchains or len(beta))


def test_ess_is_of_the_worst_parameter_and_of_the_median_level():
    found = measured(autoregressive([0, 0.6]), u_g=autoregressive([0, 0.8, 0.97], seed=1))
    assert found["status"] == "ok" and found["parameters"] == 2
    assert found["ess_bulk"] == pytest.approx(16000 * 0.4 / 1.6, rel=0.2)
    assert found["level_ess"] == pytest.approx(16000 * 0.2 / 1.8, rel=0.25)


@pytest.mark.parametrize(("frozen", "ending"), [(slice(None), "moved."), (1, "moved in `b`.")])
def test_one_still_chain_is_stuck_and_has_no_effective_draws(frozen, ending):
    beta = autoregressive([0, 0], draws=200)
    beta[2, :, frozen] = 0.0
    found = measured(beta)
    assert (found["status"], found["reason"]) == ("stuck", f"1 of 4 chains never {ending}")
    assert found["ess_bulk"] == found["ess_tail"] == 0


def test_draws_that_are_too_few_or_not_finite_have_no_ess():
    beta = autoregressive([0], draws=50)
    short = measured(beta[:, :1])
    beta[0, 7] = np.inf
    assert (short["status"], measured(beta)["status"]) == ("ok", "failed")
    assert "ess_bulk" not in short | measured(beta)


def test_nested_r_hat_passes_short_stationary_chains_and_catches_a_remembered_start():
    beta = autoregressive([0, 0.9], chains=1024, draws=8)
    stationary = measured(beta, superchains=8)
    assert stationary["r_hat"] > 1.5 and stationary["nested_r_hat"] < 1.02
    starts = np.linspace(-1, 1, 8)
    beta[:, :, 1] += np.repeat(starts, 128)[:, None]
    assert measured(beta, superchains=8)["nested_r_hat"] == pytest.approx(np.sqrt(1 + starts.var(ddof=1)), abs=0.05)


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_disagreement_is_in_standard_errors_that_allow_for_autocorrelation(unit):
    first, second = (autoregressive([0, 0.6], seed=seed) for seed in (0, 1))
    reference = measured(unit * second)["estimates"]

    def of(draws):
        return disagreement(measured(unit * draws)["estimates"], reference)

    assert of(first)[0] < 4
    assert of(first + [0, 0.5]) == (pytest.approx(0.5 / np.sqrt(2 / 4000), rel=0.2), "mean of b")
    assert of(first * [1.3, 1]) == (pytest.approx(0.3 / np.sqrt((1 + 1.3**2) / 32000), rel=0.2), "sd of a")


def test_nested_spans_count_once():
    assert covered([(2, 3), (0, 5), (4, 6), (10, 11), (1, 2)]) == 7
