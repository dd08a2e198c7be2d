import jax
import numpy as np
import pytest
from scipy import stats

from cdajax.calibration import curvature
from cdajax.calibration.envelope import build_envelope
from cdajax.models import Unknowns
from tests.mixed_cases import KINDS, rare_crossed


@pytest.mark.parametrize("kind, tail", [*((kind, 0) for kind in KINDS), ("logit", 2)])
def test_no_light_row_exceeds_the_bound_of_its_stratum(kind, tail, monkeypatch):
    monkeypatch.setattr(curvature, "_tail_length", lambda rows, entries: tail)
    model, rng = rare_crossed(kind), np.random.default_rng(1)
    fit, rows = model.approximation, model.rows
    envelope = build_envelope(model, fit, curvature.measure_curvature(model, fit))
    stratum = np.zeros(len(rows.y), int)
    stratum[envelope.tickets] = np.repeat(np.arange(len(envelope.strata)), np.diff(envelope.edges))
    is_light, closest = envelope.ticket_counts > 0, 0.0
    assert np.array_equal(np.flatnonzero(~is_light), envelope.heavy) and not rows.y[is_light].any()
    assert np.array_equal(np.bincount(envelope.tickets, minlength=len(rows.y)), envelope.ticket_counts)

    largest = jax.jit(envelope.largest_ratios)
    for _ in range(200):  # some parts move far while the others stay, so that each part's bound is nearly attained
        widths = rng.choice([0, 0.3, 1.5], 4) / (3 if kind == "probit" else 1)
        theta = fit.theta + widths[0] * rng.normal(size=len(fit.theta))
        effects = tuple(mean + w * rng.normal(size=len(mean)) for mean, w in zip(fit.means, widths[1:], strict=True))
        eta = rows.predictor(theta[:2], effects)
        losses = -model.family.log_probability(eta, 0 * rows.y, rows.size, *theta[2:])
        bounds = np.asarray(largest(Unknowns(theta, fit.log_sds, effects)))[stratum]
        closest = max(closest, (losses[is_light] / (envelope.worth * envelope.ticket_counts * bounds)[is_light]).max())
    assert 0.5 < closest <= 1

    total = envelope.worth * len(envelope.tickets)
    assert stats.poisson.sf(envelope.capacity, total) < 1e-15
    assert envelope.capacity - envelope.chances.sum() == pytest.approx(total, abs=1e-8)
