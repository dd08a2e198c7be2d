"""The arguments of `sample`, checked."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from cdajax.errors import InputError, check_count, check_names, suggest


class Settings(NamedTuple):
    """What decides the draws, apart from the model and their number."""

    seed: int
    chains: int
    superchains: int | None
    warmup: int | None
    sampler: Any
    options: Mapping[str, Any]
    keep: tuple[str, ...] | None
    thin: int
    dtype: str


def check_dtype(dtype: Any) -> str:
    if dtype is None:
        return "float32" if jax.default_backend() == "tpu" else "float64"
    name = getattr(dtype, "__name__", str(dtype))
    check_names("There is no dtype", [name], ("float64", "float32"))
    return name


def check_keep(keep: str | Sequence[str] | None, model: Any) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    if not names:
        raise InputError(f"`keep` is empty. Name at least one of {', '.join(map(repr, model.variable_names))}.")
    for name in names:
        if name not in model.variable_names:
            raise InputError(
                f"`keep` names {name!r}, which the model does not have. {suggest(name, model.variable_names)}"
            )
    return tuple(name for name in model.variable_names if name in names)


def check_settings(model: Any, given: Settings) -> Settings:
    chains = check_count("chains", given.chains, least=1)
    superchains = None if given.superchains is None else check_count("superchains", given.superchains, least=1)
    if superchains is not None and chains % superchains:
        raise InputError(f"{chains} chains do not divide into {superchains} `superchains`. Change either number.")
    return given._replace(
        seed=check_count("seed", given.seed, least=0, most=2**63 - 1),
        chains=chains,
        superchains=superchains,
        warmup=None if given.warmup is None else check_count("warmup", given.warmup, least=0),
        keep=check_keep(given.keep, model),
        thin=check_count("thin", given.thin, least=1),
        dtype=check_dtype(given.dtype),
    )
