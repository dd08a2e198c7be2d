import numpy as np
import pytest

import cdajax
from experiments import cobrowsing
from tests.checks import Z_LIMIT, ess
from tests.mixed_cases import as_matrix


def test_the_simulators_have_the_printed_moments():
    rates, traffic = cobrowsing.simulate_rates(), cobrowsing.simulate_traffic()
    assert len(rates.y) == 59_792 and traffic.X.shape == (59_792, 95)
    assert (rates.log_odds.mean(), np.mean(rates.log_odds**2)) == pytest.approx((-12.05, 153.04), rel=0.01)
    assert (traffic.coefficients.mean(), np.mean(traffic.coefficients**2)) == pytest.approx((-0.041, 0.231))
    assert (traffic.effects.mean(), np.mean(traffic.effects**2)) == pytest.approx((-1.292, 3.608), rel=0.02)


@pytest.mark.parametrize("sites", [3000, cobrowsing.NUM_SITES])
@pytest.mark.parametrize("study", ["rates", "traffic"])
@pytest.mark.long
def test_fits_recover_the_truth_and_mix(study, sites):
    if study == "rates":
        data = cobrowsing.simulate_rates(sites)
        model, truth = cobrowsing.rates_model(data), [data.mean, data.variance**0.5]
    else:
        data = cobrowsing.simulate_traffic(sites, min(sites // 300, cobrowsing.NUM_CLIENTS))
        model, truth = cobrowsing.traffic_model(data), [data.mean, *data.coefficients, data.variance**0.5]
    result = cdajax.sample(model, keep=["beta", "sd_site"], progress=False)
    draws = as_matrix(result.posterior, ["beta", "sd_site"])
    assert (np.abs(draws.mean(axis=(0, 1)) - truth) < Z_LIMIT * draws.std(axis=(0, 1))).all()
    assert min(ess(draws, "bulk").min(), ess(draws, "tail").min()) > 600
    assert result.sample_stats["level_acceptance_rate"].mean() > 0.9
