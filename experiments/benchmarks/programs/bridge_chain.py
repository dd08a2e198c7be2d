"""One chain of bayesbridge, as a script that needs nothing of this project. See `bayes_bridge`."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from bayesbridge import BayesBridge, RegressionCoefPrior, RegressionModel
from scipy import sparse

_STRETCH = 20
_FIRST_GLOBAL_SCALE = 0.01


def main(job: dict[str, Any]) -> None:
    """Save the coefficients and the global scale of every step, and the time at which it ended."""
    folder = Path(job["folder"])
    data = RegressionModel(np.load(folder / "y.npy"), sparse.load_npz(folder / "X.npz"), family="logit")
    bridge = BayesBridge(data, RegressionCoefPrior(**job["prior"]))
    draws, ends, about = [], [], None  # type: list[np.ndarray], list[float], Any
    while about is None or (len(ends) < job["steps"] and time.time() < job["deadline"]):
        started = time.time()
        if about is None:
            start = {"global_scale": _FIRST_GLOBAL_SCALE}
            samples, about = bridge.gibbs(_STRETCH, seed=job["seed"], init=start, coef_sampler_type="cg")
        else:
            samples, about = bridge.gibbs_resume(about, _STRETCH)
        draws.append(np.vstack([samples["coef"], samples["global_scale"]]).T)
        ends.extend(np.linspace(started, time.time(), _STRETCH + 1)[1:])
    np.savez(folder / job["out"], draws=np.vstack(draws), ends=ends)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
