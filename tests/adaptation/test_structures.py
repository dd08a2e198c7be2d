"""Whole fits of models with structures, against NUTS on densities written by hand, and by simulation."""

import warnings
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import cdajax
from cdajax.adaptation import frame_choice
from cdajax.models import packed
from cdajax.models.approximation.blocks.chain import Chain
from cdajax.models.approximation.blocks.coupled import Coupled
from tests.adaptation.envelopes import of_one_shape
from tests.checks import Z_LIMIT, errors_between, ess, log_likelihood
from tests.structured import Case, areas, autoregression, correlated, features, smooth, walk

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cdajax.FitWarning")]


def sample(model, **keywords):
    return cdajax.sample(model, **{"chains": 4, "draws": 1500, "progress": False} | keywords)


def assert_agree(posterior, reference, names=None):
    draws, expected = (features(own, names or list(reference)) for own in (posterior, reference))
    error, least = errors_between(draws, expected).max(), [ess(own, "bulk").min() for own in (draws, expected)]
    print(f"largest z {error:.1f}, least ESS {least[0]:.0f} and {least[1]:.0f}")
    assert error < Z_LIMIT and min(least) > 200


def contraception(folder):
    table = pd.read_csv(folder / "contraception.csv").query("district <= 36 and woman % 2 == 0")
    table = table.assign(age=table.age.round() / 10, town=1 * (table.urban == "Y"))
    table = table.assign(children=table.livch.str[0].astype(int))
    columns = {"urban[Y]": table.town} | {f"urban[{own}]:age": (table.urban == own) * table.age for own in "NY"}
    parts = [correlated(table, "district", ["town"]), smooth(table, "age", 6, "urban"), walk(table, "children", 1)]
    return Case(table, "logit", "1", columns, parts), table.use.to_numpy()


def ticks(folder):
    table = pd.read_csv(folder / "grouseticks.csv").query("HEIGHT < 475")
    table = table.assign(x=(table.HEIGHT - 440) / 30, z=(table.LOCATION - 20) / 20)
    parts = [correlated(table, "YEAR", ["x", "z"]), autoregression(table, "HEIGHT")]
    return Case(table, "negative_binomial", "x", table[["x"]], parts, level=1.5), table.TICKS.to_numpy()


def tracts(folder):
    """The first tracts, cut off from the rest of the city, make several components and islands."""
    table, pairs = pd.read_csv(folder / "nyc_tracts.csv")[:50], pd.read_csv(folder / "nyc_neighbours.csv").to_numpy()
    graph = np.vstack([pairs[(pairs <= 50).all(axis=1)] - 1, np.column_stack([np.arange(50)] * 2)])
    table, offset = table.assign(area=table.tract - 1), np.log(table.population.to_numpy().clip(10) / 4000)
    case = Case(table, "poisson", "1", {}, [areas(table, "area", graph)], level=1.5, offset=offset, graph=graph)
    return case, table.injuries.to_numpy()


def herds(folder):
    table = pd.read_csv(folder / "cbpp.csv")
    parts = [walk(table, "period", 2), autoregression(table, "herd"), smooth(table, "size", 5, period=40)]
    case = Case(table, "cloglog", "1", {}, parts, level=-2, trials=table["size"].to_numpy())
    return case, table.incidence.to_numpy()


@cache
def with_reference(make, folder):
    case, y = make(folder)
    return case, y, case.nuts(y, acceptance=0.97)


@pytest.mark.parametrize("make", [contraception, ticks, tracts, herds])
def test_real_data_agree_with_nuts(make, data_dir):
    case, y, reference = with_reference(make, data_dir)
    model = case.model(y)
    blocks = {type(block): block for block in model.approximation.blocks.blocks}
    if make is contraception:
        assert len(blocks[Coupled].information) == 36
    if make is ticks:
        assert Chain in blocks and blocks[Coupled].information.shape == (1, 9, 9)
    if make is tracts:
        assert len(model.structures[1].anchors) > 1 and not model.structures[1].anchors.any(axis=0).all()
    result = sample(model)
    assert result.posterior.attrs["sampler"] == "cda"
    assert_agree(result.posterior, reference)


def test_a_horseshoe_on_sparse_words_agrees_with_nuts(data_dir):
    rows, columns = pd.read_csv(data_dir / "bibtex_words.csv.gz").to_numpy().T
    X = sparse.csr_array((np.ones(len(rows)), (rows, columns)))[:600, ::46]
    X, y = X[:, X.sum(axis=0) > 2], pd.read_csv(data_dir / "bibtex_tags.csv").semantic.to_numpy()[:600]
    table = pd.DataFrame(X.toarray()).add_prefix("w")
    case = Case(table, "probit", "1", table, [], shrunk=table.columns, level=-1.5)
    X = sparse.hstack([np.ones((600, 1)), X], "csr")
    model = cdajax.from_arrays(X, y, link="probit", names=list(case.columns), prior=case.prior)
    assert_agree(sample(model, draws=8000).posterior, case.nuts(y, 8000, acceptance=0.97))


