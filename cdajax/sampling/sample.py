"""From a model to an ArviZ result."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from cdajax.adaptation.plan import Plan
from cdajax.errors import FitWarning, InputError, check_count, suggest
from cdajax.sampling.driver import Chains
from cdajax.sampling.planners import find_planner
from cdajax.sampling.progress import progress_reporter

_DTYPES = ("float64", "float32")


def _check_dtype(dtype: Any) -> str:
    if dtype is None:
        return "float32" if jax.default_backend() == "tpu" else "float64"
    name = getattr(dtype, "__name__", str(dtype))
    if name not in _DTYPES:
        raise InputError(f"There is no dtype {name!r}. {suggest(name, _DTYPES)}")
    return name


def _check_keep(keep: str | Sequence[str] | None, model: Any) -> tuple[str, ...] | None:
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
    return names


def _narrow(plan: Plan) -> Plan:
    """Round a plan that was made in float64 to 32 bits."""

    def narrow(leaf: Any) -> Any:
        narrower = {"float64": jnp.float32, "int64": jnp.int32}.get(str(getattr(leaf, "dtype", "")))
        return leaf if narrower is None else leaf.astype(narrower)

    return plan._replace(sampler=jax.tree.map(narrow, plan.sampler), starts=jax.tree.map(narrow, plan.starts))


def _describe(model: Any, plan: Plan) -> dict[str, Any]:
    about = model.description
    attrs = {"sampler": plan.name, **plan.notes, "approximate": int(plan.approximation is not None)}
    attrs |= {"family": about.family, "link": about.link, "num_rows": about.num_rows, "num_events": about.num_events}
    attrs["priors"] = "\n".join(f"{name} ~ {text}" for name, text in about.priors)
    optional = {"formula": about.formula, "approximation": plan.approximation}
    return attrs | {name: text for name, text in optional.items() if text is not None}


def sample(
    model: Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    sampler: str = "auto",
    options: Mapping[str, Any] | None = None,
    keep: str | Sequence[str] | None = None,
    thin: int = 1,
    dtype: str | None = None,
    progress: bool = True,
) -> Any:
    """Draw from a model's posterior.

    Parameters
    ----------
    chains, draws
        The number of chains, and of draws kept from each.
    warmup
        The steps of tuning, none of which is kept. The default depends on the sampler.
    seed
        The same seed and arguments give the same draws.
    sampler
        ``"auto"`` chooses between ``"cda"`` and ``"nuts"``. The paper's algorithms and baselines have names too.
    options
        The named sampler's own settings.
    keep
        The variables to store, such as ``["beta", "sd_g"]``. Of the others, only running means and standard deviations
        are kept, in the group ``posterior_moments``. The default is all.
    thin
        The steps taken for each draw.
    dtype
        ``"float64"`` (the default where the device has it) or ``"float32"``. Set-up is in float64 either way, and JAX's
        own setting is left as it was.
    progress
        Show a bar on a terminal or in a notebook, and plain lines in a log.

    Returns
    -------
    InferenceData or DataTree, as the installed ArviZ has it
        ``posterior["beta"]`` has dims (chain, draw, coefficient). ``posterior.attrs`` says which sampler ran and why,
        and holds the priors, any problems, the seed and the versions.

    Warns
    -----
    FitWarning
        If R-hat, the effective sample size or the acceptance rate is poor, or the sampler is approximate.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> cdajax.sample(model, progress=False).posterior["beta"].shape
    (4, 1000, 2)
    """
    options = options or {}
    planner, dtype, kept = find_planner(model, sampler, options), _check_dtype(dtype), _check_keep(keep, model)
    chains, draws = check_count("chains", chains, least=1), check_count("draws", draws, least=1)
    thin, seed = check_count("thin", thin, least=1), check_count("seed", seed, least=0, most=2**63 - 1)
    warmup = None if warmup is None else check_count("warmup", warmup, least=0)

    started = time.perf_counter()
    with progress_reporter(progress is not False) as report:
        with jax.enable_x64(True):
            report("tuning", 0, 0)
            plan_key, chain_key = jax.random.split(jax.random.key(seed))
            plan = planner(model, plan_key, chains, warmup, **options)
            plan = plan if dtype == "float64" else _narrow(plan)
        with jax.enable_x64(dtype == "float64"):
            running = Chains(plan, chain_key, kept)
            running.discard(plan.burn_in, report)
            warmup_time = time.perf_counter() - started
            run = running.collect(draws, thin, report)

    from cdajax.sampling.diagnostics import find_problems  # xarray and ArviZ load only once there is a result
    from cdajax.sampling.result import to_arviz

    times = {"warmup_time": warmup_time, "sampling_time": run.seconds}
    result = to_arviz(
        run, model.labels(), _describe(model, plan) | {"seed": seed, "thin": thin, "dtype": dtype} | times
    )
    problems = find_problems(result.posterior, run.stats, plan.name)
    if plan.approximation is not None:
        problems.insert(0, f"These draws are approximate: {plan.approximation}")
    result.posterior.attrs["problems"] = "\n".join(problems)
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return result
