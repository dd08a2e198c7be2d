"""Set-up, in passes over the data that form the Hessian: ``python -m experiments.benchmarks.setup_cost [ROWS]``."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest import mock

import jax

import cdajax
from cdajax.adaptation.survey import surrogate_sizes, survey_rows
from cdajax.adaptation.thinning import build_thinning
from cdajax.calibration.matched import calibrate_once
from cdajax.models import regression
from experiments.cases import logistic_data


def _seconds(work: Callable[[], Any]) -> float:
    """Return the median of five calls, after one that compiles."""
    times = []
    for _ in range(6):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def _set_up(model: Any) -> Any:
    """Find the mode and build the tables, as warm-up does before its pilot."""
    model = replace(model)  # a model remembers its mode
    data = jax.device_put(model)
    survey = survey_rows(data, *model.laplace)
    size = surrogate_sizes(data, survey)[0]
    return build_thinning(data, survey), calibrate_once(data, model.initial_position(), "inverse_gaussian", size)


def main(rows: int) -> None:
    model: Any = cdajax.from_arrays(*logistic_data(rows, -11.13, [0.5, -0.5, 0.25, -0.25]))
    with mock.patch.object(regression, "expand_model", wraps=regression.expand_model) as newton:
        center = model.laplace.center
    data = jax.device_put(model)
    whole, one = _seconds(lambda: _set_up(model)), _seconds(lambda: regression.expand_model(data, center))
    print(f"Newton's method makes {newton.call_count} passes, and the survey and the calibration one each.")
    print(f"All of set-up takes {whole:.2f} s, or as long as {whole / one:.1f} passes.")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
