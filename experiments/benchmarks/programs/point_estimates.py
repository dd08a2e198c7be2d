"""From a table to a point estimate, with GPBoost, glum or glmmTMB. As a script, it is one run of `release`."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.programs.problem import SLOPE_SD
from experiments.cases import TABLE_KEYS, read_case, read_outcome

_GROUP_TERM = re.compile(r"\+\s+\(1\|([\w:]+)\)")
_FACTOR = re.compile(r"C\((\w+|np\.\w+\([^()]*\))\)")

Estimates = dict[str, float]


def _offset(spec: dict[str, Any], frame: pd.DataFrame) -> np.ndarray | None:
    return np.log(frame[spec["exposure"]].to_numpy()) if "exposure" in spec else None


def _gpboost(spec: dict[str, Any], formula: str, frame: pd.DataFrame, **options: Any) -> Estimates:
    """Maximise the Laplace approximation to the likelihood."""
    import formulaic
    import gpboost

    names, y = _GROUP_TERM.findall(formula), read_outcome(formula, frame).astype(float)
    groups = np.column_stack([frame.groupby(name.split(":")).ngroup() for name in names])
    X = formulaic.model_matrix(_GROUP_TERM.sub("", formula).split("~")[1], frame)
    likelihood = {"bernoulli": "bernoulli_logit", "poisson": "poisson"}[spec.get("family", "bernoulli")]
    estimator = gpboost.GPModel(likelihood, groups, **options)
    estimator.fit(y, X.to_numpy(float), offset=_offset(spec, frame))
    values = np.append(estimator.get_coef(), np.sqrt(estimator.get_cov_pars()))
    return dict(zip([*X.columns, *(f"sd_{name}" for name in names)], values, strict=True))


def _glum(spec: dict[str, Any], formula: str, frame: pd.DataFrame, **options: Any) -> Estimates:
    """Find the mode under the default prior of a level. Without one, a level with no event would have no estimate."""
    import glum

    family = {"bernoulli": "binomial"}.get(name := spec.get("family", "bernoulli"), name)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude=["number", "bool"]), "category"))
    for inner in _FACTOR.findall(formula):  # tabmat takes only a column here, and would sort its levels as text
        frame[inner] = eval(inner, {"np": np}, dict(frame.items()))
        levels = sorted(frame[inner].unique().tolist())
        formula = formula.replace(f"C({inner})", f"C(`{inner}`, levels={levels})")
    penalty = 1 / (SLOPE_SD**2 * len(frame))
    estimator = glum.GeneralizedLinearRegressor(
        formula=formula, family=family, alpha=penalty, drop_first=True, **options
    )
    estimator.fit(frame, offset=_offset(spec, frame), context={"np": np})
    names = [re.sub(r"`|, levels=\[.*?\]", "", name) for name in estimator.feature_names_]
    return {"Intercept": estimator.intercept_} | dict(zip(names, estimator.coef_, strict=True))


def _glmmtmb(spec: dict[str, Any], formula: str, frame: pd.DataFrame) -> Estimates:
    """Maximise the Laplace approximation to the likelihood of binomial rows, with no standard errors."""
    outcome, terms = formula.split("~")
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        frame.to_csv(table.name)
        model = f"cbind({outcome}, {spec['trials']} - {outcome}) ~ {terms}", "binomial", str(os.cpu_count())
        command = ["Rscript", str(Path(__file__).with_name("glmmtmb.R")), table.name, *model]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return {name: float(value) for name, value in (line.split("\t") for line in lines)}


def is_installed(program: str) -> bool:
    if program != "glmmTMB":
        return bool(find_spec(program) and find_spec("formulaic"))
    probe = ["Rscript", "-e", "library(glmmTMB)"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0


def measure(job: dict[str, Any], launched: float) -> dict[str, Any]:
    fit: Any = {"gpboost": _gpboost, "glum": _glum, "glmmTMB": _glmmtmb}[job["program"]]
    estimates = fit(job["model"], *read_case(*map(job["model"].get, TABLE_KEYS)), **job["options"])
    return {"status": "ok", "seconds": time.time() - launched, "estimates": estimates}


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]), float(sys.argv[2]))))
