import numpy as np

from cdajax.models.approximation import variational
from cdajax.models.approximation.samples import sample_size
from tests.mixed_cases import rare_crossed


def test_a_sample_gives_the_approximation_of_all_rows(monkeypatch):
    model = rare_crossed("logit")
    sampled = model.approximation
    assert len(sampled.sample.y) == 5000 and sampled.sample.y.sum() == model.rows.y.sum()
    monkeypatch.setattr(variational, "sample_size", lambda model: None)
    whole = variational.approximate(model)
    assert whole.sample is None
    # With 60 rows for each event, an estimate is off by about an eighth of its standard error.
    assert np.abs(np.linalg.solve(whole.scale, sampled.theta - whole.theta)).max() < 0.5
    assert np.abs((sampled.log_sds - whole.log_sds) / whole.log_sd_errors).max() < 0.5
    errors = (np.concatenate(sampled.means) - np.concatenate(whole.means)) / np.concatenate(whole.variances) ** 0.5
    assert np.sqrt(np.mean(errors**2)) < 0.25


def test_common_events_or_few_rows_are_not_sampled():
    assert sample_size(rare_crossed("logit", rate=0.1)) is None
    assert sample_size(rare_crossed("logit", num_rows=10_000)) is None
