"""The bound on light rows, where a smooth counts the columns in its span as its own."""

import jax
import numpy as np
import pytest

import cdajax
from cdajax.calibration.curvature import SampledCurvature
from cdajax.calibration.envelope import build_envelope
from cdajax.models import Unknowns

long = pytest.mark.long


@pytest.mark.parametrize(
    "terms, folds",
    [
        ("s(x)", 1),
        pytest.param("z + s(x) + s(z, by=a) + (1 + x|g) + ar1(t)", 3, marks=long),
        pytest.param("s(x, by=z) + s(t, cyclic=True) + (0 + a|g) + rw2(t)", 0, marks=long),
    ],
)
def test_no_light_row_exceeds_the_bound_of_its_stratum(terms, folds):
    rng, n = np.random.default_rng(0), 16_000
    table = {"x": rng.normal(size=n), "z": rng.uniform(-1, 2, n), "a": rng.choice(["p", "q"], n)}
    table |= {"g": rng.integers(6, size=n), "t": rng.integers(12, size=n)}
    model = cdajax.from_formula(f"y ~ {terms}", table | {"y": rng.random(n) < 0.003 * np.exp(np.sin(2 * table["x"]))})
    fit, rows = model.approximation, model.rows
    envelope = build_envelope(model, fit, SampledCurvature.of(model, fit))
    assert (0 if envelope.allowances.folds is None else envelope.allowances.folds.any(axis=0).sum()) >= folds
    stratum = np.zeros(len(rows.y), int)
    stratum[envelope.tickets] = np.repeat(np.arange(len(envelope.strata)), np.diff(envelope.edges))
    is_light, closest, largest = envelope.ticket_counts > 0, 0.0, jax.jit(envelope.largest_ratios)
    for _ in range(150):  # some parts move far while the others stay, so that each part's bound is nearly attained
        widths = rng.choice([0, 0, 0.3, 1.5], 1 + len(fit.means))
        theta = fit.theta + widths[0] * rng.normal(size=len(fit.theta)) * (rng.random(len(fit.theta)) < 0.5)
        effects = tuple(mean + w * rng.normal(size=len(mean)) for mean, w in zip(fit.means, widths[1:], strict=True))
        losses = rows.size * np.logaddexp(0, rows.predictor(theta, effects))
        bounds = np.asarray(largest(Unknowns(theta, fit.log_sds, effects, fit.shapes)))[stratum]
        closest = max(closest, (losses[is_light] / (envelope.worth * envelope.ticket_counts * bounds)[is_light]).max())
    assert 0.15 < closest <= 1
