"""From the arguments of `compare` to a checked list of cells."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cdajax.adaptation import supplied
from cdajax.comparing.measures import is_level
from cdajax.errors import InputError
from cdajax.models import Model
from cdajax.options import DEFAULT, Check, check_seed, from_one
from cdajax.sampling.settings import check_settings

_LEAST_SUPERCHAINS = 4


class Cell(NamedTuple):
    """One run. `keywords` are for `cdajax.sample`, with a `dtype` of None where the choice is still open."""

    label: str
    keywords: dict[str, Any]


def default_superchains(chains: int) -> int:
    """Split the chains into equal groups, about as many as each has members; or, if few would result, not at all."""
    divisors = [count for count in range(_LEAST_SUPERCHAINS, math.isqrt(chains) + 1) if chains % count == 0]
    return max(divisors, default=chains)


def _counts(name: str, given: Any, check: Check) -> list[int]:
    values = list(given) if isinstance(given, list | tuple | range) or np.ndim(given) == 1 else [given]
    counts = [check(name, value) for value in values]
    if not counts or len(set(counts)) < len(counts):
        raise InputError(f"`{name}` is {given!r}, but a list must have at least one value, and none twice.")
    return counts


def _default_label(entry: Any) -> str:
    sampler = entry.get("sampler", "auto") if isinstance(entry, Mapping) else entry
    name = sampler if isinstance(sampler, str) else getattr(sampler, "__name__", supplied.NAME)
    return supplied.NAME if name == "<lambda>" else name


def label_entries(samplers: Any) -> dict[str, Any]:
    """Return the entries by label. In a list each is named after its sampler, and a second "cda" is "cda_2"."""
    if isinstance(samplers, Mapping):
        for label in samplers:
            if not isinstance(label, str):
                raise InputError(f"`samplers` has the label {label!r}, but a label must be a string.")
        return dict(samplers)
    is_list = isinstance(samplers, list | tuple) and not supplied.is_algorithm(samplers)
    entries: dict[str, Any] = {}
    for entry in samplers if is_list else [samplers]:
        label = stem = _default_label(entry)
        copies = 1
        while label in entries:
            copies += 1
            label = f"{stem}_{copies}"
        entries[label] = entry
    return entries


def _expand(model: Model, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Check one entry's keywords, and return them for each of its chain counts and seeds."""
    cells = []
    for chains, seed in product(
        _counts("chains", given["chains"], from_one), _counts("seed", given["seed"], check_seed)
    ):
        groups = default_superchains(chains) if given["superchains"] is None else given["superchains"]
        settings = check_settings(model, {**given, "chains": chains, "seed": seed, "superchains": groups})
        if settings.keep is not None and all(map(is_level, settings.keep)):
            raise InputError("`keep` has only group effects, so there is no worst parameter to measure. Add 'beta'.")
        cells.append(settings._asdict() | ({"dtype": None} if given["dtype"] is None else {}))
    return cells


def plan_cells(model: Model, samplers: Any, chains: Any, seeds: Any, draws: Any, warmup: Any) -> list[Cell]:
    """Return a cell for each label, chain count and seed. Whatever can be checked without running is checked here."""
    shared = DEFAULT._asdict() | {"chains": chains, "draws": draws, "warmup": warmup}
    shared["seed"] = _counts("seeds", seeds, check_seed)
    _expand(model, shared)  # so that a fault in these is not blamed on an entry
    entries = label_entries(samplers)
    if not entries:
        raise InputError("`samplers` is empty. Give at least one, such as ['cda', 'nuts'].")
    cells = []
    for label, entry in entries.items():
        own = dict(entry) if isinstance(entry, Mapping) else {"sampler": entry}
        try:
            cells += [Cell(label, keywords) for keywords in _expand(model, shared | own)]
        except InputError as error:
            raise InputError(f"In `samplers`, entry {label!r}: {error}") from None
    return cells
