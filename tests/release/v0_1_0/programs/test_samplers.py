"""Programs that run every sampler, by name and as a BlackJAX kernel, on posteriors that are known."""

from functools import cache

import blackjax
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import cdajax
from tests.release.tools import SHARES, Z_LIMIT, assert_same_posterior, landmarks
from tests.release.v0_1_0 import cases

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cdajax.FitWarning")]

KEY = jax.random.key(0)
ONES, EVENTS = np.ones((100, 1)), 1 * (np.arange(100) < 30)
LOGIT = cdajax.from_arrays(ONES, EVENTS, prior=cdajax.Flat())
PROBIT = cdajax.from_arrays(ONES, EVENTS, link="probit", prior=cdajax.Flat())
POISSON = cdajax.from_arrays(ONES, EVENTS, family="poisson", prior=cdajax.Flat())
SITES = cdajax.from_arrays(
    ONES[:12], [2, 4, 5, 7, 8, 9, 10, 11, 13, 14, 16, 18], family="binomial", trials=20, groups={"site": np.arange(12)}
)
SITE_COUNTS = cdajax.from_arrays(
    ONES[:12], [2, 4, 5, 7, 8, 9, 10, 11, 13, 14, 16, 18], family="poisson", groups={"site": np.arange(12)}
)

_GRID = np.linspace(-2, 1, 30_001)
_MASS = integrate.cumulative_trapezoid(stats.binom.pmf(30, 100, special.ndtr(_GRID)), initial=0)
QUANTILES = {
    LOGIT: special.logit(stats.beta.ppf(SHARES, 30, 70)),
    PROBIT: np.interp(SHARES, _MASS / _MASS[-1], _GRID),
    # Only the negative binomial approximation runs on this one. With a limit of 5, a row is 5 trials of a binomial.
    POISSON: special.logit(stats.beta.ppf(SHARES, 30, 470)) + np.log(5),
}

# The approximate samplers have known posteriors here: r = 1 and b = 0 change nothing, and all rows without an event
# are alike. The one that adapts is marked None.
FOR_REGRESSIONS = [
    (LOGIT, "auto", {}),
    (LOGIT, "cda", {"latent": "polya_gamma", "size": 4, "num_sweeps": 2, "trajectory": True, "radius": 3.0}),
    (LOGIT, "nuts", {"dense_mass": True, "vectorize": True}),
    (LOGIT, "paper_cda", {"r": 0.9, "b": 0.1}),
    (PROBIT, "paper_cda", {"adaptation_steps": 0}),
    (PROBIT, "paper_cda_optimized", {"information": "observed", "adaptation_steps": 0}),
    (LOGIT, "approximate_cda_gibbs", {"r": 1.0, "b": 0.0}),
    (None, "approximate_cda_gibbs", {"adaptation_steps": 0}),
    (LOGIT, "approximate_subsampled_cda", {"fraction": 0.5, "redraw": False, "r": 1.0, "b": 0.0}),
    (LOGIT, "approximate_subsampled_cda", {"fraction": 0.5, "redraw": False, "adaptation_steps": 0}),
    (LOGIT, "approximate_subsampled_da", {"fraction": 0.5, "redraw": True}),
    (LOGIT, "da", {}),
    (PROBIT, "px_da", {}),
    (POISSON, "approximate_nb_da", {"limit": 5.0}),
    (LOGIT, "scaled_da", {"alpha": 1.2}),
    (LOGIT, "metropolis", {"scale": 2.0, "local": False}),
]
FOR_MIXED = [
    (SITES, "auto", {}),
    (SITES, "cda", {}),
    (SITES, "nuts", {"centered": True}),
    (SITES, "paper_cda", {"accept": "site", "adaptation_steps": 20}),
    (SITES, "paper_cda", {"accept": "joint", "r": 1.0, "b": 0.0}),
    (SITES, "da", {}),
    (SITE_COUNTS, "approximate_nb_da", {"limit": 200.0}),
]


@cache
def reference(model):
    return cdajax.sample(model, sampler="nuts", draws=3000, seed=99, progress=False).posterior


def assert_close_by(draws, median, sd):
    assert abs(np.median(draws) - median) < sd / 2 and 0.5 < np.std(draws) / sd < 2