@pytest.mark.parametrize("keywords", [{"sampler": "nuts"}, {"dtype": "float32"}], ids=["nuts", "float32"])
def test_other_ways_to_sample(keywords, data_dir):
    case, y, reference = with_reference(contraception, data_dir)
    posterior = sample(case.model(y), **keywords).posterior
    assert posterior["corr_district"].dtype == keywords.get("dtype", "float64")
    assert_agree(posterior, reference)


def test_resuming_keeping_stopping_and_loo(data_dir, tmp_path):
    case, y, reference = with_reference(tracts, data_dir)
    model, name = case.model(y), "u_bym2(area)"
    whole = sample(model)
    sample(model, draws=700, checkpoint=tmp_path)
    resumed = sample(model, checkpoint=tmp_path)
    for each in model.variable_names:
        np.testing.assert_array_equal(resumed.posterior[each], whole.posterior[each])
    with pytest.raises(cdajax.InputError, match="different run"):
        sample(case.model(y, namespace={"graph": np.vstack([case.graph, [0, 49]])}), checkpoint=tmp_path)

    names = ["beta", "sd_bym2(area)", "share_bym2(area)"]
    short = sample(model, keep=names, ess=1000, draws=50_000)
    assert sorted(short.posterior.data_vars) == names and short.posterior.sizes["draw"] < 50_000
    assert ess(features(short.posterior, names), "bulk").min() >= 1000
    mean, sd = short.posterior_moments[name].values
    assert (abs(mean - reference[name].mean(axis=(0, 1))) < Z_LIMIT * sd * (2 / 1000) ** 0.5).all()

    eta = whole.posterior["beta"].values + whole.posterior[name].values + case.offset
    rows = log_likelihood("poisson", eta, y).reshape(-1, len(y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = cdajax.loo(model, whole)
    in_sample = found.elpd + found.p if hasattr(found, "elpd") else found.elpd_loo + found.p_loo
    assert in_sample == pytest.approx(special.logsumexp(rows, axis=0, b=1 / len(rows)).sum())


def run_chains(algorithm, starts, steps):
    def chain(key, position):
        def step(state, key):
            state, _ = algorithm.step(key, state)
            return state, state.position

        return jax.lax.scan(step, algorithm.init(position), jax.random.split(key, steps))[1]

    return jax.vmap(chain)(jax.random.split(jax.random.key(1), len(starts["beta"])), starts)


def test_a_kernel_under_vmap_follows_a_given_prior_and_offset(data_dir):
    case, y, reference = with_reference(tracts, data_dir)
    model = case.model(y, prior=cdajax.Normal(0, 3), offset=0.7 * case.offset + 0.3)
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())

    @jax.jit
    def run(scale, offset):
        algorithm = cdajax.cda(model.given(prior=cdajax.Normal(1.5, scale), offset=offset), **parameters)
        positions = run_chains(algorithm, jax.tree.map(lambda leaf: np.stack([leaf] * 4), state.position), 2500)
        return jax.vmap(jax.vmap(model.variables))(positions)

    assert_agree({name: own[:, 300:] for name, own in run(0.7, case.offset).items()}, reference)


def test_no_chain_is_trapped_by_an_extreme_correlation_or_a_tiny_scale():
    """Chains start in those corners, and the data put the truth near some of them."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=400), "g": np.arange(400) % 40, "t": rng.integers(10, size=400)})
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 40)[table.g] * (1 + table.x)))
    model = cdajax.from_formula("y ~ s(x, k=6) + (x|g) + ar1(t)", table.assign(y=y), family="poisson")
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    usual = jax.device_get(state.position)
    corners = [{"log_sd_s(x)": -12.0, "u_s(x)": np.zeros(6)}, {"log_sd_ar1(t)": -12.0, "u_ar1(t)": np.zeros(10)}]
    corners += [{"log_sd_x|g": -12.0, "u_x|g": np.zeros(40)}]
    for sign in (1, -1):
        aligned = sign * usual["u_g"] * np.exp(usual["log_sd_x|g"] - usual["log_sd_g"])
        corners += [{"atanh_corr_g": np.array([8.0 * sign]), "u_x|g": aligned}]
        corners += [{"atanh_rho_ar1(t)": 8.0 * sign, "u_ar1(t)": 0.01 * float(sign) ** np.arange(10)}]
    starts = jax.tree.map(lambda *leaves: np.stack(leaves), *[usual] * 4, *(usual | own for own in corners))
    positions = jax.device_get(jax.jit(lambda own: run_chains(cdajax.cda(model, **parameters), own, 1200))(starts))
    hypers = np.dstack([own[:, 200:] for name, own in positions.items() if name.startswith(("log_sd", "atanh"))])
    assert np.median(np.tanh(positions["atanh_corr_g"])) > 0.97 and np.median(positions["log_sd_ar1(t)"]) < -2.5
    assert errors_between(hypers[4:], hypers[:4]).max() < Z_LIMIT
    assert min(ess(chain[None], "bulk").min() for chain in hypers) > 25


def rare_cells(has_horseshoe):
    """Poisson counts in cells. A cell's total is sufficient for the many rows among which its exposure is shared."""
    rng, count = np.random.default_rng(0), 240
    table = pd.DataFrame({"x": rng.integers(-8, 9, count) / 5, "g": np.arange(count) % 8, "t": np.arange(count) % 15})
    table = table.assign(a=rng.normal(size=count), b=1 * (rng.random(count) < 0.2), c=rng.integers(2, size=count))
    if has_horseshoe:
        # Rows of one size in every cell give the columns the same standard deviations.
        columns, parts = table[["a", "b", "c", "x"]], [smooth(table, "x", 6)]
        return Case(table, "poisson", "a + b + c", columns, parts, shrunk=["a", "b", "c"], level=-1)
    parts = [smooth(table, "x", 6), correlated(table, "g", ["x"]), autoregression(table, "t")]
    return Case(table, "poisson", "1", table[["x"]], parts, level=-1)


@pytest.mark.parametrize("has_horseshoe, dtype", [(False, "float64"), (True, "float32")])
def test_a_sample_of_the_rows_agrees_with_nuts(has_horseshoe, dtype):
    case, rng = rare_cells(has_horseshoe), np.random.default_rng(1)
    cells, shares = case.table, rng.dirichlet(np.full(150, 5), len(case.table))
    eta = -1.3 + np.sin(2 * cells.x) + 0.8 * cells.b + rng.normal(0, 0.3, 8)[cells.g] * (1 + cells.x)
    y = rng.poisson(shares * np.exp(eta.to_numpy())[:, None])
    rows = cells.loc[cells.index.repeat(150)].reset_index(drop=True)
    result = sample(case.model(y.ravel(), rows, exposure=shares.ravel()), dtype=dtype, draws=2000)
    assert "events are rare" in result.posterior.attrs["sampler_reason"]
    assert not result.sample_stats["broken_bounds"].any()
    assert has_horseshoe or result.sample_stats["rows_read"].mean() < y.size / 3
    assert_agree(result.posterior, case.nuts(y.sum(axis=1), acceptance=0.97))


def assert_calibrated(case, runs):
    """Return why each fit took its path."""
    truths, _, outcomes = case.simulate(np.random.default_rng(0), runs)
    ranks, reasons = [], []
    for seed, (truth, y) in enumerate(zip(features(jax.tree.map(lambda x: x[None], truths))[0], outcomes, strict=True)):
        result = sample(case.model(y), draws=11, thin=3, warmup=100, seed=seed)
        assert not result.sample_stats["broken_bounds"].any()
        reasons.append(result.posterior.attrs["sampler_reason"])
        ranks.append((features(result.posterior, list(truths)) < truth).sum(axis=(0, 1)))
    bins = np.array([np.bincount(column // 9, minlength=5) for column in np.transpose(ranks)])
    least = stats.chisquare(bins, axis=1).pvalue.min()
    print(f"least p {least:.2g} of {len(bins)}")
    assert least > 0.01 / len(bins)
    return reasons


def simulated_table(rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(size=rows) for name in ("x", "z", "v")})
    return table.assign(g=rng.integers(5, size=rows), t=rng.integers(6, size=rows), area=rng.integers(6, size=rows))


def test_simulation_based_calibration():
    table, graph = simulated_table(60), [(0, 1), (1, 2), (3, 4), (5, 5)]
    parts = [smooth(table, "x", 5), correlated(table, "g", ["x"]), areas(table, "area", graph)]
    parts += [autoregression(table, "t"), walk(table, "area", 1), walk(table, "g", 2)]
    columns = table[["z", "v", "x"]]
    assert_calibrated(Case(table, "logit", "z + v", columns, parts, shrunk=["z", "v"], trials=5, graph=graph), 40)


def test_simulation_based_calibration_on_a_sample_of_the_rows(monkeypatch):
    rows, heavy, capacity = 16_000, 300, 2500

    monkeypatch.setattr(frame_choice, "build_envelope", partial(of_one_shape, heavy=heavy, capacity=capacity))
    monkeypatch.setattr(packed, "_LEAST_READS", 0)
    table = simulated_table(rows)
    table = table.assign(x=np.tanh(table.x).round(2), z=np.tanh(table.z))
    parts = [smooth(table, "x", 5), correlated(table, "g", ["z"]), autoregression(table, "t")]
    case = Case(table, "logit", "1", table[["x"]], parts, level=-7.5, trials=np.sign(np.arange(rows)))
    assert np.mean(["events are rare" in reason for reason in assert_calibrated(case, 30)]) > 0.9
