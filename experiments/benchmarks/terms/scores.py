"""From what a cell measured to its efficiency and its time. What a rival did not finish is settled in its favour."""

import math
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.programs.cdajax_sample import ANSWER_DRAWS
from experiments.benchmarks.ratios import CONVERGED_BELOW
from experiments.measures import worst_mixing

LEAST_DRAWS = 10  # of a chain after warm-up, for them to be timed
_LEAST_TO_JUDGE = 100  # of a chain, for R-hat to count
_LEAST_CREDIT, _BENEFIT = 200, 2
_LEAST_WARMUP = 20
# The shortest trajectory that NUTS settles on in a hundred dimensions or more, even for a standard normal.
IDEAL_STEPS = 7


class Score(NamedTuple):
    """Effective draws a second, and the seconds to an answer. A bound has too many draws and too few seconds."""

    efficiency: float = math.nan
    seconds: float = math.nan
    is_bound: bool = False
    note: str = ""


def sampled_row(draws: np.ndarray, sampling_seconds: float, setup_seconds: float) -> dict[str, Any]:
    """Return the measures of `draws` (chain, draw, parameter) that came after warm-up."""
    row = {"chains": draws.shape[0], "draws": draws.shape[1], "ess": 0.0, "r_hat": math.inf}
    if draws.shape[1] >= LEAST_DRAWS:
        mixing = worst_mixing(draws)
        row |= {"ess": np.nan_to_num(min(mixing["ess_bulk"], mixing["ess_tail"])), "r_hat": mixing["r_hat"]}
    return row | {"sampling_seconds": sampling_seconds, "setup_seconds": setup_seconds}


def credited_steps(leapfrogs: list[np.ndarray]) -> float:
    """Return the leapfrog steps that a draw is taken to need, from each chain's steps in an unfinished warm-up."""
    if min(map(len, leapfrogs)) < _LEAST_WARMUP:
        return IDEAL_STEPS
    return max(min(float(np.quantile(own[len(own) // 2 :], 0.25)) for own in leapfrogs), 1)


def score_own(row: dict[str, Any]) -> Score:
    """Score the default fit. It gets no benefit of the doubt: only a converged run has an efficiency."""
    if "ess" not in row:
        return Score(seconds=row["setup_seconds"], is_bound=True, note="stopped before its first draw")
    efficiency, note = row["ess"] / row["sampling_seconds"], _mixing(row)
    if not row["r_hat"] < CONVERGED_BELOW:
        efficiency, note = math.nan, f"{note}, so {efficiency:.3g} a second is not counted"
    return Score(efficiency, row["seconds"], row["ess"] < ANSWER_DRAWS, f"{row['ran']}: {note}")


def _mixing(row: dict[str, Any]) -> str:
    steps = f" of {row['steps_per_draw']:.0f} steps" if "steps_per_draw" in row else ""
    return f"ESS {row['ess']:.0f} and R-hat {row['r_hat']:.3f} in {row['chains']} × {row['draws']} draws{steps}"


def score_rival(row: dict[str, Any]) -> Score:
    if "estimates" in row:
        return Score(seconds=row["seconds"], note=row.get("warnings", ""))
    if "gradients_per_second" in row:
        efficiency, is_bound = row["gradients_per_second"] / row["credited_steps"], True
        note = f"stopped in warm-up at {row['gradients_per_second']:.3g} gradients a second"
        note += f"; credited with an effective draw for every {row['credited_steps']:.0f}"
    elif "ess" in row:
        ess, note = row["ess"], _mixing(row)
        if is_bound := not (row["r_hat"] < CONVERGED_BELOW and row["draws"] >= _LEAST_TO_JUDGE):
            note += f", or {ess / row['sampling_seconds']:.3g} a second as measured"
            ess = min(row["chains"] * row["draws"], max(_LEAST_CREDIT, _BENEFIT * ess))
            note += f"; credited with {ess:.0f}"
        efficiency = ess / row["sampling_seconds"]
    else:
        return Score(seconds=row["setup_seconds"], is_bound=True, note="stopped")
    return Score(efficiency, row["setup_seconds"] + ANSWER_DRAWS / efficiency, is_bound, note)
