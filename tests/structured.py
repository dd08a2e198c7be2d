"""Models with correlated effects, fields and a horseshoe, written a second time without the package's own code.

Each unknown is a function of standard normals. So one description gives exact draws from the prior, and a non-centred
density for BlackJAX's NUTS.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, log_ndtr, ndtr
from scipy import integrate, interpolate, linalg
from scipy.sparse import csgraph

import cdajax
from tests.mixed_cases import draw_outcomes, family_options

PINNED, TREND_SD = 1e-4, 2.5
SD_SCALE, GLOBAL_SCALE, SLAB_SCALE = 0.5, 0.1, 0.7
HORSESHOE = cdajax.Horseshoe(global_scale=GLOBAL_SCALE, slab_scale=SLAB_SCALE, slab_df=2)


class Roots(NamedTuple):
    """A field is ``σ * rough @ z + free @ z'``, for standard normal z and z'."""

    rough: np.ndarray
    free: np.ndarray

    def covariance(self, sd):
        return sd**2 * self.rough @ self.rough.T + self.free @ self.free.T


def constrained(penalty, summaries, sds):
    """The field with this `penalty`, whose linear `summaries` are independent of the rest and have these `sds`."""
    inside, unpenalised = linalg.null_space(summaries), np.linalg.eigh(penalty)[1][:, : len(summaries)]
    values, vectors = np.linalg.eigh(inside.T @ penalty @ inside)
    return Roots(inside @ vectors / np.sqrt(values), unpenalised @ np.linalg.inv(summaries @ unpenalised) * sds)


def walk_roots(count, order):
    differences, times = np.diff(np.eye(count), order, axis=0), np.arange(count)
    line = np.linalg.pinv(np.column_stack([np.ones(count), (times - times.mean()) / times.std()]))
    return constrained(differences.T @ differences, line[:order], [PINNED, TREND_SD][:order])


def spline_basis(x, k, period=None):
    """Return the function from values and a derivative's order to k cubic B-splines, and the knots."""
    values = np.unique(x)
    if period is None:
        knots = np.quantile(values, np.linspace(0, 1, k - 2))
        return interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(k), 3), knots
    knots = np.quantile(np.append(values, values[0] + period), np.linspace(0, 1, k + 1))
    around = np.concatenate([knots[-4:-1] - period, knots, knots[1:4] + period])
    return interpolate.BSpline(around, np.eye(k)[np.arange(k + 3) % k], 3, extrapolate="periodic"), knots


def smooth_roots(x, k, period=None):
    (basis, knots), values = spline_basis(x, k, period), np.unique(x)
    bends = basis(np.linspace(knots[:-1], knots[1:], 3), 2)  # Simpson's rule is exact for their products
    penalty = np.tensordot(np.diff(knots), integrate.simpson(bends[..., None] * bends[..., None, :], dx=0.5, axis=0), 1)
    line = np.column_stack([np.ones(len(values)), (values - values.mean()) / values.std()])[:, : 1 if period else 2]
    rough, free = constrained(penalty, np.linalg.pinv(line) @ basis(values), PINNED)
    return Roots(rough / np.sqrt(((basis(values) @ rough) ** 2).sum(axis=1).mean()), free)


def area_roots(count, pairs):
    adjacency = np.zeros((count, count))
    adjacency[tuple(np.transpose(pairs))] = 1
    adjacency = np.maximum(adjacency, adjacency.T) * (1 - np.eye(count))
    component, roughs, frees = csgraph.connected_components(adjacency)[1], [], []
    for one in np.unique(component):
        pick = np.eye(count)[:, component == one]
        if (size := pick.shape[1]) == 1:
            roughs.append(pick)
            continue
        laplacian = pick.T @ (np.diag(adjacency.sum(axis=1)) - adjacency) @ pick
        factor = np.exp(np.log(np.linalg.pinv(laplacian, 1e-10).diagonal()).mean())
        rough, free = constrained(factor * laplacian, np.full((1, size), 1 / size), PINNED)
        roughs, frees = [*roughs, pick @ rough], [*frees, pick @ free]
    return Roots(np.hstack(roughs), np.hstack(frees))


class Part(NamedTuple):
    """`build` takes a source of standard normals, and returns the result's variables, the position's entries, and η."""

    text: str
    build: Callable


def _sd(take):
    """The quantile function of a half-t with 4 degrees of freedom."""
    angle = jnp.arcsin(ndtr(take()))
    return SD_SCALE * jnp.sqrt(8 * jnp.sin(2 * angle / 3) * jnp.sin(angle / 3) / jnp.cos(angle))


def _half_cauchy(noise):
    return 1 / jnp.tan(jnp.pi / 2 * ndtr(-noise))


def _field(take, roots, sd):
    return sd * (roots.rough @ take(roots.rough.shape[1])) + roots.free @ take(roots.free.shape[1])


def _penalised(text, name, roots, matrix):
    def build(take):
        u = _field(take, roots, sd := _sd(take))
        return {f"sd_{name}": sd, f"u_{name}": u}, {f"log_sd_{name}": jnp.log(sd), f"u_{name}": u}, matrix @ u

    return Part(text, build)


