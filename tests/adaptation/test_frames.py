"""The default path of rare events in groups, of crossed terms, and of many coefficients with few events."""

import pickle
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.adaptation import frame_choice
from cdajax.calibration import curvature
from cdajax.calibration.envelope import FACTOR, build_envelope
from cdajax.calibration.frame import build_frame
from cdajax.kernels.moves.hamiltonian import Hamiltonian, integrate
from cdajax.random.streams import fast_key
from tests.checks import Z_LIMIT, errors_against_truth, errors_between, ess, quadrature
from tests.mixed_cases import as_matrix, rare_crossed

long = pytest.mark.long
TAILS = (0.001, 0.025, 0.5, 0.975, 0.999)


def sample(model, reason="events are rare", **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cdajax.FitWarning)
        result = cdajax.sample(model, progress=False, **keywords)
    assert reason in result.posterior.attrs["sampler_reason"]
    return result


def exposed_rows(sds, counts, num_rows=30_000):
    """Poisson rows that differ in their exposure, so that none merge. A cell's total is sufficient."""
    rng = np.random.default_rng(0)
    groups = {f"g{k}": rng.integers(count, size=num_rows) for k, count in enumerate(counts)}
    eta = -6.5 + sum(rng.normal(0, sd, index.max() + 1)[index] for sd, index in zip(sds, groups.values(), strict=True))
    exposure = rng.uniform(0.2, 1.8, num_rows)
    return rng.poisson(exposure * np.exp(eta)), exposure, groups


def poisson_model(y, exposure, groups):
    options = {"family": "poisson", "prior": cdajax.Normal(-6, 2), "offset": np.log(exposure), "groups": groups}
    return cdajax.from_arrays(np.ones((len(y), 1)), y, **options)


def one_term_truth(y, exposure, index, shift=0, probabilities=TAILS):
    events, exposures = np.bincount(index, y), np.bincount(index, exposure)

    def logdensity(intercepts, log_sds):
        values = np.empty(intercepts.shape)
        for column, sd in enumerate(np.exp(log_sds[0])):
            effects = np.linspace(-8 * sd, min(8 * sd, 14), max(41, int(40 * sd)))
            eta = intercepts[:, :1, None] + effects
            terms = events[:, None] * eta - exposures[:, None] * np.exp(eta) + stats.norm.logpdf(effects, 0, sd)
            values[:, column] = (special.logsumexp(terms, axis=2) + np.log(effects[1] - effects[0])).sum(axis=1)
        return values + stats.norm.logpdf(intercepts, -6, 2) + stats.t.logpdf(np.exp(log_sds), 3, 0, 2.5) + log_sds

    return quadrature(logdensity, [shift + np.linspace(-10.5, -4.5, 200), np.linspace(-15, 2.2, 220)], probabilities)


@long
@pytest.mark.parametrize(
    "sd, factor", [(0.0, FACTOR), (1.2, FACTOR), (1.2, 2.5)], ids=["no spread", "empty levels", "poor"]
)
def test_the_draws_agree_with_quadrature(sd, factor, monkeypatch):
    monkeypatch.setattr(frame_choice, "build_envelope", lambda *arguments: build_envelope(*arguments, factor))
    y, exposure, groups = exposed_rows([sd], [40])
    assert (np.bincount(groups["g0"], y) == 0).sum() > 5
    result = sample(poisson_model(y, exposure, groups), draws=15_000, keep=["beta", "sd_g0"])
    draws = np.dstack([result.posterior["beta"].values, np.log(result.posterior["sd_g0"].values)])
    assert errors_against_truth(draws, *one_term_truth(y, exposure, groups["g0"]), TAILS).max() < Z_LIMIT


@pytest.fixture(scope="module")
def crossed():
    """A crossed model, and NUTS's draws from the same posterior, on the cells' totals."""
    y, exposure, groups = exposed_rows([0.5, 0.8], [5, 36])
    cells = groups["g0"] * 36 + groups["g1"]
    events, exposures = (np.bincount(cells, values).reshape(5, 36) for values in (y, exposure))

    def natural(x):
        sds = jnp.exp(x[1:3])
        return jnp.concatenate([x[:1], sds, sds[0] * x[3:8], sds[1] * x[8:]])

    def logdensity(x):
        values = natural(x)
        eta = values[0] + values[3:8, None] + values[8:]
        of_sds = x[1:3] - 2 * jnp.log1p((values[1:3] / 2.5) ** 2 / 3)
        return (events * eta - exposures * jnp.exp(eta)).sum() + of_sds.sum() - (x[0] + 6) ** 2 / 8 - x[3:] @ x[3:] / 2

    def chain(key):
        warm_up = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.99)
        (state, parameters), _ = warm_up.run(key, jnp.zeros(44).at[0].set(-6), 500)

        def step(state, key):
            state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
            return state, (natural(state.position), info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(jax.random.fold_in(key, 1), 5000))[1]

    with jax.enable_x64(True):
        draws, is_divergent = jax.device_get(jax.lax.map(chain, jax.random.split(jax.random.key(0), 4)))
    assert is_divergent.mean() < 1e-3
    return poisson_model(y, exposure, groups), draws


