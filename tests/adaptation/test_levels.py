"""Whole fits of mixed models, against quadrature, NUTS, published estimates and simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from blackjax.util import run_inference_algorithm
from scipy import optimize, special, stats

import cdajax
from cdajax.adaptation.nuts import find_coordinates
from cdajax.kernels.chains import advance, chain_keys, start_chains
from cdajax.kernels.nuts import logdensity
from tests.checks import Z_LIMIT, errors_against_truth, errors_between, ess, quadrature
from tests.mixed_cases import as_matrix, draw_outcomes, family_options, group_part, untuned_plan

pytestmark = pytest.mark.filterwarnings("ignore::cdajax.FitWarning")

# Formula, options, and the published coefficients and standard deviations: from lme4, MixedModels.jl and MASS.
# The published fit of epil has a residual scale too, so its standard deviation, 0.445, is not that of this model.
CLASSICS = {
    "cbpp": (
        "incidence ~ C(period) + (1|herd)",
        {"family": "binomial", "trials": "size"},
        [-1.3985, -0.9923, -1.1287, -1.5803],
        {"herd": 0.6422},
    ),
    "epil": (
        "y ~ lbase + progabide + lage + V4 + lbase:progabide + (1|subject)",
        {"family": "poisson"},
        [1.871, 0.883, -0.310, 0.538, -0.161, 0.341],
        {"subject": None},
    ),
    "contraception": (
        "use ~ age + I(age**2) + urban + livch + (1|urban:district)",
        {},
        None,
        {"urban:district": 0.573},
    ),
    "grouseticks": (
        "TICKS ~ C(YEAR) + HEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)",
        {"family": "poisson"},
        [11.356, 1.180, -0.979, -0.02376],
        {"INDEX": 0.542, "BROOD": 0.750, "LOCATION": 0.529},
    ),
    "verbagg": (
        "r2 ~ Anger + Gender + btype + situ + do + (1|id) + (1|item)",
        {},
        [0.554, 0.0574, 0.321, -1.060, -2.104, -1.054, -0.707],
        {"id": 1.339, "item": 0.342},
    ),
}


def likeliest_epil_sd(frame):
    """The maximum likelihood estimate, with each subject's effect integrated out on a grid."""
    X = np.column_stack([np.ones(len(frame)), frame[["lbase", "progabide", "lage", "V4"]]])
    X, y = np.column_stack([X, frame["lbase"] * frame["progabide"]]), frame["y"].to_numpy()
    subjects, nodes = pd.get_dummies(frame["subject"]).to_numpy(float).T, np.linspace(-6, 6, 241)

    def loss(theta):
        eta = (X @ theta[:-1])[:, None] + theta[-1] * nodes
        return -special.logsumexp(subjects @ (y[:, None] * eta - np.exp(eta)) - nodes**2 / 2, axis=1).sum()

    return abs(optimize.minimize(loss, [*CLASSICS["epil"][2], 0.445], method="L-BFGS-B").x[-1])


