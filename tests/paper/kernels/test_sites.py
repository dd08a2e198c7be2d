from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax import paper
from cdajax.paper.augmentations import Gaussian
from cdajax.paper.kernels import sites
from tests.paper.kernels.reference import LIMIT, features, log_likelihood, run, worst_error
from tests.planted import CAUGHT, accept_above

long = partial(pytest.param, marks=pytest.mark.long)

N = 12
X = np.column_stack([np.ones(N), np.linspace(0, 2, N)])
Y = np.array([1.0, 0, 3, 1, 1, 6, 2, 1, 9, 2, 4, 1])
SIZE = np.array([40.0, 20, 30, 50, 25, 35, 60, 45, 40, 30, 20, 55])
LOC, SCALE = np.array([-3.0, 0.0]), np.array([0.7, 0.5])


@cache
def build_model(link, width, flat):
    family = {"family": "poisson", "exposure": SIZE} if link == "log" else {"family": "binomial", "trials": SIZE}
    return cdajax.from_arrays(
        X[:, :width],
        Y,
        groups={"site": np.arange(N)},
        prior=cdajax.Normal(LOC[:width], SCALE[:width]),
        group_prior=cdajax.FlatVariance() if flat else cdajax.HalfStudentT(5, 0.5),
        **family,
    )


def start(width):
    return {"beta": LOC[:width], "log_sd_site": np.array(-0.3), "u_site": np.zeros(N)}


def quadrature(rows, width, flat):
    """The moments of (β, σ), with each site's effect integrated out on a grid."""
    sds, noise, levels = np.arange(0.025, 12, 0.05), np.linspace(-7, 7, 281), np.linspace(-12, 7, 761)
    axes = [np.linspace(-6, 0, 61), np.linspace(-2, 2, 41)][:width]
    betas = np.stack(np.meshgrid(*axes), -1).reshape(-1, width)
    centers, log_density = betas @ X[:, :width].T, np.zeros((len(sds), len(betas)))
    fine = np.linspace(-50, 45, 9501)
    for site in range(N):
        likelihood = np.exp(rows(fine, Y[site], SIZE[site]))
        for k, sd in enumerate(sds):
            averaged = np.interp(levels[:, None] + sd * noise, fine, likelihood) @ np.exp(-(noise**2) / 2)
            log_density[k] += np.interp(centers[:, site], levels, np.log(averaged + 1e-300))
    log_density += stats.norm(LOC[:width], SCALE[:width]).logpdf(betas).sum(-1)
    log_density += (np.log(sds) if flat else stats.t(5, 0, 0.5).logpdf(sds))[:, None]
    points = np.column_stack([np.tile(betas, (len(sds), 1)), np.repeat(sds, len(betas))])
    return special.softmax(log_density.ravel()) @ features(points)


def calibrated(model, accept="site"):
    return paper.cda(model, *jax.jit(paper.fisher_rule)(model, start(len(model.names))), accept=accept)


def sample(algorithm, width):
    record = lambda position: jnp.append(position["beta"], jnp.exp(position["log_sd_site"]))  # noqa: E731
    return run(algorithm, start(width), steps=1000, burn_in=400, record=record)


@pytest.mark.parametrize(
    ("build", "link", "width", "flat"),
    [
        long(calibrated, "logit", 1, True),
        long(calibrated, "logit", 2, False),
        long(calibrated, "log", 2, True),
        long(calibrated, "log", 2, False),
        long(partial(calibrated, accept="joint"), "log", 2, False),
        long(partial(calibrated, accept="joint"), "logit", 1, True),
        long(paper.da, "logit", 1, False),
        long(paper.da, "logit", 2, True),
    ],
)
def test_exact_kernels_match_quadrature(build, link, width, flat):
    draws, _ = sample(build(build_model(link, width, flat)), width)
    assert worst_error(draws, quadrature(partial(log_likelihood, link), width, flat)) < LIMIT


@pytest.mark.long
def test_negative_binomial_da_matches_its_surrogate_and_not_the_posterior():
    draws, _ = sample(paper.approximate_nb_da(build_model("log", 2, False), limit=15.0), 2)
    surrogate = quadrature(lambda eta, y, size: y * eta - 15 * np.log1p(size * np.exp(eta) / 15), 2, False)
    exact = quadrature(partial(log_likelihood, "log"), 2, False)
    assert worst_error(draws, surrogate) < LIMIT < worst_error(draws, exact)


CARRY = sites.Carry(np.linspace(0.3, 0.8, N), np.array([[0.25, 0.05], [0.0, 0.2]]))


def whole_step(model, joint=False):
    design, rule = model.rows.design.dense(), paper.fisher_rule(model, start(2))
    algorithm = sites.as_top_level_api(model, design.T @ design, *rule, None if joint else CARRY, joint)
    return lambda key, state: algorithm.step(key, state)[0]


def carry_alone(model):
    """A whole step hides a lenient accept in this move."""

    def step(key, state):
        theta, log_sds, (effects,), _ = state.unknowns
        now = sites.Sites(theta, effects, state.eta)
        moved, _ = sites.carry_effects(key, model, CARRY, now, jnp.exp(2 * log_sds[0]))
        unknowns = state.unknowns._replace(theta=moved.theta, effects=(moved.effects,))
        return sites.SitesState(model.unflatten(unknowns), unknowns, moved.eta)

    return step


