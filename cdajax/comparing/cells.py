"""Running one cell, or finding it finished."""

import textwrap
import warnings
from typing import Any

from cdajax.adaptation import supplied
from cdajax.comparing.grid import Cell
from cdajax.comparing.measures import measure
from cdajax.comparing.programs import Program, prepare
from cdajax.comparing.stopwatch import Stopwatch, stopwatch
from cdajax.comparing.store import Store
from cdajax.errors import FitWarning
from cdajax.models import Model
from cdajax.runtime.precision import in_precision
from cdajax.sampling.sample import sample

_LONGEST_REASON = 500


class Runner:
    """Runs the cells of one model. A failure is a row, and is not stored, so the next call tries it again."""

    def __init__(self, model: Model, store: Store | None, save_draws: bool, progress: bool) -> None:
        self.model, self.store, self.save_draws, self.progress = model, store, save_draws, progress
        self.programs: dict[str, Program] = {}

    def row(self, cell: Cell) -> dict[str, Any]:
        """Return the cell's settings and measurements, under the names of the table's columns."""
        sampler = cell.keywords["sampler"]
        name = sampler if isinstance(sampler, str) else supplied.NAME
        row = {"label": cell.label, "sampler": name, "approximate": name.startswith("approximate_"), "reused": False}
        row |= {key: cell.keywords[key] for key in ("chains", "seed", "draws", "superchains")}
        try:
            return row | self._find_or_run(cell)
        except Exception as error:
            reason = textwrap.shorten(f"{type(error).__name__}: {error}", _LONGEST_REASON, placeholder="...")
            return row | {"status": "failed", "reason": reason}

    def _find_or_run(self, cell: Cell) -> dict[str, Any]:
        keywords, program = cell.keywords, None
        if not isinstance(keywords["sampler"], str):
            if cell.label not in self.programs:
                self._find_mode()
                self.programs[cell.label] = prepare(keywords["sampler"], self.model, keywords["dtype"])
            program = self.programs[cell.label]
            keywords = keywords | {"sampler": program.algorithm, "dtype": program.dtype}
        building = Stopwatch() if program is None else program.building
        if self.store is None:
            return self._run(keywords, building)[0]

        settings = keywords if program is None else keywords | {"sampler": program.identity}
        if (stored := self.store.load(settings, self.save_draws)) is not None:
            return stored | {"reused": True}
        measured, result = self._run(keywords, building)
        if measured["status"] == "failed":
            return measured
        return self.store.save(settings, measured, result if self.save_draws else None)

    def _find_mode(self) -> None:
        """The model remembers its mode for every sampler, so the first one should not be charged for it."""
        with in_precision(self.model, "float64"):
            self.model.initial_position()

    def _run(self, keywords: dict[str, Any], building: Stopwatch) -> tuple[dict[str, Any], Any]:
        self._find_mode()
        with warnings.catch_warnings(), stopwatch() as watch:
            warnings.simplefilter("ignore", FitWarning)  # the row says as much
            result = sample(self.model, progress=self.progress, **keywords)
        about = result.posterior.attrs
        if about.get("interrupted"):  # `sample` answers Ctrl-C with the draws so far, which are not the cell
            raise KeyboardInterrupt
        # The driver compiles everything before its first draw, so all of the compiling is within `warmup_time`.
        compiling = watch.compile_seconds + building.compile_seconds
        measured = {
            "sampler": about["sampler"],
            "approximate": bool(about["approximate"]),
            "dtype": about["dtype"],
            "devices": about["devices"],
            "compile_seconds": compiling,
            "warmup_seconds": max(about["warmup_time"] + building.seconds - compiling, 0.0),
            "sampling_seconds": about["sampling_time"],
        }
        return measured | measure(result, keywords["superchains"]), result
