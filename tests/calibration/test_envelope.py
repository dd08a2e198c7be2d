import jax
import numpy as np
import pytest
from scipy import stats

import cdajax
from cdajax.adaptation.frames import with_curvatures
from cdajax.calibration import curvature
from cdajax.calibration.envelope import build_envelope
from cdajax.models import Unknowns
from tests.mixed_cases import KINDS, rare_crossed


def with_factors(formula):
    rng, n = np.random.default_rng(0), 40_000
    table = {"x": rng.normal(size=n), "a": rng.integers(20, size=n), "b": rng.geometric(0.12, n).clip(max=30)}
    return cdajax.from_formula(formula, table | {"g": rng.integers(6, size=n), "y": rng.random(n) < 0.005})


@pytest.mark.parametrize(
    "formula, parts",
    [("y ~ x + C(a) + C(b)", 3), ("y ~ 0 + C(b)", 2), ("y ~ C(a) + x + (1|g)", 3), ("y ~ C(a) + C(a + 1) + x", 1)],
)
def test_fixed_factors_are_bounded_level_by_level_unless_they_overlap(formula, parts):
    model = with_factors(formula + " + offset(x / 9)")
    fit = model.approximation if model.groups else with_curvatures(model, model.approximation.theta[None])
    assert len(checked_envelope(model, fit, 0.1).allowances.entries) == parts


@pytest.mark.parametrize("kind, tail", [*((kind, 0) for kind in KINDS), ("logit", 2)])
def test_no_light_row_exceeds_the_bound_of_its_stratum(kind, tail, monkeypatch):
    monkeypatch.setattr(curvature, "_tail_length", lambda rows, entries: tail)
    model = rare_crossed(kind)
    checked_envelope(model, model.approximation, 1 / 3 if kind == "probit" else 1)


def checked_envelope(model, fit, reach):
    rows, width, rng = model.rows, len(model.names), np.random.default_rng(1)
    envelope = build_envelope(model, fit, curvature.measure_curvature(model, fit))
    stratum = np.zeros(len(rows.y), int)
    stratum[envelope.tickets] = np.repeat(np.arange(len(envelope.strata)), np.diff(envelope.edges))
    is_light, closest = envelope.ticket_counts > 0, 0.0
    assert np.array_equal(np.flatnonzero(~is_light), envelope.heavy) and not rows.y[is_light].any()
    assert np.array_equal(np.bincount(envelope.tickets, minlength=len(rows.y)), envelope.ticket_counts)

    largest = jax.jit(envelope.largest_ratios)
    for _ in range(200):  # some parts move far while the others stay, so that each part's bound is nearly attained
        widths, one = reach * rng.choice([0, 0.3, 1.5], 1 + len(fit.means)), np.eye(len(fit.theta))[rng.integers(width)]
        theta = fit.theta + widths[0] * rng.normal(size=len(fit.theta)) + (width > 2) * rng.normal(0, 4) * one
        effects = tuple(mean + w * rng.normal(size=len(mean)) for mean, w in zip(fit.means, widths[1:], strict=True))
        eta = rows.predictor(theta[:width], effects)
        losses = -model.family.log_probability(eta, 0 * rows.y, rows.size, *theta[width:])
        bounds = np.asarray(largest(Unknowns(theta, fit.log_sds, effects)))[stratum]
        closest = max(closest, (losses[is_light] / (envelope.worth * envelope.ticket_counts * bounds)[is_light]).max())
    assert 0.5 < closest <= 1

    total = envelope.worth * len(envelope.tickets)
    assert stats.poisson.sf(envelope.capacity, total) < 1e-15
    assert envelope.capacity - envelope.chances.sum() == pytest.approx(total, abs=1e-8)
    return envelope
