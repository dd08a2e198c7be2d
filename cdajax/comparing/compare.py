"""Samplers side by side, over chain counts and seeds."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdajax.comparing.cells import Runner
from cdajax.comparing.grid import Cell, plan_cells
from cdajax.comparing.measures import Estimates, disagreement, measure
from cdajax.comparing.store import Store
from cdajax.errors import FitWarning, InputError, check_names, printable
from cdajax.models import Model
from cdajax.options import DEFAULT

_COLUMNS = (
    *("label", "sampler", "chains", "seed", "draws", "status", "reason", "approximate"),
    *("ess_bulk", "ess_tail", "ess_bulk_per_draw", "ess_tail_per_draw", "ess_bulk_per_second", "ess_tail_per_second"),
    *("level_ess", "level_ess_per_second", "r_hat", "nested_r_hat", "superchains", "acceptance_rate", "divergences"),
    *("compile_seconds", "warmup_seconds", "sampling_seconds", "seconds_per_draw", "disagreement", "disagreement_in"),
    *("parameters", "dtype", "devices", "reused"),
)


def _check_reference(reference: Any, model: Model, cells: list[Cell]) -> Estimates | None:
    """Return the estimates of a reference that is a result. A label's have to wait for its cells."""
    if isinstance(reference, str):
        check_names("`reference` must be a label, and there is no label", [reference], {c.label: 0 for c in cells})
    if reference is None or isinstance(reference, str):
        return None
    posterior = getattr(reference, "posterior", None)
    if posterior is None or "beta" not in posterior:
        raise InputError(
            f"`reference` is a {type(reference).__name__}, but it must be a label, or a result of cdajax.sample "
            "that kept 'beta'."
        )
    if list(posterior["beta"][posterior["beta"].dims[-1]].values) != list(model.names):
        raise InputError("`reference` has other coefficients than `model`. Give a result of the same model.")
    measured = measure(reference, superchains=1)
    if "estimates" not in measured:
        raise InputError(f"`reference` cannot be used. {measured['reason']} Give a longer or a better run.")
    return measured["estimates"]


def _best_estimates(rows: list[dict[str, Any]], label: str) -> Estimates | None:
    usable = [row for row in rows if row["label"] == label and "estimates" in row]
    if not usable:
        message = f"The reference {label!r} has no usable run, so `disagreement` is empty. See its `reason`."
        warnings.warn(message, FitWarning, stacklevel=3)
        return None
    return max(usable, key=lambda row: row["ess_bulk"])["estimates"]


def _tabulate(rows: list[dict[str, Any]], reference: Estimates | None, save_draws: bool) -> pd.DataFrame:
    table = pd.DataFrame(rows).reindex(columns=[*_COLUMNS, *["draws_file"] * save_draws])
    total = table["chains"] * table["draws"]
    for name in ("ess_bulk", "ess_tail"):
        table[f"{name}_per_draw"] = table[name] / total
    for name in ("ess_bulk", "ess_tail", "level_ess"):
        table[f"{name}_per_second"] = table[name] / table["sampling_seconds"]
    table["seconds_per_draw"] = table["sampling_seconds"] / total
    scores = [disagreement(row.get("estimates", {}), reference or {}) for row in rows]
    table["disagreement"], table["disagreement_in"] = zip(*scores, strict=True)
    return table


def _outcome(row: dict[str, Any]) -> str:
    if row["reason"]:
        return f"{row['status']}. {row['reason']}"
    speed = min(row["ess_bulk"], row["ess_tail"]) / row["sampling_seconds"]
    return f"{speed:,.0f} effective draws per second" + " (finished earlier)" * row["reused"]


def compare(
    model: Model,
    samplers: Sequence[Any] | Mapping[str, Any],
    *,
    chains: int | Sequence[int] = DEFAULT.chains,
    seeds: int | Sequence[int] = DEFAULT.seed,
    draws: int = DEFAULT.draws,
    warmup: int | None = None,
    reference: Any = None,
    folder: str | os.PathLike[str] | None = None,
    save_draws: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run each sampler with each number of chains and each seed, and measure them all in the same way.

    Parameters
    ----------
    samplers
        A list of entries, or a dict from labels to entries. An entry is a `sampler=` name; a BlackJAX
        `SamplingAlgorithm` on the model's positions, or a function that makes one from the model; or a dict of keywords
        of `sample`, such as ``{"sampler": "nuts", "options": {"dense_mass": True}, "draws": 500}``, which override the
        shared ones.
    chains, seeds
        An integer or a list. ``seeds=3`` is the one seed 3.
    draws, warmup
        As in `sample`. An algorithm that you supply is not tuned: it discards `warmup` steps, 500 by default.
    reference
        What `disagreement` is measured from: a result of `sample`, or a label, of whose runs the one with the most
        effective draws is taken.
    folder
        Finished cells are stored here, and reused when the model, the settings and the versions are the same.
    save_draws
        Also store each result in `folder` as netCDF, and give its path in the column `draws_file`.
    progress
        Report each cell on standard error.

    Returns
    -------
    DataFrame
        A row for each label, number of chains and seed. `status` is ``"ok"``, ``"stuck"`` or ``"failed"``, and `reason`
        says why. The effective sample sizes, `r_hat` and `nested_r_hat` are of the worst parameter other than group
        levels, and `level_ess` is of the median level. Rates per second count `sampling_seconds` alone, without
        `compile_seconds` and `warmup_seconds`. `disagreement` is the largest difference from the reference in a mean or
        a standard deviation, in Monte Carlo standard errors.

    Examples
    --------
    >>> import blackjax, cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> table = cdajax.compare(model, {"mala": blackjax.mala(model.logdensity_fn, 0.01)}, seeds=[0, 1], progress=False)
    >>> table[["label", "chains", "seed", "status"]]
      label  chains  seed status
    0  mala       4     0     ok
    1  mala       4     1     ok
    """
    cells = plan_cells(model, samplers, chains, seeds, draws, warmup)
    known = _check_reference(reference, model, cells)
    if not isinstance(save_draws, bool | np.bool_) or (save_draws and folder is None):
        raise InputError(f"`save_draws` is {save_draws!r}, but it must be False, or True along with a `folder`.")
    runner = Runner(model, None if folder is None else Store(folder, model), bool(save_draws), progress)

    rows = []
    for number, cell in enumerate(cells, 1):
        rows.append(row := runner.row(cell))
        if progress:
            which = f"{cell.label}, {row['chains']:,} chains, seed {row['seed']}"
            print(printable(f"cdajax: {number}/{len(cells)} {which}: {_outcome(row)}"), file=sys.stderr, flush=True)
    return _tabulate(rows, _best_estimates(rows, reference) if isinstance(reference, str) else known, bool(save_draws))