@pytest.mark.parametrize("model, sampler, options", FOR_REGRESSIONS, ids=[case[1] for case in FOR_REGRESSIONS])
def test_a_sampler_for_regressions(model, sampler, options):
    posterior = cdajax.sample(model or LOGIT, sampler=sampler, options=options, progress=False).posterior
    assert posterior.attrs["sampler"] in (("cda", "nuts") if sampler == "auto" else (sampler,))
    assert posterior.attrs["approximate"] == sampler.startswith("approximate")
    if model is None:
        assert_close_by(posterior["beta"].values, QUANTILES[LOGIT][1], np.sqrt(1 / 30 + 1 / 70))
    else:
        assert_same_posterior(posterior["beta"], QUANTILES[model])


@pytest.mark.parametrize("model, sampler, options", FOR_MIXED, ids=[case[1] for case in FOR_MIXED])
def test_a_sampler_for_mixed_models(model, sampler, options):
    posterior = cdajax.sample(model, sampler=sampler, options=options, draws=2000, progress=False).posterior
    assert posterior["u_site"].dims == ("chain", "draw", "site")
    for name in ("beta", "sd_site"):
        truth = reference(model)[name].values
        if sampler.startswith("approximate"):
            assert_close_by(posterior[name].values, np.median(truth), truth.std())
        else:
            assert_same_posterior(posterior[name], **landmarks(truth))


def test_every_keyword_of_sample(tmp_path, capsys):
    def run(seed, checkpoint, progress):
        return cdajax.sample(
            SITES,
            chains=6,
            draws=500,
            warmup=100,
            seed=seed,
            keep=["beta", "sd_site"],
            thin=2,
            dtype="float32",
            superchains=3,
            checkpoint=checkpoint,
            devices=1,
            row_shards=1,
            progress=progress,
        )

    result = run(5, tmp_path, False)
    about, truth = result.posterior.attrs, reference(SITES)
    assert not capsys.readouterr().err
    assert [about[name] for name in ("seed", "thin", "dtype", "superchains", "devices")] == [5, 2, "float32", 3, 1]
    assert set(result.posterior.data_vars) == {"beta", "sd_site"} and result.posterior["beta"].shape == (6, 500, 1)
    assert_same_posterior(result.posterior["beta"], **landmarks(truth["beta"].values))
    mean, sd = (result.posterior_moments["u_site"].sel(statistic=name) for name in ("mean", "sd"))
    assert (abs(mean - truth["u_site"].mean(["chain", "draw"])) < Z_LIMIT * sd / np.sqrt(400)).all()
    assert cdajax.read_checkpoint(tmp_path).posterior["beta"].equals(result.posterior["beta"])
    assert run(5, None, True).posterior["beta"].equals(result.posterior["beta"])
    assert not run(6, None, False).posterior["beta"].equals(result.posterior["beta"])


def test_a_short_run_warns():
    with pytest.warns(cdajax.FitWarning) as caught:
        result = cdajax.sample(LOGIT, draws=10, progress=False)
    assert str(caught.pop(cdajax.FitWarning).message) in result.posterior.attrs["problems"]


def test_compare_with_algorithms_of_ones_own(tmp_path):
    samplers = {
        "ours": "auto",
        "mala": blackjax.mala(LOGIT.logdensity_fn, 0.05),
        "made": {"sampler": lambda model: blackjax.mala(model.logdensity_fn, 0.04), "options": {"vectorize": False}},
        "unsuited": {"sampler": "px_da", "chains": 2, "seed": 7},
    }

    def run(reference):
        return cdajax.compare(
            LOGIT,
            samplers,
            chains=[4],
            seeds=[0, 1],
            draws=500,
            warmup=200,
            reference=reference,
            folder=tmp_path,
            save_draws=True,
            progress=False,
        )

    table = run("ours")
    assert table["status"].tolist() == ["ok"] * 6 + ["failed"] and table["seed"].tolist() == [0, 1] * 3 + [7]
    assert table["disagreement"].max() < Z_LIMIT and not table["reused"].any()
    result = cdajax.load(table["draws_file"][2])[1]
    assert_same_posterior(result.posterior["beta"], QUANTILES[LOGIT])
    again = run(result)
    assert again["reused"].tolist() == [True] * 6 + [False] and again["disagreement"][2] == pytest.approx(0)
    figure = Figure()
    assert cdajax.plot_efficiency(table, figure=figure) is figure and len(figure.axes) == 2


def run_chain(algorithm, state, steps=4000):
    _, (states, info) = blackjax.util.run_inference_algorithm(KEY, algorithm, steps, initial_state=state)
    assert abs(info.is_accepted.mean() - info.acceptance_rate.mean()) < Z_LIMIT * 0.5 / np.sqrt(steps)
    return states.position["beta"][None], info