def smooth(table, x, k, by=None, period=None):
    matrix, roots = spline_basis(table[x], k, period)[0](table[x]), smooth_roots(table[x], k, period)
    if by:
        levels = np.unique(table[by])
        matrix = np.hstack([matrix * (table[by] == level).to_numpy()[:, None] for level in levels])
        roots = Roots(*(np.kron(np.eye(len(levels)), root) for root in roots))
    text = f"s({x}, k={k}" + f", by={by}" * bool(by) + f", cyclic=True, period={period}" * bool(period) + ")"
    return _penalised(text, f"s({x})", roots, matrix)


def walk(table, t, order):
    steps, name = (table[t] - table[t].min()).to_numpy(), f"rw{order}({t})"
    return _penalised(name, name, walk_roots(steps.max() + 1, order), np.eye(steps.max() + 1)[steps])


def autoregression(table, t):
    steps, name = (table[t] - table[t].min()).to_numpy(), f"ar1({t})"

    def build(take):
        sd, rho = _sd(take), 2 * ndtr(take()) - 1
        news = jnp.sqrt(1 - rho**2) * take(steps.max() + 1)
        u = sd * jax.lax.scan(lambda last, new: (rho * last + new, last), take(), news)[1]
        position = {f"log_sd_{name}": jnp.log(sd), f"atanh_rho_{name}": jnp.arctanh(rho), f"u_{name}": u}
        return {f"sd_{name}": sd, f"rho_{name}": rho, f"u_{name}": u}, position, u[steps]

    return Part(name, build)


def areas(table, area, pairs):
    """The areas count from zero."""
    count, name = np.max(pairs) + 1, f"bym2({area})"
    roots = area_roots(count, pairs)

    def build(take):
        sd, share = _sd(take), ndtr(take())
        own, spatial = sd * jnp.sqrt(1 - share) * take(count), _field(take, roots, sd * jnp.sqrt(share))
        position = {f"log_sd_{name}": jnp.log(sd), f"logit_share_{name}": jnp.log(share / (1 - share))}
        position |= {f"u_{name}": own, f"u_spatial_{name}": spatial}
        variables = {f"sd_{name}": sd, f"share_{name}": share, f"u_{name}": own + spatial}
        return variables, position, (own + spatial)[table[area].to_numpy()]

    return Part(f"bym2({area}, graph)", build)


def correlated(table, g, slopes):
    """The correlations of k normal vectors of length k + 1 are uniform over all correlation matrices."""
    levels, index = np.unique(table[g], return_inverse=True)
    names, covariates = [g, *(f"{x}|{g}" for x in slopes)], np.vstack([np.ones(len(table)), table[slopes].to_numpy().T])

    def build(take):
        vectors, sds = take(len(names), len(names) + 1), jnp.stack([_sd(take) for _ in names])
        vectors /= jnp.linalg.norm(vectors, axis=1, keepdims=True)
        corr, axes = vectors @ vectors.T, []
        for vector in vectors:  # Gram-Schmidt, since LAPACK is slow to call at every gradient
            rest = vector - sum((vector @ axis) * axis for axis in axes)
            axes.append(rest / jnp.linalg.norm(rest))
        u = sds[:, None] * (vectors @ jnp.stack(axes).T @ take(len(names), len(levels)))
        partial = [corr[1, 0]]
        if len(names) == 3:
            left = jnp.sqrt((1 - corr[1, 0] ** 2) * (1 - corr[2, 0] ** 2))
            partial += [corr[2, 0], (corr[2, 1] - corr[1, 0] * corr[2, 0]) / left]
        variables, position = {f"corr_{g}": corr}, {f"atanh_corr_{g}": jnp.arctanh(jnp.stack(partial))}
        for name, sd, own in zip(names, sds, u, strict=True):
            variables |= {f"sd_{name}": sd, f"u_{name}": own}
            position |= {f"log_sd_{name}": jnp.log(sd), f"u_{name}": own}
        return variables, position, (u[:, index] * covariates).sum(axis=0)

    return Part(f"(1 + {' + '.join(slopes)}|{g})", build)


def log_probabilities(kind, eta, y, trials, dispersion):
    if kind == "poisson":
        return y * eta - jnp.exp(eta)
    if kind == "negative_binomial":
        of_counts = gammaln(y + dispersion) - gammaln(dispersion) + dispersion * jnp.log(dispersion)
        return of_counts + y * eta - (y + dispersion) * jnp.logaddexp(eta, jnp.log(dispersion))
    if kind == "cloglog":
        return y * jnp.log(-jnp.expm1(-jnp.exp(eta))) - (trials - y) * jnp.exp(eta)
    log_chance = jax.nn.log_sigmoid if kind == "logit" else log_ndtr
    return y * log_chance(eta) + (trials - y) * log_chance(-eta)


