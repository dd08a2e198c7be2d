"""A case as the peers get it: every row, standardised columns, cdajax's default priors, and a good start."""

import re
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.cases import logistic_data, read_case, read_outcome

INTERCEPT_SD, SLOPE_SD = 10.0, 2.5
GROUP_DF, GROUP_SCALE = 3.0, 2.5
_LINKS: dict[str, Any] = {
    "logit": lambda rate: np.log(rate / (1 - rate)),
    "probit": NormalDist().inv_cdf,
    "cloglog": lambda rate: np.log(-np.log1p(-rate)),
    "log": np.log,
}
_GROUP_TERM = re.compile(r"\+ \(1\|(\w+)\)")


class Problem(NamedTuple):
    """`X` has no intercept, and is the user's columns less `center`, over `scale`. `groups` holds level numbers."""

    family: str
    link: str
    y: np.ndarray
    X: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    groups: dict[str, np.ndarray]

    def first_intercept(self) -> float:
        """Return the intercept that fits the overall rate."""
        sizes = self.trials if self.offset is None else np.exp(self.offset)
        rate = self.y.sum() / (len(self.y) if sizes is None else sizes.sum())
        return float(_LINKS[self.link](rate))

    def in_users_units(self, intercept: np.ndarray, slopes: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the draws (chain, draw, parameter) that cdajax would report."""
        slopes = slopes / self.scale
        return np.dstack([intercept - slopes @ self.center, slopes, *others])


def read_problem(spec: dict[str, Any]) -> Problem:
    family, trials, offset, groups = spec.get("family", "bernoulli"), None, None, {}
    link = spec.get("link", "logit" if family in ("bernoulli", "binomial") else "log")
    if spec.get("simulate", "logistic") != "logistic":
        raise ValueError("The peers take a file or a simulated logistic regression.")
    if "simulate" in spec:
        X, y = logistic_data(spec["rows"], spec["intercept"], spec["slopes"])
    else:
        from formulae import design_matrices

        formula, frame = read_case(spec["file"], spec["formula"])
        groups = {name: pd.factorize(frame[name])[0] for name in _GROUP_TERM.findall(formula)}
        terms = _GROUP_TERM.sub("", formula).split("~")[1]
        X = design_matrices(terms.replace("np.pi", repr(np.pi)), frame).common.design_matrix
        y = read_outcome(formula, frame)
        trials = frame[spec["trials"]].to_numpy() if "trials" in spec else None
        offset = np.log(frame[spec["exposure"]].to_numpy()) if "exposure" in spec else None
    X, weights = X[:, 1:], np.ones(len(y)) if trials is None else trials
    center = weights @ X / weights.sum()
    scale = np.where(((X == 0) | (X == 1)).all(axis=0), 1, np.sqrt(weights @ (X - center) ** 2 / weights.sum()))
    return Problem(family, link, y.astype(int), (X - center) / scale, center, scale, trials, offset, groups)
