"""bayesbridge's Gibbs sampler until a deadline, with a process for each chain.

It needs older libraries than cdajax does, so it runs under the interpreter that BAYESBRIDGE_PYTHON names, if any. Its
time counts from the start of those processes, which are handed the matrix ready made.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.terms.cell import Clock
from experiments.cases import read_words


def _python() -> str:
    return os.environ.get("BAYESBRIDGE_PYTHON") or sys.executable


def is_installed() -> bool:
    probe = [_python(), "-c", "import bayesbridge"]
    return bool(shutil.which(_python())) and subprocess.run(probe, capture_output=True).returncode == 0


def measure(
    spec: dict[str, Any], clock: Clock, *, chains: int, draws: int, warmup: int, seed: int, options: dict[str, Any]
) -> dict[str, Any]:
    """`options` are keywords of its `RegressionCoefPrior`. Warm-up is cut to a quarter of a run that is too short."""
    from scipy import sparse

    from experiments.benchmarks.terms.scores import sampled_row

    X, y = read_words(spec["file"], spec["words"], spec["outcome"])
    environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder, "X.npz"), sparse.csr_matrix(X), compressed=False)
        np.save(Path(folder, "y.npy"), y)
        started, script = time.time(), [_python(), str(Path(__file__).with_name("bridge_chain.py"))]
        job = {"folder": folder, "steps": warmup + draws, "deadline": started + clock.deadline - clock.launched}
        jobs = [job | {"prior": options, "seed": seed * chains + k, "out": f"{k}.npz"} for k in range(chains)]
        processes = [subprocess.Popen([*script, json.dumps(each)], env=environment) for each in jobs]
        if any([process.wait() for process in processes]):
            return {"status": "failed", "reason": "a chain of bayesbridge ended with an error"}
        found = [dict(np.load(Path(folder, f"{k}.npz"))) for k in range(chains)]
    count = min(len(chain["ends"]) for chain in found)
    first = max(min(warmup, count // 4), 1)
    tuned, ended = np.mean([chain["ends"][[first - 1, count - 1]] for chain in found], axis=0)
    return sampled_row(np.stack([chain["draws"][first:count] for chain in found]), ended - tuned, tuned - started)
