"""The bounds that warm-up works out for a row hold throughout each of the default balls, for every family."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

import cdajax
from cdajax.adaptation import survey
from cdajax.models.differences import remainder_changes
from cdajax.models.rows import Rows
from tests.datasets import KINDS, as_design

ROWS, POINTS, SEEDS = 200, 40, range(20)


@partial(jax.jit, static_argnums=0)
def _remainders(degree, model, rows, center, changes):
    return abs(jax.vmap(lambda new: remainder_changes(model.family, rows, center, 0 * new, new, degree)[0])(changes))


def _remainders_and_bounds(degree, model, rows, center, scale, radii, points):
    """Return both as (point, row), with each point on the ray from the centre to the edge of its own ball."""
    measured = survey.survey_rows(replace(model, rows=rows), center, scale)._replace(degree=degree)
    bounds = np.repeat(measured.bounds(model.family, rows, measured.leverages)[:-2], POINTS, axis=0)
    shrinking = ((points**2).sum(axis=1) / radii**2) ** ((degree + 1) / 2)
    return _remainders(degree, model, rows, center, points @ scale.T), bounds * shrinking[:, None]


def largest_share_of_bound(model, degree, seed):
    """Draw rows, a normal with turned axes, and points in every ball, of which half are on its edge."""
    rng, width = np.random.default_rng(seed), 2 if model.family.dispersion is None else 3
    size = np.floor(10 ** rng.uniform(0, 3, ROWS))
    y = np.floor(size * rng.choice([0, 0, 0.3, 1], ROWS))
    design = as_design(rng.normal(size=(ROWS, 2)) * 10 ** rng.uniform(-1, 0, (ROWS, 1)))
    rows = Rows(design, y, size, rng.uniform(-5, 1, ROWS))
    center, scale = (
        rng.normal(0, 0.5, width),
        rng.normal(size=(width, width)) * 10 ** rng.uniform(-1.5, -0.7, (width, 1)),
    )
    radii = np.repeat(np.sqrt(special.chdtri(width, survey._BALL_TAILS)), POINTS)
    points = rng.normal(size=(len(radii), width))
    points *= (radii * rng.uniform(0.2, 1.8, len(radii)).clip(max=1) / np.linalg.norm(points, axis=1))[:, None]
    sizes, bounds = map(np.asarray, _remainders_and_bounds(degree, model, rows, center, scale, radii, points))
    rounding = 1e-13 * size
    return ((sizes - rounding) / bounds).max()


def model_of(kind):
    """It gives the family and the number of columns, and its rows play no part."""
    return cdajax.from_arrays([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [0, 1, 0], **KINDS[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_the_bounds_hold_in_every_ball_and_are_not_slack(kind):
    model = model_of(kind)
    for degree in (2, 3) if model.family.cubic_bound else (2,):
        assert 0.5 < max(largest_share_of_bound(model, degree, seed) for seed in SEEDS) <= 1


def test_dropping_the_dispersions_reach_is_caught():
    model = model_of("negative_binomial")
    right = model.family.remainder_bound
    family = replace(model.family, remainder_bound=lambda *given: right(*given[:-1], 0 * given[-1]))
    assert min(largest_share_of_bound(replace(model, family=family), 2, seed) for seed in SEEDS) > 2