@long
@pytest.mark.parametrize("dtype, tail", [("float64", 0), ("float32", 0), ("float32", 2)])
def test_crossed_terms_agree_with_nuts(crossed, dtype, tail, monkeypatch):
    monkeypatch.setattr(curvature, "_tail_length", lambda rows, entries: tail)
    model, reference = crossed
    result = sample(model, draws=6000, dtype=dtype)
    assert errors_between(as_matrix(result.posterior, model.variable_names), reference).max() < Z_LIMIT
    assert result.sample_stats["rows_read"].mean() < len(model.rows.y) / 5


@long
@pytest.mark.parametrize(
    "kind, prior", [("probit", None), ("negative_binomial", None), ("cloglog", cdajax.StudentT(3, [-6, 0], 0.3))]
)
def test_other_families_agree_with_the_moves_of_levels(kind, prior, monkeypatch):
    model = rare_crossed(kind, prior=prior)
    names = [name for name in model.variable_names if name != "u_b"]
    draws = as_matrix(sample(model, draws=2500).posterior, names)
    monkeypatch.setattr(frame_choice, "LARGEST_HEAD", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdajax.FitWarning)
        reference = cdajax.sample(model, draws=600, progress=False).posterior
    assert "level by level" in reference.attrs["sampler_reason"]
    assert errors_between(np.arcsinh(draws), np.arcsinh(as_matrix(reference, names))).max() < Z_LIMIT


@long
def test_an_envelope_that_does_not_fit_is_given_up(monkeypatch):
    monkeypatch.setattr(frame_choice, "build_envelope", lambda *arguments: build_envelope(*arguments, 0.5))
    with jax.enable_x64(True):
        assert frame_choice.for_groups(poisson_model(*exposed_rows([1.2], [40])), jax.random.key(0), None, 100) is None


@long
def test_a_run_resumes_bit_for_bit(tmp_path):
    def run(draws, **keywords):
        return sample(poisson_model(*exposed_rows([1.2], [40])), draws=draws, **keywords).posterior

    run(1000, checkpoint=tmp_path)
    np.testing.assert_array_equal(run(1500, checkpoint=tmp_path)["u_g0"], run(1500)["u_g0"])


def test_the_kernel_in_a_users_program():
    y, exposure, groups = exposed_rows([1.2], [40])
    model = poisson_model(y, exposure, groups)
    (state, parameters), info = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert info.acceptance_rate.shape == (200,) and info.acceptance_rate.mean() > 0.6
    algorithm = cdajax.cda(model, **pickle.loads(pickle.dumps(parameters)))
    step, keys = jax.jit(jax.vmap(algorithm.step, (0, None))), jax.random.split(jax.random.key(1), 32)
    states, infos = step(keys, state)
    assert infos.is_accepted.mean() > 0.5 and infos.rows_read.mean() < len(y) / 5 and not infos.broken_bounds.any()
    np.testing.assert_array_equal(states.position["log_sd_g0"] != state.position["log_sd_g0"], infos.is_accepted)
    assert "callback" not in jax.export.export(step, platforms=["cuda", "tpu"])(keys, state).mlir_module()


@long
def test_with_another_offset_the_kernel_reads_every_row_and_follows_it():
    y, exposure, groups = exposed_rows([1.2], [40])
    changed = exposure * np.linspace(1, 20, 40)[groups["g0"]]
    with jax.enable_x64(True):
        model = poisson_model(y, exposure, groups)
        (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())

        @jax.jit
        def run(model, keys):
            def step(state, key):
                state, info = cdajax.cda(model, **parameters).step(key, state)
                return state, (jnp.append(state.position["beta"], state.position["log_sd_g0"]), info.rows_read)

            return jax.lax.map(lambda keys: jax.lax.scan(step, state, keys)[1], keys)

        keys = jax.random.split(jax.random.key(1), (2, 2500))
        assert np.mean(run(model, keys)[1]) < len(y) / 5
        draws, rows_read = jax.device_get(run(poisson_model(y, changed, groups), keys))
    assert (rows_read == len(y)).all()
    truth = one_term_truth(y, changed, groups["g0"], shift=-2, probabilities=(0.05, 0.5, 0.95))
    assert errors_against_truth(draws[:, 500:], *truth, (0.05, 0.5, 0.95)).max() < Z_LIMIT


