"""Bambi's model under nutpie, with a chain on each core, storing nothing that is as long as the data."""

import time
from typing import Any

import bambi
import numpy as np
import nutpie
import pandas as pd

from experiments.benchmarks.programs import Fit, share_after_warmup
from experiments.benchmarks.programs.problem import GROUP_DF, GROUP_SCALE, INTERCEPT_SD, SLOPE_SD, Problem, read_problem


def _model(problem: Problem, slopes: list[str]) -> Any:
    frame = pd.DataFrame(problem.X, columns=slopes).assign(y=problem.y, **problem.groups)
    response, terms = "y", ["1", *slopes, *(f"(1|{name})" for name in problem.groups)]
    if problem.trials is not None:
        frame["trials"], response = problem.trials, "p(y, trials)"
    if problem.offset is not None:
        frame["log_exposure"] = problem.offset
        terms.append("offset(log_exposure)")
    priors = {name: bambi.Prior("Normal", mu=0, sigma=SLOPE_SD) for name in slopes}
    priors["Intercept"] = bambi.Prior("Normal", mu=0, sigma=INTERCEPT_SD)
    sd = bambi.Prior("HalfStudentT", nu=GROUP_DF, sigma=GROUP_SCALE)
    priors |= {f"1|{name}": bambi.Prior("Normal", mu=0, sigma=sd) for name in problem.groups}
    if problem.family == "negative_binomial":
        priors["alpha"] = bambi.Prior("HalfCauchy", beta=1)
    formula, family = f"{response} ~ {' + '.join(terms)}", problem.family.replace("_", "")
    peer = bambi.Model(
        formula, frame, family=family, link=problem.link, priors=priors, auto_scale=False, center_predictors=False
    )
    peer.build()
    return peer.backend.model


def fit(spec: dict[str, Any], *, chains: int, draws: int, warmup: int, seed: int, options: dict[str, Any]) -> Fit:
    """`options` has nutpie's `backend`, and keywords of its `sample`."""
    problem, options = read_problem(spec), dict(options)
    slopes = [f"x{j}" for j in range(len(problem.center))]
    others = ["alpha"] * (problem.family == "negative_binomial") + [f"1|{name}_sigma" for name in problem.groups]
    compiled = nutpie.compile_pymc_model(
        _model(problem, slopes),
        backend=options.pop("backend"),
        var_names=["Intercept", *slopes, *others],
        initial_points={"Intercept": problem.first_intercept()},
    )
    started = time.perf_counter()
    trace = nutpie.sample(
        compiled, chains=chains, cores=chains, draws=draws, tune=warmup, seed=seed, progress_bar=False, **options
    )
    seconds = time.perf_counter() - started
    leapfrogs = np.hstack([trace[group]["n_steps"].values for group in ("warmup_sample_stats", "sample_stats")])
    found = np.dstack([trace["posterior"][name].values for name in ("Intercept", *slopes, *others)])
    parts = found[..., 0], found[..., 1 : 1 + len(slopes)], found[..., 1 + len(slopes) :]
    return Fit(problem.in_users_units(*parts), seconds * share_after_warmup(leapfrogs, warmup))
