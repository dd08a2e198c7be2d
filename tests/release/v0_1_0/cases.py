"""The models and runs behind the files in `stored`."""

import json
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import cdajax

HERE = Path(__file__).parent
STORED = HERE / "stored"
DRAWS = 40

REGRESSION = "y ~ scale(age) + bs(dose, df=4) + area"
MIXED = "count ~ scale(age) + bs(dose, df=3) + area + offset(shift) + (1|site)"
TRANSFORMS = (
    "p(y, n) ~ poly(age, 2) + bs(dose, df=5) + cr(years, df=3) + cc(hour, period=24, df=3) + tp(load, df=3)"
    " + center(shift) + standardize(w) + binary(area) + S(site) + T(area, 'south'):I(dose - dose.mean())"
    " + C(w) + I(age > np.quantile(age, 0.7)) + halve(load) + np.clip(hour, 6, limit)"
)
R_FUNCTIONS = (
    "cbind(y, n - y) ~ 0 + factor(w) + relevel(area, ref='north') * log(years) + log2(age) + log10(load) + log1p(dose)"
    " + exp(shift) + sqrt(hour) + abs(shift) + ifelse(age > 40, 1, 0) + as.numeric(dose) + I(dose^2)"
    " + as.factor(event) + (age + hour)^2 + (1|area/site) + (scale(load)||w)"
)
NAMESPACE = {"halve": lambda x: x / 2, "limit": 18}


def rows():
    return pd.read_csv(STORED / "rows.csv")


def new_rows():
    """Their means, ranges and levels are not those of `rows`, so a transform that learnt from them would show."""
    return pd.read_csv(STORED / "new.csv")


def unpack(kind, name, into):
    """Return a fresh copy of one folder of "checkpoints", "commands" or "cells", for a run to write to."""
    with tarfile.open(STORED / f"{kind}.tar.xz") as archive:
        archive.extractall(into, [item for item in archive if item.name.startswith(f"{name}/")], filter="data")
    return Path(into, name)


def matrix(frame):
    return pd.DataFrame({"one": 1.0, "age": frame["age"] - 40.0})


# A checkpoint or a cell knows its model by the exact bits of its arrays. In the first five models every sum is exact,
# so that no processor or library can round it differently: see `make.simulate`. The others are only saved.
MODELS = {
    "regression": lambda frame: cdajax.from_formula(REGRESSION, frame, family="binomial", trials="n"),
    "mixed": lambda frame: cdajax.from_formula(MIXED, frame, family="poisson"),
    "dispersed": lambda frame: cdajax.from_formula(
        "count ~ area", frame, family="negative_binomial", weights="w", prior=cdajax.StudentT(4, 0, 2)
    ),
    "slopes": lambda frame: cdajax.from_formula(
        "p(y, n) ~ center(age) + (shift||site)",
        frame,
        family="binomial",
        link="cloglog",
        prior=cdajax.Normal([-4, 0], [2, 1]),
        group_prior={"site": cdajax.FlatVariance(), "shift|site": cdajax.HalfStudentT(4, 1)},
    ),
    "arrays": lambda frame: cdajax.from_arrays(matrix(frame), frame["event"], link="probit", prior=cdajax.Flat()),
    "exposed": lambda frame: cdajax.from_formula(
        "count ~ poly(age, 2) + bs(load, df=4) + (1|site)", frame, family="poisson", exposure="years"
    ),
    "transforms": lambda frame: cdajax.from_formula(TRANSFORMS, frame, family="binomial", namespace=NAMESPACE),
    "r_functions": lambda frame: cdajax.from_formula(R_FUNCTIONS, frame, family="binomial", namespace={}),
}

# Each checkpoint's model, and its keywords of `sample`. The name says where the run stopped.
CHECKPOINTS = {
    "regression-finished": ("regression", {}),
    "regression-partial": ("regression", {"seed": 1}),
    "regression-tuning": ("regression", {"seed": 2}),
    "regression-warmup": ("regression", {"seed": 3}),
    "regression-float32": ("regression", {"dtype": "float32"}),
    "regression-nuts": ("regression", {"sampler": "nuts", "options": {"dense_mass": True}, "warmup": 300}),
    "mixed-finished": ("mixed", {}),
    "mixed-partial": ("mixed", {"seed": 1}),
    "mixed-tuning": ("mixed", {"seed": 2}),
    "mixed-warmup": ("mixed", {"seed": 3}),
    "mixed-float32": ("mixed", {"dtype": "float32"}),
    "mixed-keep": ("mixed", {"keep": ["beta", "sd_site"]}),
    "dispersed-finished": ("dispersed", {"sampler": "cda", "options": {"size": 8}, "thin": 2, "superchains": 2}),
    "slopes-finished": ("slopes", {}),
    "arrays-finished": ("arrays", {"sampler": "paper_cda", "options": {"r": np.full(128, 1.0), "b": 0.0}}),
}

# What follows `cdajax fit rows.csv`.
COMMANDS = {
    "regression": ("--formula", REGRESSION, "--family", "binomial", "--trials", "n", "--seed", 4),
    "mixed": ("--formula", MIXED, "--family", "poisson", "--seed", 4),
}


@cache
def model(name):
    return MODELS[name](rows())


@cache
def expected(name):
    """Return what the release itself found in a stored file, or computed from it."""
    return json.loads((STORED / "expected" / f"{name}.json").read_text("utf-8"))


def predictions(name, fitted, result):
    """Return the predictions for `new_rows` that need no random numbers."""
    new = matrix(new_rows()) if name == "arrays" else new_rows()
    if name == "r_functions":  # cbind(y, n - y) takes its trials from both columns
        new["y"] = 0
    found = {"first draws": cdajax.predict(fitted, result, new, kind="link").values[0, :2].tolist()}
    for kind in ("link", "response", "expected"):
        found[kind] = cdajax.predict(fitted, result, new, kind=kind, interval=0.9).values.tolist()
    return found


def columns(table):
    return {"rows": table.index.tolist(), **table.to_dict("list")}