@pytest.mark.parametrize(
    "name", [name if name == "cbpp" else pytest.param(name, marks=pytest.mark.long) for name in CLASSICS]
)
@pytest.mark.long
def test_classics_agree_with_nuts_and_published_estimates(name, data_dir):
    formula, options, coefficients, sds = CLASSICS[name]
    frame = pd.read_csv(data_dir / f"{name}.csv")
    if name == "epil":
        frame["progabide"] = 1 * (frame["trt"] == "progabide")
        sds = {"subject": likeliest_epil_sd(frame)}
    if name == "verbagg":
        frame["do"] = 1 * (frame["mode"] == "do")
    if name == "contraception":
        frame["livch"] = frame["livch"].astype("category")
        formula = formula.replace("livch", "C(livch)")
    model = cdajax.from_formula(formula, frame, **options)
    ours = cdajax.sample(model, draws=2500, progress=False).posterior
    nuts = cdajax.sample(model, draws=2500, sampler="nuts", progress=False).posterior
    assert (ours.attrs["sampler"], nuts.attrs["sampler"], ours.attrs["problems"]) == ("cda", "nuts", "")

    def scalars_and_some_levels(posterior):
        levels = [posterior[f"u_{group}"].values for group in sds]
        some = [values[..., :: 1 + values.shape[-1] // 15] for values in levels]
        return np.concatenate([as_matrix(posterior, ["beta", *(f"sd_{group}" for group in sds)]), *some], axis=2)

    assert errors_between(scalars_and_some_levels(ours), scalars_and_some_levels(nuts)).max() < Z_LIMIT
    # These are likelihood estimates, and those of a standard deviation lie below its posterior mean.
    if coefficients is not None:
        beta = ours["beta"].values.reshape(-1, len(coefficients))
        assert (np.abs(beta.mean(0) - coefficients) < 0.4 * beta.std(0)).all()
    for group, published in sds.items():
        assert 0.1 < (ours[f"sd_{group}"].values < published).mean() < 0.7


def pooled_model(spread):
    """Thirty levels with about ten events each."""
    rng = np.random.default_rng(0)
    y = rng.poisson(10 * np.exp(spread * rng.normal(size=30)))
    return y, cdajax.from_arrays(np.ones((30, 1)), y, family="poisson", groups=np.arange(30), prior=cdajax.Normal(2, 1))


def errors_against_quadrature(y, intercepts, log_sds):
    def logdensity(intercept, log_sd):
        total = stats.norm(2, 1).logpdf(intercept) + stats.t(3, 0, 2.5).logpdf(np.exp(log_sd)) + log_sd
        nodes = np.linspace(-6, 6, 121)
        eta = intercept[..., None] + np.exp(log_sd)[..., None] * nodes
        rest = -np.exp(eta) - nodes**2 / 2
        for count, repeats in zip(*np.unique(y, return_counts=True), strict=True):
            total = total + repeats * special.logsumexp(count * eta + rest, axis=-1)
        return total

    truth = quadrature(logdensity, [np.linspace(1.7, 2.9, 161), np.linspace(-16, 0, 241)])
    return errors_against_truth(np.stack([intercepts, log_sds], axis=-1), *truth).max()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"dtype": "float32"}, marks=pytest.mark.long),
        pytest.param({"sampler": "nuts", "options": {"centered": False}}, marks=pytest.mark.long),
    ],
    ids=["float64", "float32", "nuts"],
)
def test_a_standard_deviation_near_zero_agrees_with_quadrature(options):
    y, model = pooled_model(0.0)
    posterior = cdajax.sample(model, draws=4000, progress=False, **options).posterior
    assert posterior["u_group"].dtype == options.get("dtype", "float64")
    log_sds = np.log(posterior["sd_group"].values)
    assert errors_against_quadrature(y, posterior["beta"].values[..., 0], log_sds) < Z_LIMIT
    assert ess(log_sds[..., None], "tail")[0] > 1000


@pytest.mark.parametrize("spread", [0.0, 1.5])
def test_chains_that_start_at_a_tiny_standard_deviation_escape(spread):
    _, model = pooled_model(spread)
    sampler, chains = untuned_plan(model).sampler, 64
    starts = {
        "beta": np.full((chains, 1), 2.0),
        "log_sd_group": np.full(chains, -12.0),
        "u_group": np.zeros((chains, 30)),
    }
    stretch = advance(sampler, chain_keys(jax.random.key(0), chains), start_chains(sampler, starts), 0, 4, 500, 4, None)
    assert stretch.draws["sd_group"].max(axis=0).min() > max(spread / 2, 0.005)


def test_the_blackjax_interface():
    y, model = pooled_model(0.0)
    (state, parameters), info = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert info.acceptance_rate.shape == (200,) and info.level_acceptance_rate.mean() > 0.9
    _, (states, _) = run_inference_algorithm(
        jax.random.key(1), cdajax.cda(model, **parameters), 10_000, initial_position=state.position
    )
    position = states.position
    assert errors_against_quadrature(y, position["beta"][None, :, 0], position["log_sd_group"][None]) < Z_LIMIT
    with pytest.raises(cdajax.InputError, match="without groups"):
        cdajax.calibration_adaptation(model, size=10)


