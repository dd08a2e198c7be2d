"""Nanoseconds for a Pólya-Gamma draw, beside the `polyagamma` package, with a thread on each core for both."""

import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import cdajax
from experiments.machine import count_cores

SHAPES = (0.001, 0.01, 0.1, 0.3, 1.0, 2.0, 2.7, 4.0, 8.0, 16.0, 30.0, 100.0, 10_000.0)
_TILT_SD = 2.0
_DRAWS, _REPEATS = 2**19, 7


def _nanoseconds(draw: Callable[[int, np.ndarray], Any], tilts: np.ndarray) -> float:
    """Return the best time for a draw, when each core calls ``draw(its number, tilts)``."""
    cores = count_cores()
    with ThreadPoolExecutor(cores) as pool:
        times = timeit.repeat(lambda: list(pool.map(draw, range(cores), [tilts] * cores)), number=1, repeat=_REPEATS)
    return 1e9 * min(times) / cores / len(tilts)


def _ours(shape: float, seed: int, tilts: np.ndarray) -> None:
    with jax.enable_x64(True):
        cdajax.random.polya_gamma(jax.random.key(seed), shape, tilts).block_until_ready()


def _theirs(shape: float, seed: int, tilts: np.ndarray) -> None:
    from polyagamma import random_polyagamma

    random_polyagamma(shape, tilts, random_state=seed, disable_checks=True)


def run(out: Path, quick: bool) -> None:
    if find_spec("polyagamma") is None:
        raise cdajax.InputError('This benchmark needs `polyagamma`. Install it with: pip install ".[benchmark]"')
    tilts, rows = np.random.default_rng(0).normal(0, _TILT_SD, 2**14 if quick else _DRAWS), []
    for shape in SHAPES[3:5] if quick else SHAPES:
        ours, theirs = (_nanoseconds(partial(draw, shape), tilts) for draw in (_ours, _theirs))
        rows.append({"h": shape, "cdajax": ours, "polyagamma": theirs})
    table = pd.DataFrame(rows).eval("ratio = polyagamma / cdajax")
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / "results.csv", index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="{:.3g}".format))
