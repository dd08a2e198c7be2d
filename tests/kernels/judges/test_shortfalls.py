from dataclasses import replace

import jax
import numpy as np
import pytest

from cdajax.calibration.curvature import measure_curvature
from cdajax.calibration.envelope import build_envelope
from cdajax.kernels.chains import chain_keys
from cdajax.kernels.judges.shortfalls import correct
from cdajax.models import Unknowns
from tests.checks import Z_LIMIT, log_likelihood
from tests.mixed_cases import rare_crossed

REPLICATES = 4000


@pytest.fixture(scope="module")
def case():
    """A poor envelope, and two points between which some shortfalls rise and others fall."""
    model, rng = rare_crossed("logit"), np.random.default_rng(1)
    fit = model.approximation
    points = [tuple(mean + 0.1 * rng.normal(size=len(mean)) for mean in fit.means) for _ in range(2)]
    points, curvature = [Unknowns(fit.theta, fit.log_sds, effects) for effects in points], measure_curvature(model, fit)
    envelopes = (build_envelope(model, fit, curvature, factor) for factor in 2 * 0.9 ** np.arange(20))
    return model, next(envelope for envelope in envelopes if true_chance(model, envelope, *points) < 0.7), *points


def true_chance(model, envelope, old, new, together=False):
    rates = (envelope.worth * envelope.ticket_counts)[is_light := envelope.ticket_counts > 0]

    def shortfalls(unknowns):
        x = -log_likelihood("logit", model.rows.predictor(unknowns.theta, unknowns.effects), 0)[is_light] / rates
        return np.where(x > 0.5, np.exp(1 - 2 * x) / 2 - (1 - x), 0)

    rises = rates * (shortfalls(new) - shortfalls(old))
    return np.exp(-np.maximum(rises.sum() if together else rises, 0).sum())


many = jax.jit(jax.vmap(correct, (0, None, None, None, None, None)))


def run(model, envelope, old, new):
    return map(np.asarray, many(chain_keys(jax.random.key(0), REPLICATES), model, envelope, old, new, True))


def test_the_drawn_vetoes_have_the_chance_of_a_full_pass(case):
    wanted, (chances, rows_read, broken) = true_chance(*case), run(*case)
    assert 0.1 < wanted < 0.9 and rows_read.max() < 2000 and not broken.any()
    assert abs(chances.mean() - wanted) < Z_LIMIT * np.sqrt(wanted * (1 - wanted) / REPLICATES)


@pytest.mark.parametrize("factor", [1e-3, None])
def test_a_loose_bound_or_none_reads_every_row(case, factor):
    model, envelope, old, new = case
    loose = replace(envelope, factor=factor and factor * envelope.factor)
    wanted = [true_chance(model, envelope, *points, together=factor is None) for points in ((old, new), (new, old))]
    assert min(wanted) < 0.9
    for points, own in zip(((old, new), (new, old)), wanted, strict=True):
        chance, rows_read, _ = jax.jit(correct)(chain_keys(jax.random.key(0), 1)[0], model, loose, *points, True)
        assert rows_read == len(model.rows.y) and chance == pytest.approx(own, rel=1e-8)


def test_a_broken_bound_is_counted(case):
    model, envelope, old, new = case
    _, _, broken = run(model, replace(envelope, growth=0.0, factor=1.0), old, new._replace(theta=new.theta + 3))
    assert broken.any()