class Case:
    """The `columns` are those of all coefficients, by name. Each is normal about 0 or `level`, unless it is `shrunk`.

    `fixed` is the formula's fixed part.
    """

    def __init__(self, table, kind, fixed, columns, parts, *, shrunk=(), level=0.0, trials=1, offset=0.0, graph=None):
        self.table, self.kind, self.parts, self.trials, self.offset = table, kind, parts, trials, offset
        self.formula, self.graph = " + ".join([f"y ~ {fixed}", *(part.text for part in parts)]), graph
        self.columns = pd.DataFrame({"Intercept": 1.0} | dict(columns), index=table.index).astype(float)
        self.is_shrunk, self.loc = self.columns.columns.isin(shrunk), level * (self.columns.columns == "Intercept")

    @property
    def prior(self):
        each = zip(self.columns, self.loc, self.is_shrunk, strict=True)
        return {name: HORSESHOE if is_shrunk else cdajax.Normal(loc, 0.7) for name, loc, is_shrunk in each}

    def model(self, y, table=None, **keywords):
        options = family_options(self.kind, self.trials) | {"prior": self.prior, "namespace": {"graph": self.graph}}
        options |= {"group_prior": cdajax.HalfStudentT(4, SD_SCALE)} if self.parts else {}
        options |= {"offset": self.offset} if np.ndim(self.offset) else {}
        table = (self.table if table is None else table).assign(y=y)
        model = cdajax.from_formula(self.formula, table, **options | keywords)
        assert model.names == tuple(self.columns)
        return model

    def _build(self, take):
        variables, position, noise = {}, {}, take(len(self.loc))
        beta = self.loc + 0.7 * noise
        if self.is_shrunk.any():
            tau, slab = GLOBAL_SCALE * _half_cauchy(take()), SLAB_SCALE / jnp.sqrt(-log_ndtr(take()))
            local, own = _half_cauchy(take(self.is_shrunk.sum())), self.columns.loc[:, self.is_shrunk]
            units = np.where(own.isin([0, 1]).all(), 1, own.std(ddof=0))
            sds = tau * local * slab / jnp.sqrt(slab**2 + (tau * local) ** 2)
            beta = beta.at[self.is_shrunk].set(sds * noise[self.is_shrunk] / units)
            variables = {"global_scale": tau, "slab_scale": slab}
            position = {"log_sd_(shrunk)": jnp.log(tau), "log_slab_scale": jnp.log(slab)}
            position["log_local_scale"] = jnp.log(local)
        if self.kind == "negative_binomial":
            variables["dispersion"] = _half_cauchy(take())
            position["log_dispersion"] = jnp.log(variables["dispersion"])
        eta = self.columns.to_numpy() @ beta + self.offset
        for part in self.parts:
            more, entries, added = part.build(take)
            variables, position, eta = variables | more, position | entries, eta + added
        return variables | {"beta": beta}, position | {"beta": beta}, eta

    @cached_property
    def size(self):
        shapes = []
        jax.eval_shape(lambda: self._build(lambda *shape: shapes.append(shape) or jnp.ones(shape)))
        return sum(map(math.prod, shapes))

    def build(self, noise):
        used = 0

        def take(*shape):
            nonlocal used
            used += math.prod(shape)
            return noise[used - math.prod(shape) : used].reshape(shape)

        return self._build(take)

    def from_prior(self, rng, count):
        """Return draws of the variables, the positions and the predictors."""
        return jax.device_get(jax.jit(jax.vmap(self.build))(rng.normal(size=(count, self.size))))

    def simulate(self, rng, count):
        """Return draws of the variables, the positions and the outcomes."""
        variables, positions, eta = self.from_prior(rng, count)
        dispersion = variables["dispersion"][:, None] if "dispersion" in variables else None
        return variables, positions, draw_outcomes(rng, self.kind, eta, self.trials, dispersion)

    def nuts(self, y, draws=1500, acceptance=0.95):
        """Return the variables (chain, draw, ...) of two chains."""

        def logdensity(noise):
            variables, _, eta = self.build(noise)
            rows = log_probabilities(self.kind, eta, np.asarray(y), self.trials, variables.get("dispersion"))
            return rows.sum() - noise @ noise / 2

        def chain(key):
            warm_up = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=acceptance)
            (state, parameters), _ = warm_up.run(key, np.random.default_rng(0).normal(0, 0.3, self.size), 300)

            def step(state, key):
                state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
                return state, (self.build(state.position)[0], info.is_divergent)

            return jax.lax.scan(step, state, jax.random.split(jax.random.fold_in(key, 1), draws))[1]

        variables, is_divergent = jax.device_get(jax.lax.map(chain, jax.random.split(jax.random.key(0))))
        assert is_divergent.mean() < 5e-3
        return variables


def features(variables, names=None):
    """Return variables (chain, draw, ...) side by side, with their tails tamed and each correlation once."""
    parts = []
    for name in sorted(names or variables):
        values = np.asarray(variables[name], float)
        if name.startswith("corr_"):
            values = values[:, :, *np.tril_indices(values.shape[-1], -1)]
        is_positive = name.startswith("sd_") or name in ("dispersion", "global_scale", "slab_scale")
        parts.append((np.log if is_positive else np.arcsinh)(values).reshape(*values.shape[:2], -1))
    return np.concatenate(parts, axis=2)