def test_the_kernel_with_its_warm_up():
    model = cases.model("regression")
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(rng_key=KEY, position=model.initial_position())
    truth = cases.expected("posterior-regression")["beta"]
    assert_same_posterior(run_chain(cdajax.cda(model, **parameters), state)[0], **truth)

    def advance(model, parameters, states):
        step = jax.vmap(cdajax.cda(model, **parameters).step)

        def body(states, key):
            states, _ = step(jax.random.split(key, 8), states)
            return states, states.position["beta"]

        return jax.lax.scan(body, states, jax.random.split(KEY, 600))[1]

    draws = jax.jit(advance)(model, parameters, jax.tree.map(lambda leaf: np.stack([leaf] * 8), state))
    assert_same_posterior(draws[100:].swapaxes(0, 1), **truth)


def test_the_options_of_the_warm_up():
    adaptation = cdajax.calibration_adaptation(
        LOGIT, latent="inverse_gaussian", size=4, num_sweeps=2, trajectory=False, radius=3.0
    )
    (state, parameters), _ = adaptation.run(KEY, LOGIT.initial_position(), num_steps=50)
    assert_same_posterior(run_chain(cdajax.cda(LOGIT, **parameters), state)[0], QUANTILES[LOGIT])


def test_the_kernel_with_a_calibration_alone():
    position = LOGIT.initial_position()
    calibration = jax.jit(lambda at: cdajax.calibrate(LOGIT, at, latent="polya_gamma", size=4))(position)
    algorithm = cdajax.cda(LOGIT, calibration, num_sweeps=2)
    assert_same_posterior(run_chain(algorithm, algorithm.init(position))[0], QUANTILES[LOGIT])


def test_the_kernel_for_a_mixed_model():
    position = SITES.initial_position()
    assert set(position) == {"beta", "log_sd_site", "u_site"}
    (state, parameters), _ = cdajax.calibration_adaptation(SITES).run(KEY, position)
    draws, info = run_chain(cdajax.cda(SITES, **parameters), state)
    assert_same_posterior(draws, **landmarks(reference(SITES)["beta"].values))
    assert 0.2 < info.level_acceptance_rate.mean() <= 1


KERNELS = {
    "cda": (LOGIT, lambda model: cdajax.paper.cda(model, r=0.9, b=0.1, accept="site")),
    "gibbs": (LOGIT, lambda model: cdajax.paper.approximate_cda_gibbs(model, r=1.0, b=0.0)),
    "subsampled": (
        LOGIT,
        lambda model: cdajax.paper.approximate_subsampled(model, KEY, fraction=0.5, r=1.0, b=0.0, redraw=False),
    ),
    "da": (PROBIT, lambda model: cdajax.paper.da(model)),
    "px_da": (PROBIT, lambda model: cdajax.paper.px_da(model)),
    "nb_da": (POISSON, lambda model: cdajax.paper.approximate_nb_da(model, limit=5.0)),
    "scaled_da": (PROBIT, lambda model: cdajax.paper.scaled_da(model, alpha=1.2)),
    "metropolis": (LOGIT, lambda model: cdajax.paper.metropolis(model, scale=2.0, local=True)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_of_the_paper(name):
    model, build = KERNELS[name]
    algorithm = build(model)
    assert_same_posterior(run_chain(algorithm, algorithm.init(model.initial_position()))[0], QUANTILES[model])


def test_the_papers_warm_up():
    adaptation = cdajax.paper.adaptation(PROBIT, information="expected")
    (state, parameters), info = adaptation.run(KEY, PROBIT.initial_position(), num_steps=30)
    assert info.r.shape == info.b.shape == (30, len(info.rows))
    assert_same_posterior(run_chain(cdajax.paper.cda(PROBIT, **parameters), state)[0], QUANTILES[PROBIT])


def test_the_papers_rules():
    eta = -2.0
    r = special.ndtr(eta) * special.ndtr(-eta) / stats.norm.pdf(eta) ** 2
    position, wanted = {"beta": np.array([eta])}, np.array([[r], [eta * (np.sqrt(r) - 1)]])
    np.testing.assert_allclose(cdajax.paper.fisher_rule(PROBIT, position), wanted)
    np.testing.assert_allclose(cdajax.paper.fisher_rule(cdajax.paper.unmerge(PROBIT), position), wanted.repeat(100, 1))
    np.testing.assert_allclose(cdajax.paper.optimized_rule(PROBIT, position, information="expected"), wanted, 1e-3)