@pytest.mark.parametrize("warmup", [0, 1, 7])
def test_a_very_short_warm_up_still_gives_parameters(warmup):
    _, model = pooled_model(0.5)
    (_, parameters), info = cdajax.calibration_adaptation(model).run(
        jax.random.key(0), model.initial_position(), warmup
    )
    assert len(info.angle) == warmup and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parameters))


@pytest.mark.parametrize("centered", [True, False])
def test_the_coordinates_of_nuts_carry_the_same_posterior(centered):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(4), 3), rng.normal(size=12)
    X, groups = np.column_stack([np.ones(12), g**2, x]), {"g": g, "x|g": (g, x), "row": np.arange(12)}
    model = cdajax.from_arrays(X, rng.poisson(3, 12), family="poisson", groups=groups, offset=x**2 / 5)
    coordinates = find_coordinates(model, centered)

    @jax.jit
    def gap_and_round_trip(x):
        unknowns = coordinates.split(model, x)[0]
        jacobian = jax.jacfwd(lambda x: jax.flatten_util.ravel_pytree(coordinates.split(model, x)[0])[0])(x)
        expected = model.logdensity_fn(model.unflatten(unknowns)) + jax.numpy.linalg.slogdet(jacobian)[1]
        return logdensity(model, coordinates, None, x) - expected, coordinates.join(model, unknowns)

    first, second = rng.normal(size=(2, 26))
    assert gap_and_round_trip(first)[0] == pytest.approx(gap_and_round_trip(second)[0])
    np.testing.assert_allclose(gap_and_round_trip(first)[1], first)


@pytest.mark.long
@pytest.mark.parametrize(
    "kind, level, is_crossed", [("logit", -1, False), ("negative_binomial", -1, True), ("logit", -4.5, True)]
)
def test_simulation_based_calibration(kind, level, is_crossed):
    """The prior gives many standard deviations near zero. At the lower `level`, most levels have no event."""
    rng, n, runs = np.random.default_rng(0), 48, 300
    x, a, b = rng.normal(size=n), np.arange(n) // 6, np.arange(n) % 3 if is_crossed else np.arange(n) // 18
    X, groups = np.column_stack([np.ones(n), x]), {"a": a, "x|a": (a, x), "b": b, "c": np.arange(n) // 3}
    options = {"prior": cdajax.Normal([level, 0], 1), "group_prior": cdajax.HalfStudentT(6, 0.6)}
    ranks = []
    for seed in range(runs):
        truth = {"beta": rng.normal([level, 0], 1)} | {f"sd_{name}": 0.6 * abs(rng.standard_t(6)) for name in groups}
        for name, count in zip(groups, (8, 8, 3, 16), strict=True):
            truth[f"u_{name}"] = rng.normal(0, truth[f"sd_{name}"], count)
        if kind == "negative_binomial":
            truth["dispersion"] = abs(rng.standard_cauchy())
        y = draw_outcomes(rng, kind, X @ truth["beta"] + group_part(groups, truth), 10, truth.get("dispersion"))
        model = cdajax.from_arrays(X, y, groups=groups, **family_options(kind, 10), **options)
        posterior = cdajax.sample(model, chains=1, draws=49, thin=10, seed=seed, progress=False).posterior
        ranks.append((as_matrix(posterior, truth)[0] < np.hstack(list(truth.values()))).sum(axis=0))
    counts = np.array([np.bincount(column // 5, minlength=10) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts)


@pytest.mark.long
def test_levels_mix_when_a_crossed_factor_scatters_their_rows():
    rng, n = np.random.default_rng(0), 4000
    g, h = rng.integers(1500, size=n), rng.integers(15, size=n)
    y = rng.poisson(np.exp(-1.5 + rng.normal(size=1500)[g] + 0.4 * rng.normal(size=15)[h]))
    model = cdajax.from_arrays(np.ones((n, 1)), y, family="poisson", groups={"g": g, "h": h})
    effects = cdajax.sample(model, keep="u_h", draws=500, progress=False).posterior["u_h"].values
    # Centred, since the shifts alone would make the raw effects look well mixed.
    assert ess(effects - effects.mean(axis=2, keepdims=True), "bulk").min() > 400
