"""From a result's draws and blocks of rows to linear predictors, of shape (rows, draws)."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from cdajax.errors import InputError, printable
from cdajax.inference.results import check_result
from cdajax.inference.saved_fits import SavedModel
from cdajax.models import Rows
from cdajax.options import check_seed, from_one
from cdajax.sampling.coordinates import stored_name

BLOCK_CELLS = 2**19  # rows × draws held at once
_TRANSPOSED_BYTES = 2**27


class Block(NamedTuple):
    """Rows to predict for. Their `size` is the trials or None, and their offset includes a log exposure that may be −∞.

    `unseen` holds each group's levels that the training data did not have. They follow the known ones. `notices`
    say how fields treated rows beyond the training data.
    """

    rows: Rows
    unseen: Mapping[str, list] = {}
    notices: Mapping[str, str] = {}


def generator(seed: int, *purpose: Any) -> np.random.Generator:
    """Return a stream of its own for each purpose, so that no draw depends on what else is drawn."""
    digest = hashlib.blake2b(repr(purpose).encode(errors="backslashreplace"), digest_size=16).digest()
    return np.random.default_rng([seed, int.from_bytes(digest, "little")])


class Predictor:
    """A result's draws, with the chains laid end to end.

    Parameters
    ----------
    draws, chains
        Use only so many evenly spaced draws of each chain, and so many chains.

    Attributes
    ----------
    approximated
        The variables that `keep` left out, and that have been drawn from their stored moments instead.
    unseen, unseen_rows
        For each group term, the first level met that the training data did not have, and the number of rows so far
        that had such a level.
    """

    def __init__(
        self, model: SavedModel, result: Any, *, draws: int | None = None, chains: int | None = None, seed: int = 0
    ) -> None:
        self.model, self.seed = model, check_seed("seed", seed)
        self._draws, self._moments = check_result(result, model.recipe, model.facts)
        for dim, most in {"draw": draws, "chain": chains}.items():
            if most is not None and from_one(f"{dim}s", most) < self._draws.sizes[dim]:
                self._draws = self._draws.isel({dim: np.arange(most) * self._draws.sizes[dim] // most})
        self.coords = {name: self._draws[name].values for name in ("chain", "draw")}
        self.shape = len(self.coords["chain"]), len(self.coords["draw"])
        self.count = self.shape[0] * self.shape[1]
        self.step = max(1, BLOCK_CELLS // self.count)
        self.approximated: set[str] = set()
        self.unseen: dict[str, tuple] = {}
        self.unseen_rows: Counter[str] = Counter()
        self.rows_in_new_groups = 0
        self.notices: dict[str, str] = {}
        self._held: dict[str, np.ndarray] = {}

    @property
    def is_approximate(self) -> bool:
        return bool(self.approximated or self._draws.attrs.get("approximate"))

    def has(self, name: str) -> bool:
        return stored_name(name) in self._draws

    def _stored(self, name: str) -> np.ndarray:
        """Return a variable's draws, on the last axis. A large one is a view, which is slower to index."""
        if name not in self._held:
            values = self._draws[stored_name(name)].transpose("chain", "draw", ...).values
            values = values.reshape(self.count, *values.shape[2:]).T
            self._held[name] = np.ascontiguousarray(values, float) if values.nbytes < _TRANSPOSED_BYTES else values
        return self._held[name]

    def _mean_and_sd(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if stored_name(name) not in self._moments:
            raise InputError(f"The result has no {name!r}, which the model has. Pass the model that was sampled.")
        if name not in self.approximated:
            self.approximated.add(name)
            self._held[name] = self._moments[stored_name(name)].sel(statistic=["mean", "sd"]).values
        return self._held[name][0], self._held[name][1]

    def scalar(self, name: str) -> np.ndarray:
        """Return the draws of a hyperparameter."""
        if self.has(name):
            return self._stored(name)
        mean, sd = self._mean_and_sd(name)
        if name.startswith("rho_"):
            return generator(self.seed, name).normal(mean, sd, self.count)
        return generator(self.seed, name).gamma((mean / sd) ** 2, sd**2 / mean, self.count) if sd > 0 else mean

    @cached_property
    def beta(self) -> np.ndarray:
        if not self.has("beta"):
            raise InputError("The result has no draws of 'beta', since `keep` left them out. Sample again with them.")
        return self._stored("beta")

    @cached_property
    def dispersion(self) -> tuple[np.ndarray, ...]:
        """The further arguments of the family's functions: its dispersion, if it has one."""
        return () if self.model.family.dispersion is None else (self.scalar("dispersion"),)

    def _noise(self, name: str, levels: list) -> np.ndarray:
        """A level has the same standard normal draws in every block, and in every call with this seed."""
        return np.stack([generator(self.seed, name, level).standard_normal(self.count) for level in levels])

    def mean(self, name: str) -> np.ndarray:
        return self._stored(name).mean(axis=-1) if self.has(name) else self._mean_and_sd(name)[0]

    def entries(self, name: str, places: np.ndarray) -> np.ndarray:
        """Return the draws (places, draws) of some of a vector's entries."""
        if not len(places):
            return np.zeros((0, self.count))
        if self.has(name):
            return self._stored(name)[places]
        mean, sd = self._mean_and_sd(name)
        return mean[places, None] + sd[places, None] * self._noise(name.removeprefix("u_"), places.tolist())

    def _new_effects(self, name: str, levels: list) -> np.ndarray:
        memory = self.model.recipe.memory
        if name in memory.fields:
            return memory.fields[name].extend(levels, self, partial(self._noise, name))
        self.unseen.setdefault(name, levels[0])
        matrix, terms = next(((key, own) for key, own in memory.correlated.items() if name in own), (None, [name]))
        weights = np.ones((1, 1)) if matrix is None else self._correlation_root(f"corr_{matrix}")[:, terms.index(name)]
        noise = sum(weights[:, k] * self._noise(term, levels) for k, term in enumerate(terms[: terms.index(name) + 1]))
        return self.scalar(f"sd_{name}") * noise

    def _correlation_root(self, name: str) -> np.ndarray:
        """Return Cholesky factors (draws, k, k), of matrices that rounding may have left a little short of one."""
        matrices = self._stored(name).T if self.has(name) else self._mean_and_sd(name)[0][None]
        shortfall = 1e-12 - np.minimum(np.linalg.eigvalsh(matrices)[:, :1, None], 0)
        return np.linalg.cholesky(matrices + shortfall * np.eye(matrices.shape[-1]))

    def _effects(self, name: str, used: np.ndarray, unseen: Mapping[str, list]) -> np.ndarray:
        known = len(self.model.recipe.groups[name].levels[0])
        effects = self.entries(f"u_{name}", used[used < known])
        if new := [unseen[name][code - known] for code in used[used >= known]]:
            effects = np.concatenate([effects, self._new_effects(name, new)])
        return effects

    def _count_unseen(self, block: Block) -> None:
        is_new = {
            term.name: np.asarray(term.entries()[0] >= len(self.model.recipe.groups[term.name].levels[0])).any(axis=-1)
            for term in block.rows.groups
            if block.unseen.get(term.name) and term.partition() and term.name not in self.model.recipe.memory.fields
        }
        self.unseen_rows.update({name: int(own.sum()) for name, own in is_new.items()})
        self.rows_in_new_groups += int(np.any(list(is_new.values()), axis=0).sum())

    def about_new_groups(self, rows: int) -> list[str]:
        """Return a sentence or two on each field's notice, and each group term in which some `rows` had a new level."""
        return list(map(printable, self.notices.values())) + [
            printable(
                f"{name!r} has new levels, such as {':'.join(map(str, level))!r}, in {self.unseen_rows[name]:,} of "
                f"{rows:,} rows. Their effects were drawn from sd_{name}."
            )
            for name, level in self.unseen.items()
            if self.unseen_rows[name]
        ]

    def linear(self, block: Block, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictors, for `coefficients` (p, draws) in the units of the block's design."""
        self._count_unseen(block)
        self.notices = {**block.notices, **self.notices}
        pairs = [term.in_use() for term in block.rows.groups]
        effects = [self._effects(term.name, used, block.unseen) for used, term in pairs]
        with jax.enable_x64(True):  # for a term that computes with JAX
            rows = block.rows._replace(groups=tuple(term for _, term in pairs))
            return np.asarray(rows.predictor(coefficients, effects))
