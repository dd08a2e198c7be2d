"""The cells as Markdown: a line of ratios for each case, a line for each cell, and the cost of a sparse step."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from experiments.benchmarks.terms.scores import Score, score_own, score_rival
from experiments.measures import number

_RATIOS = "case", "seconds", "efficiency", "peak GB", "over the best sampler", "rivals' seconds (cdajax/rival)"
_CELLS = "case", "cell", "efficiency", "seconds", "peak GB", "note"
_STEPS = (
    "case",
    "non-zeros",
    "peak GB",
    "seconds a step",
    "ns a non-zero",
    "seconds a gradient",
    "ns a non-zero",
    "note",
)
_LEGEND = "≤, ≥, < and > mark a bound, from a run that was stopped or had not converged. A rival's is in its favour.\n"


class Cell(NamedTuple):
    case: str
    label: str
    sampler: str
    row: dict[str, Any]

    @property
    def score(self) -> Score:
        if self.row["status"] in ("failed", "skipped"):
            return Score(note=f"{self.row['status']}: {self.row['reason']}")
        return (score_own if self.sampler == "answer" else score_rival)(self.row)


def _seconds(score: Score) -> str:
    return "> " * score.is_bound + number(score.seconds)


def _cell_line(cell: Cell) -> list[str]:
    score = cell.score
    is_most = score.is_bound and cell.sampler != "answer" and not math.isnan(score.efficiency)
    efficiency, peak = "≤ " * is_most + number(score.efficiency), number(cell.row.get("peak_gb", math.nan))
    return [cell.case, cell.label, efficiency, _seconds(score), peak, score.note]


def _step_line(cell: Cell) -> list[str]:
    count, peak, step, gradient = (
        cell.row.get(key, math.nan) for key in ("non_zeros", "peak_gb", "step_seconds", "gradient_seconds")
    )
    costs = [number(each) for seconds in (step, gradient) for each in (seconds, 1e9 * seconds / count)]
    return [cell.case, number(count), number(peak), *costs, cell.row.get("reason", "")]


def _over_samplers(own: Score, rivals: list[Cell]) -> str:
    """Give the ratio to the best run that converged, and to the best bound if that is higher still."""
    ratios: list[str] = []
    for cell in sorted((c for c in rivals if c.score.efficiency > 0), key=lambda cell: -cell.score.efficiency):
        if not ratios or not cell.score.is_bound:
            ratios.append(f"{'≥ ' * cell.score.is_bound}{number(own.efficiency / cell.score.efficiency)}× {cell.label}")
        if not cell.score.is_bound:
            break
    return "; ".join(ratios) if own.efficiency > 0 else "-"


def _beside(own: Score, rival: Cell) -> str:
    score = rival.score
    ratio = "> " * own.is_bound + "< " * score.is_bound + number(own.seconds / score.seconds)
    return f"{rival.label} {_seconds(score)} ({'unknown' if own.is_bound and score.is_bound else ratio})"


def _ratio_line(own: Cell, cells: Sequence[Cell]) -> list[str]:
    rivals = [cell for cell in cells if cell.case == own.case and cell is not own and cell.score.seconds > 0]
    times = "; ".join(_beside(own.score, cell) for cell in sorted(rivals, key=lambda cell: cell.score.seconds))
    _, _, efficiency, seconds, peak, _ = _cell_line(own)
    return [own.case, seconds, efficiency, peak, _over_samplers(own.score, rivals), times]


def describe(cell: Cell) -> str:
    headings, line = (_STEPS, _step_line(cell)) if cell.sampler == "steps" else (_CELLS, _cell_line(cell))
    return ", ".join(f"{name} {text}" for name, text in zip(headings, line, strict=True) if text not in ("", "-"))


def _table(headings: Sequence[str], lines: list[list[str]]) -> str:
    rows = [headings, ["---"] * len(headings), *lines] if lines else []
    return "".join("| " + " | ".join(text.replace("|", r"\|") for text in row) + " |\n" for row in rows)


def as_markdown(cells: Sequence[Cell]) -> str:
    tables = [
        _table(_RATIOS, [_ratio_line(cell, cells) for cell in cells if cell.sampler == "answer"]),
        _table(_CELLS, [_cell_line(cell) for cell in cells if cell.sampler != "steps"]),
        _table(_STEPS, [_step_line(cell) for cell in cells if cell.sampler == "steps"]),
    ]
    return "\n".join(filter(None, [*tables, _LEGEND]))