@long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_many_levels_with_few_events_agree_with_quadrature_into_both_tails(dtype):
    """Without an intercept the levels are independent, and those with equal counts have one posterior."""
    counts, grid = np.repeat([0, 1, 3, 40], 12), np.linspace(-16, 6, 4000)
    options = {"family": "poisson", "prior": cdajax.Normal(0, 2.5)}
    model = cdajax.from_arrays(np.eye(48), counts, offset=np.ones(48), **options)
    draws = sample(model, "many coefficients", draws=10_000, dtype=dtype).posterior["beta"].values
    for count in np.unique(counts):
        truth = quadrature(lambda x, count=count: count * x - np.exp(x + 1) - x**2 / 12.5, [grid], TAILS)
        pooled = np.concatenate(np.moveaxis(draws[..., counts == count], 2, 0))[..., None]
        assert errors_against_truth(pooled[::6], *truth, TAILS).max() < Z_LIMIT


@long
@pytest.mark.parametrize("dtype, is_indexed", [("float64", True), ("float32", True), ("float64", False)])
def test_a_fixed_factor_on_a_sample_of_the_rows_agrees_with_quadrature_into_both_tails(dtype, is_indexed):
    """As above, with each level's exposure shared among rows that do not merge."""
    counts, grid, rng = np.repeat([0, 1, 3, 40], 12), np.linspace(-16, 6, 4000), np.random.default_rng(0)
    exposure, y = np.e * rng.dirichlet(np.full(1500, 5), 48), np.arange(1500) < counts[:, None]
    table = {"y": y.ravel().astype(int), "g": np.repeat(np.arange(48), 1500), "exposure": exposure.ravel()}
    options = {"family": "poisson", "prior": cdajax.Normal(0, 2.5), "offset": np.log(table["exposure"])}
    if is_indexed:
        model = cdajax.from_formula("y ~ 0 + C(g)", table, **options)
    else:
        model = cdajax.from_arrays(np.eye(48)[table["g"]], table["y"], **options)
    result = sample(model, draws=10_000 if is_indexed else 3000, dtype=dtype)
    assert not is_indexed or result.sample_stats["rows_read"].mean() < y.size / 4
    for count in np.unique(counts):
        truth = quadrature(lambda x, count=count: count * x - np.exp(x + 1) - x**2 / 12.5, [grid], TAILS)
        pooled = np.concatenate(np.moveaxis(result.posterior["beta"].values[..., counts == count], 2, 0))[..., None]
        assert errors_against_truth(pooled[::6], *truth, TAILS).max() < Z_LIMIT


@long
def test_walls_too_steep_for_a_frame_are_left_to_other_moves():
    model = cdajax.from_arrays(np.eye(48), np.repeat([0, 1], 24), family="poisson", prior=cdajax.Normal(0, 1000))
    with jax.enable_x64(True):
        assert frame_choice.for_coefficients(model, jax.random.key(0), None, 100) is None


def test_a_trajectorys_program_does_not_grow_with_the_number_of_terms():
    def force_size(num_terms):
        rng = np.random.default_rng(0)
        groups = {f"g{k}": rng.integers(30 * (k % 2) + 3, size=400) for k in range(num_terms)}
        model = cdajax.from_arrays(np.ones((400, 1)), rng.poisson(1, 400), family="poisson", groups=groups)
        frame = build_frame(model, model.approximation, curvature.measure_curvature(model, model.approximation))
        move, scores = Hamiltonian(frame, 0.3, np.int32(5)), np.ones(num_terms + frame.pull.size)
        key = fast_key(jax.random.key(0))
        program = jax.make_jaxpr(lambda move, stacked: integrate(key, model, move, stacked, scores))
        assert frame.weights.shape[1] > 1
        return len(str(program(move, frame.stacked(model))).split(" = "))

    assert force_size(30) == force_size(20)


@long
@pytest.mark.parametrize("seed", range(3))
def test_columns_with_few_rows_and_no_event_mix_under_any_seed(seed):
    """Each has a twin that is nearly the same, and a wall on one side, which a pilot's draws hit by chance."""
    rng, n = np.random.default_rng(0), 3000
    y, rare = rng.random(n) < 0.06, np.zeros((n, 8))
    for column in rare.T:
        column[rng.choice(np.flatnonzero(~y), 20)] = rng.integers(1, 7, 20)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 20)), rare, (rare > 0) * rng.integers(1, 4, rare.shape)])
    draws = sample(cdajax.from_arrays(X, y), "many coefficients", seed=seed).posterior["beta"].values
    assert ess(draws, "bulk").min() > 400
