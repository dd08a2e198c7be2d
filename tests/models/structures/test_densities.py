"""The log density of each structure against SciPy's, and its prior draws against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import cdajax
from cdajax.models.structures.areal import scaling_factor
from cdajax.sampling.checkpoints.identity import fingerprint
from tests.checks import log_likelihood
from tests.structured import area_roots, smooth_roots, spline_basis, walk_roots

GRAPH = [(0, 1), (1, 2), (2, 0), (2, 3), (4, 5), (6, 6)]
LEAST_P = 1e-4


def table(rows=60):
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(1, 2, rows) for name in ("x", "z", "v", "w")}
    columns |= {"g": np.arange(rows) % 4, "h": rng.integers(3, size=rows), "a": rng.choice(["p", "q"], rows)}
    columns |= {"t": rng.choice([0, 1, 2, 5, 6], rows), "hour": np.arange(rows) % 12, "area": np.arange(rows) % 7}
    return pd.DataFrame(columns | {"word": rng.integers(2, size=rows), "y": rng.poisson(2, rows)})


TABLE = table()


def build(terms, graph=GRAPH, **keywords):
    return cdajax.from_formula(f"y ~ {terms}", TABLE, family="poisson", namespace={"graph": graph}, **keywords)


def normal(values, covariance):
    """SciPy would take the pinned directions for singular ones."""
    return stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))).logpdf(values)


def from_partials(angles):
    first, *others = np.tanh(angles)
    if not others:
        return np.array([first])
    return np.array([first, others[0], first * others[0] + others[1] * np.sqrt((1 - first**2) * (1 - others[0] ** 2))])


def correlated(at, g, slopes, concentration):
    names, angles = [g, *(f"{x}|{g}" for x in slopes)], at[f"atanh_corr_{g}"]
    corr = np.eye(len(names))
    corr[np.tril_indices(len(names), -1)] = from_partials(angles)
    corr += np.tril(corr, -1).T
    jacobian = [from_partials(angles + 1e-20j * step).imag * 1e20 for step in np.eye(len(angles))]
    sds, u = np.exp([at[f"log_sd_{name}"] for name in names]), np.column_stack([at[f"u_{name}"] for name in names])
    density = normal(u, corr * np.outer(sds, sds)).sum() + (concentration - 1) * np.linalg.slogdet(corr)[1]
    return density + np.linalg.slogdet(jacobian)[1], (u[TABLE[g]] * np.c_[np.ones(60), TABLE[slopes]]).sum(axis=1)


def field(at, name, roots, matrix, curves=1):
    u, covariance = at[f"u_{name}"], roots.covariance(np.exp(at[f"log_sd_{name}"]))
    return normal(u.reshape(curves, -1), covariance).sum(), matrix @ u


def autoregression(at):
    rho, u = np.tanh(at["atanh_rho_ar1(t)"]), at["u_ar1(t)"]
    covariance = np.exp(2 * at["log_sd_ar1(t)"]) * rho ** abs(np.subtract.outer(np.arange(7), np.arange(7)))
    return normal(u, covariance) + np.log(1 - rho**2), u[TABLE.t]


def areas(at):
    sd, share = np.exp(at["log_sd_bym2(area)"]), special.expit(at["logit_share_bym2(area)"])
    own, spatial = at["u_bym2(area)"], at["u_spatial_bym2(area)"]
    density = normal(spatial, area_roots(7, GRAPH).covariance(sd * share**0.5)) + np.log(share * (1 - share))
    return density + stats.norm.logpdf(own, 0, sd * (1 - share) ** 0.5).sum(), (own + spatial)[TABLE.area]


def of_log(distribution, logs):
    return (distribution.logpdf(np.exp(logs)) + logs).sum()


def gaps(model, by_hand, roots={}):  # noqa: B006
    """Return the package's density less that by hand, at random points that nearly meet the fields' constraints."""
    rng, logdensity, found = np.random.default_rng(1), jax.jit(model.logdensity_fn), []
    shapes = {"beta": (len(model.names),)} | {f"log_sd_{term.name}": () for term in model.scaled}
    shapes |= {f"u_{term.name}": (term.count,) for term in model.groups if term is not model.shrunk}
    shapes |= {name: shape for structure in model.structures for name, shape in structure.shapes.items()}
    for _ in range(4):
        at = {name: rng.normal(0, 0.1 if name[:2] in ("u_", "be") else 0.8, shape) for name, shape in shapes.items()}
        for name, own in roots.items():
            root = np.hstack([0.1 * own.rough, own.free * np.where(abs(own.free).max(axis=0) > 0.1, 0.1, 1)])
            at[name] = (rng.normal(size=(len(at[name]) // len(root), len(root))) @ root.T).ravel()
        densities, etas = zip(*by_hand(at), strict=True)
        found.append(float(logdensity(at)) - sum(densities) - log_likelihood("poisson", sum(etas), TABLE.y).sum())
    return np.array(found)


def default_sds(at):
    return sum(of_log(stats.t(3, 0, 2.5), at[name]) for name in at if name.startswith("log_sd_")), 0


def test_the_density_of_correlated_effects_times_and_areas():
    terms = "(1 + x + z|g) + (v|h) + rw1(t) + rw2(t) + ar1(t) + bym2(area, graph)"
    model = build(terms, prior=cdajax.Normal(1, 2), correlation_prior=cdajax.LKJ(2.5))
    roots = {"u_rw1(t)": walk_roots(7, 1), "u_rw2(t)": walk_roots(7, 2), "u_spatial_bym2(area)": area_roots(7, GRAPH)}

    def by_hand(at):
        yield stats.norm.logpdf(at["beta"][0], 1, 2), at["beta"][0]
        yield from (correlated(at, "g", ["x", "z"], 2.5), correlated(at, "h", ["v"], 2.5))
        yield from (field(at, name, roots[f"u_{name}"], np.eye(7)[TABLE.t]) for name in ("rw1(t)", "rw2(t)"))
        yield from (autoregression(at), areas(at), default_sds(at))

    assert np.ptp(gaps(model, by_hand, roots)) < 1e-4


def test_the_density_of_smooths():
    model = build("s(x) + s(z, k=6, by=a) + s(hour, k=5, cyclic=True) + s(v, k=5, by=w)", prior=cdajax.Normal(0, 2))
    settings = {"x": (10,), "z": (6,), "hour": (5, 12), "v": (5,)}
    roots = {x: smooth_roots(TABLE[x], *own) for x, own in settings.items()}
    bases = {x: spline_basis(TABLE[x], *own)[0](TABLE[x]) for x, own in settings.items()}
    is_q = (TABLE.a == "q").to_numpy()
    bases["z"] = np.hstack([bases["z"] * ~is_q[:, None], bases["z"] * is_q[:, None]])
    bases["v"] = bases["v"] * TABLE[["w"]].to_numpy()
    columns = {"Intercept": np.ones(60), "x": TABLE.x, "a[q]": is_q, "w": TABLE.w, "w:v": TABLE.w * TABLE.v}
    columns |= {"a[p]:z": ~is_q * TABLE.z, "a[q]:z": is_q * TABLE.z}
    assert set(model.names) == set(columns)

    def by_hand(at):
        yield stats.norm.logpdf(at["beta"], 0, 2).sum(), at["beta"] @ np.array([columns[n] for n in model.names])
        yield from (field(at, f"s({x})", roots[x], bases[x], 1 + (x == "z")) for x in settings)
        yield default_sds(at)

    # The package rounds a smooth's scale to five digits.
    assert np.ptp(gaps(model, by_hand, {f"u_s({x})": own for x, own in roots.items()})) < 5e-3


@pytest.mark.parametrize("is_intercept_stated", [False, True])
def test_the_density_of_a_horseshoe(is_intercept_stated):
    prior = cdajax.Horseshoe(global_scale=0.3, slab_scale=1.5, slab_df=5)
    if is_intercept_stated:
        prior = dict.fromkeys(["x", "z", "word"], prior) | {"Intercept": cdajax.Normal(0, 10)}
    X = TABLE[["x", "z", "word"]].to_numpy()

    def by_hand(at):
        intercept, slopes, slab = at["beta"][0], at["beta"][1:], np.exp(at["log_slab_scale"])
        plain = np.exp(at["log_sd_(shrunk)"] + at["log_local_scale"])
        sds = np.sqrt(slab**2 * plain**2 / (slab**2 + plain**2)) / [*X.std(axis=0)[:2], 1]
        yield stats.norm.logpdf(slopes, 0, sds).sum(), intercept + X @ slopes
        yield stats.norm.logpdf(intercept + (not is_intercept_stated) * X.mean(axis=0) @ slopes, 0, 10), 0
        yield of_log(stats.halfcauchy(0, 0.3), at["log_sd_(shrunk)"]), 0
        yield of_log(stats.halfcauchy(), at["log_local_scale"]), 0
        yield of_log(stats.invgamma(2.5, scale=2.5 * 1.5**2), 2 * at["log_slab_scale"]), 0

    assert np.ptp(gaps(build("x + z + word", prior=prior), by_hand)) < 1e-8


def test_the_density_under_priors_by_name():
    prior = {"C(h)": cdajax.Normal(1, 0.3), "C(h)[2]": cdajax.StudentT(4, -1, 0.2), "z : x": cdajax.Normal(0, 0.1)}
    model = build("v + C(h) + x:z + (1|g)", prior=prior | {"sd_g": cdajax.HalfStudentT(5, 0.4)})
    X = np.column_stack([TABLE.v, TABLE.h == 1, TABLE.h == 2, TABLE.x * TABLE.z])
    assert model.names == ("Intercept", "v", "C(h)[1]", "C(h)[2]", "x:z")
    priors = stats.norm(0, 2.5 / X[:, 0].std()), stats.norm(1, 0.3), stats.t(4, -1, 0.2), stats.norm(0, 0.1)

    def by_hand(at):
        intercept, slopes = at["beta"][0], at["beta"][1:]
        yield stats.norm.logpdf(intercept + X.mean(axis=0) @ slopes, 0, 10), intercept + X @ slopes
        yield sum(own.logpdf(slope) for own, slope in zip(priors, slopes, strict=True)), 0
        yield stats.norm.logpdf(at["u_g"], 0, np.exp(at["log_sd_g"])).sum(), at["u_g"][TABLE.g]
        yield of_log(stats.t(5, 0, 0.4), at["log_sd_g"]), 0

    assert np.ptp(gaps(model, by_hand)) < 1e-8


def prior_draws(terms, draws=1000, **keywords):
    prior = cdajax.sample_prior(build(terms, **keywords), draws=draws, outcomes=False).prior
    return {name: prior[name].values[0] for name in prior.data_vars}


def assert_follow(values, distribution):
    """Each column must, and so must all together: they are to be independent."""
    values = np.reshape(values, (len(values), -1))
    assert stats.kstest(values, distribution.cdf).pvalue.min() > LEAST_P / values.shape[1]
    assert stats.kstest(values.ravel(), distribution.cdf).pvalue > LEAST_P


def assert_standard(values):
    assert_follow(values, stats.norm())
    assert abs(np.corrcoef(values.T) - np.eye(values.shape[1])).max() < 4.5 / len(values) ** 0.5


def whitened(values, covariances):
    return np.linalg.solve(np.linalg.cholesky(covariances), values[..., None])[..., 0]


@pytest.mark.parametrize("slopes, concentration", [(["x"], 3), (["x", "z"], None), (["x", "z", "v"], 0.6)])
def test_prior_draws_of_correlated_effects(slopes, concentration):
    prior = concentration and cdajax.LKJ(concentration)
    drawn, names = prior_draws(f"({' + '.join(slopes)}|g)", correlation_prior=prior), ["", *(f"{x}|" for x in slopes)]
    shape = (concentration or 1) - 1 + len(names) / 2
    for pair in zip(*np.tril_indices(len(names), -1), strict=True):
        assert_follow(drawn["corr_g"][:, *pair], stats.beta(shape, shape, -1, 2))
    u = np.stack([drawn[f"u_{name}g"] / drawn[f"sd_{name}g"][:, None] for name in names], axis=2)
    assert_standard(whitened(u, drawn["corr_g"][:, None]).reshape(len(u), -1))


def test_prior_draws_of_times_and_areas():
    drawn = prior_draws("rw1(t) + rw2(t) + ar1(t) + bym2(area, graph)")
    u = {name[2:]: own / drawn[f"sd_{name[2:]}"][:, None] for name, own in drawn.items() if name.startswith("u_")}
    assert_follow(np.column_stack([drawn[f"sd_{name}"] for name in u]) ** 2 / 2.5**2, stats.f(1, 3))
    for order in (1, 2):
        assert_standard(np.diff(u[f"rw{order}(t)"], order))
        assert abs(drawn[f"u_rw{order}(t)"].mean(axis=1)).max() < 1e-3
    assert_follow(np.polyfit(stats.zscore(np.arange(7)), drawn["u_rw2(t)"].T, 1)[0], stats.norm(0, 2.5))

    rho, share = drawn["rho_ar1(t)"], drawn["share_bym2(area)"][:, None, None]
    assert_follow(np.column_stack([(rho + 1) / 2, share.ravel()]), stats.uniform())
    assert_standard(whitened(u["ar1(t)"], rho[:, None, None] ** abs(np.subtract.outer(np.arange(7), np.arange(7)))))
    assert_standard(whitened(u["bym2(area)"], (1 - share) * np.eye(7) + share * area_roots(7, GRAPH).covariance(1)))


def test_a_smooths_sd_is_the_root_mean_square_of_its_curve():
    drawn = prior_draws("s(x, k=6)")
    u, basis = drawn["u_s(x)"] / drawn["sd_s(x)"][:, None], spline_basis(TABLE.x, 6)[0](TABLE.x)
    squares = ((u @ basis.T) ** 2).mean(axis=1)
    assert abs(squares.mean() - 1) < 4.5 * stats.sem(squares)
    assert_standard(u @ np.linalg.inv(np.hstack(smooth_roots(TABLE.x, 6)))[:4].T)


def test_prior_draws_of_a_horseshoe():
    drawn, rng = prior_draws("x + z + v + word", 2000, prior=cdajax.Horseshoe(1)), np.random.default_rng(0)
    units = [*TABLE[["x", "z", "v"]].std(ddof=0), 1]
    first_scale = 1 / (4 - 1) / np.sqrt(TABLE.y.sum() * (3 + TABLE.word.var(ddof=0)) / 4)
    assert_follow(drawn["global_scale"], stats.halfcauchy(0, first_scale))
    assert_follow(drawn["slab_scale"] ** 2, stats.invgamma(2, scale=8))
    plain = first_scale * abs(rng.standard_cauchy((2, 50_000)).prod(axis=0))
    slab = stats.invgamma(2, scale=8).rvs(50_000, rng)
    expected = rng.normal(0, np.sqrt(slab * plain**2 / (slab + plain**2)))
    for effects in (drawn["beta"][:, 1:] * units).T:
        assert stats.ks_2samp(abs(effects), abs(expected)).pvalue > LEAST_P


def test_the_scaling_factor_of_new_york(data_dir):
    pairs = pd.read_csv(data_dir / "nyc_neighbours.csv").to_numpy() - 1
    adjacency = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (1921, 1921))
    assert scaling_factor(adjacency + adjacency.T) == pytest.approx(0.7137, abs=5e-5)


def test_a_checkpoint_tells_structures_apart():
    variants = {
        "(x|g)": [{}, {"correlation_prior": cdajax.LKJ(2)}],
        "bym2(area, graph)": [{}, {"graph": [*GRAPH, (0, 3)]}, {"graph": [*GRAPH[:3], (1, 3), *GRAPH[4:]]}],
        "x + z": [{}, *({"prior": cdajax.Horseshoe(*own)} for own in [(1,), (0.5,), (1, 3), (1, 2, 7)])],
        "x + v": [{"prior": {name: own}} for name in "xv" for own in (cdajax.Horseshoe(), cdajax.Normal(0, 1))],
        "ar1(t)": [{}, {"prior": {"ar1(t)": cdajax.HalfStudentT(3, 1)}}],
    }
    others = "(x||g)", "rw1(t)", "rw2(t)", "rw1(t, step=0.5)", "s(hour)", "s(hour, k=9)", "s(hour, cyclic=True)"
    variants |= dict.fromkeys([*others, "s(hour, cyclic=True, period=13)"], [{}])
    prints = [fingerprint(build(terms, **own)) for terms, each in variants.items() for own in each]
    assert len(set(prints)) == len(prints)
    assert fingerprint(build("bym2(area, graph)", [pair[::-1] for pair in GRAPH[::-1]] + GRAPH)) == prints[2]