def joint_distribution_error(build=whole_step, size=10_000, steps=8):
    """Draw (θ, y) from the model, and step θ given y. No function of the pair may change its mean."""
    model, rng = build_model("log", 2, False), np.random.default_rng(0)
    beta, sd = rng.normal(LOC, SCALE, (size, 2)), 0.5 * np.abs(rng.standard_t(5, size))
    before = {"beta": beta, "log_sd_site": np.log(sd), "u_site": sd[:, None] * rng.normal(size=(size, N))}
    y = rng.poisson(SIZE * np.exp(beta @ X.T + before["u_site"])).astype(float)

    def chain(key, position, y):
        given = replace(model, rows=model.rows._replace(y=y))
        step, state = build(given), sites.init(position, given)
        return jax.lax.scan(lambda now, key: (step(key, now), None), state, jax.random.split(key, steps))[0].position

    def statistics(position):
        effects, sd = np.asarray(position["u_site"]), np.exp(position["log_sd_site"])
        eta = np.asarray(position["beta"]) @ X.T + effects
        fit = (eta + np.log(SIZE / (y + 0.5))).mean(1)
        return np.column_stack([position["beta"], np.log(sd), effects[:, 0] / sd, fit])

    after = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), size), before, y)
    center, spread = statistics(before).mean(0), statistics(before).std(0)
    # Without the arcsinh, a chain that a fault sends far away would inflate the standard error and hide that fault.
    old, new = (features(np.arcsinh((statistics(position) - center) / spread)) for position in (before, after))
    changes = (new - old)[:, (new != old).any(axis=0)]
    assert (after["beta"] != beta).any(axis=1).mean() > 0.3, "a move that stays put would pass without being tested"
    return np.abs(changes.mean(0) / stats.sem(changes)).max()


joint_step = partial(whole_step, joint=True)


@pytest.mark.parametrize("build", [whole_step, carry_alone, long(joint_step)], ids=["by site", "carry", "joint"])
def test_the_joint_distribution_is_left_alone(build):
    assert joint_distribution_error(build) < LIMIT


@pytest.mark.parametrize(
    ("build", "least"),
    [(carry_alone, -5), long(carry_alone, -np.inf), long(joint_step, -np.inf)],
    ids=["lenient carry", "carry", "joint"],
)
def test_accepting_too_much_fails(monkeypatch, build, least):
    accept_above(monkeypatch, sites, least)
    assert joint_distribution_error(build) > CAUGHT


def wrong_shape(key, prior, effects, variance, draw_variance=sites.draw_variance):
    return draw_variance(key, prior._replace(power=prior.power + 1), effects, variance)


@pytest.mark.parametrize(
    ("name", "bug"), [("draw_variance", wrong_shape), long("acceptance_probability", jnp.ones_like)]
)
@pytest.mark.long
def test_a_planted_bug_fails(monkeypatch, name, bug):
    monkeypatch.setattr(sites, name, bug)
    assert joint_distribution_error() > CAUGHT


def test_the_schur_complement_draw_has_the_moments_of_the_dense_one():
    model, rng, variance = build_model("log", 2, False), np.random.default_rng(0), 0.6
    given = Gaussian(rng.exponential(size=N), rng.normal(size=N))
    theta, effects, design = np.array([-2.0, 0.4]), rng.normal(size=N), model.rows.design.dense()
    now = sites.Sites(theta, effects, design @ theta + effects)
    draw = jax.jit(jax.vmap(lambda key: sites.propose_jointly(key, model, given, now, variance)))
    drawn = draw(jax.random.split(jax.random.key(0), 20_000))
    np.testing.assert_allclose(drawn.eta, drawn.theta @ design.T + drawn.effects, atol=1e-12)

    stacked, (matrix, shift, _) = np.column_stack([design, np.eye(N)]), model.prior
    precision = (stacked.T * given.weight) @ stacked + np.diag([0, 0, *[1 / variance] * N])
    precision[:2, :2] += matrix.T @ matrix
    pull = stacked.T @ (given.score + given.weight * now.eta) + np.pad(-matrix.T @ shift, (0, N))
    errors = np.column_stack([drawn.theta, drawn.effects]) - np.linalg.solve(precision, pull)
    white = errors @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < LIMIT / 20_000**0.5
    assert np.abs(np.cov(white.T) - np.eye(N + 2)).max() < LIMIT * (2 / 20_000) ** 0.5


@pytest.mark.parametrize("accept", ["site", "joint"])
def test_the_kernel_lowers_in_float32_for_cuda_and_tpu(accept):
    with jax.enable_x64(False):
        algorithm = paper.cda(build_model("log", 2, False), 1e-8, 19.0, accept)
        arguments = jax.eval_shape(lambda: (jax.random.key(0), algorithm.init(start(2))))
        exported = jax.export.export(jax.jit(algorithm.step), platforms=["cuda", "tpu"])(*arguments)
    assert {value.dtype.name for value in exported.out_avals} == {"float32", "bool"}
    assert "callback" not in exported.mlir_module() and f"{N}x{N}x" not in exported.mlir_module()
