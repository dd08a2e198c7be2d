"""From a result's draws and blocks of rows to linear predictors, of shape (rows, draws)."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cdajax.errors import InputError
from cdajax.reporting.results import check_result
from cdajax.reporting.storage import SavedModel
from cdajax.sampling.result import stored_name
from cdajax.tables.levels import Matches

BLOCK_CELLS = 2**19  # rows × draws held at once
_TRANSPOSED_BYTES = 2**27


class Inputs(NamedTuple):
    """What some rows bring to a prediction. `offset` includes the log exposure, which may be −∞."""

    X: np.ndarray
    offset: np.ndarray | None
    trials: np.ndarray | None
    groups: dict[str, tuple[Matches, np.ndarray | None]]

    def take(self, rows: slice) -> "Inputs":
        def cut(values: Any) -> Any:
            return None if values is None else values[rows]

        groups = {name: (own._replace(codes=own.codes[rows]), cut(x)) for name, (own, x) in self.groups.items()}
        return Inputs(self.X[rows], cut(self.offset), cut(self.trials), groups)

    def linear(self, coefficients: np.ndarray, effects: Callable[[str, Matches], np.ndarray]) -> np.ndarray:
        """Return the linear predictors, for `coefficients` (p, draws) and a term's `effects` at its rows' levels."""
        eta = self.X @ coefficients
        for name, (matches, covariate) in self.groups.items():
            eta += effects(name, matches) if covariate is None else effects(name, matches) * covariate[:, None]
        if self.offset is not None:
            eta += self.offset[:, None]
        return eta


def generator(seed: int, *purpose: Any) -> np.random.Generator:
    """Return a stream of its own for each purpose, so that no draw depends on what else is drawn."""
    digest = hashlib.blake2b(repr(purpose).encode(errors="backslashreplace"), digest_size=16).digest()
    return np.random.default_rng([seed, int.from_bytes(digest, "little")])


class Predictor:
    """A result's draws, with the chains laid end to end.

    Parameters
    ----------
    draws
        Use only so many evenly spaced draws of each chain.

    Attributes
    ----------
    approximated
        The variables that `keep` left out, and that have been drawn from their stored moments instead.
    unseen
        For each group term, the first level met that the training data did not have.
    """

    def __init__(self, model: SavedModel, result: Any, *, draws: int | None = None, seed: int = 0) -> None:
        self.model, self.seed = model, seed
        self._draws, self._moments = check_result(result, model.recipe, model.facts)
        if "beta" not in self._draws:
            raise InputError("The result has no draws of 'beta', since `keep` left them out. Sample again with them.")
        if draws is not None and draws < self._draws.sizes["draw"]:
            self._draws = self._draws.isel(draw=np.arange(draws) * self._draws.sizes["draw"] // draws)
        self.coords = {name: self._draws[name].values for name in ("chain", "draw")}
        self.shape = len(self.coords["chain"]), len(self.coords["draw"])
        self.count = self.shape[0] * self.shape[1]
        self.step = max(1, BLOCK_CELLS // self.count)
        self.approximated: set[str] = set()
        self.unseen: dict[str, tuple] = {}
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

    def _positive(self, name: str) -> np.ndarray:
        if self.has(name):
            return self._stored(name)
        mean, sd = self._mean_and_sd(name)
        return generator(self.seed, name).gamma((mean / sd) ** 2, sd**2 / mean, self.count) if sd > 0 else mean

    @cached_property
    def beta(self) -> np.ndarray:
        return self._stored("beta")

    @cached_property
    def dispersion(self) -> np.ndarray:
        return self._positive("dispersion")

    def _noise(self, name: str, levels: list) -> np.ndarray:
        """A level has the same standard normal draws in every block, and in every call with this seed."""
        return np.stack([generator(self.seed, name, level).standard_normal(self.count) for level in levels])

    def _effects(self, name: str, matches: Matches) -> np.ndarray:
        known = len(self.model.recipe.groups[name].levels[0])
        if self.has(f"u_{name}") and matches.codes.max() < known:
            return self._stored(f"u_{name}")[matches.codes]
        codes, index = np.unique(matches.codes, return_inverse=True)
        seen, parts = codes[codes < known], []
        if len(seen) and self.has(f"u_{name}"):
            parts.append(self._stored(f"u_{name}")[seen])
        elif len(seen):
            mean, sd = self._mean_and_sd(f"u_{name}")
            parts.append(mean[seen, None] + sd[seen, None] * self._noise(name, seen.tolist()))
        if unseen := [matches.unseen[code - known] for code in codes[len(seen) :]]:
            self.unseen.setdefault(name, unseen[0])
            parts.append(self._positive(f"sd_{name}") * self._noise(name, unseen))
        return np.concatenate(parts)[index]

    def linear(self, inputs: Inputs, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictors, for `coefficients` (p, draws) in the units of ``inputs.X``."""
        return inputs.linear(coefficients, self._effects)


def slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
