"""A table, formulas that are valid R, and a few numbers that tell their design matrices apart.

``python -m tests.formulas.r.cases`` has R write `expected.tsv` again.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

EXPECTED = Path(__file__).with_name("expected.tsv")
ROWS = 240

NUMBERS = ["x", "z", "x", "z", "log(w)", "I(x^2)", "sqrt(w)", "poly(w, 2)", "pmin(x, 0.5)", "scale(z, scale=FALSE)"]
FACTORS = ["a", "b", "g", "a", "b", "factor(k)", "relevel(factor(k), ref='2')", "cut(w, c(0, 2, 3, Inf))"]
LOGICALS = ["flag", "flag", "I(z > 0)", "I(x > -1 & w < 3)", "I(!flag | k == 1)", "I(g %in% c('p', 'r'))"]
BY_NAME = [
    "flag/x", "0 + flag", "x:flag", "0 + flag*a", "a + x %in% a", "a + b %in% a", "a/b/x", "(a + b)/x", "a/(x + z)",
    "x:z + x:a", "a:x + a:b", "0 + x:a + b", "0 + x + x:a", "(x + a - 1)", "(a + b + x)^2 - a:b", "I(x %% 1)",
    "I(k %/% 2)", "I(-x^2)", "I(2^-x)", "I(-k %% 3)", "I(2 * k %% 2)", "I(!x > 0)", "I(x > 0 | z > 0 & flag)",
    "I(k %in% 1:2)", "I(!(a %in% c('u')))", "I(flag == TRUE)", "I(flag == F)", "I(flag * x)", "I(sin(2 * pi * x))",
    "log(w, 2)", "log(w, base=10)", "round(x, 1)", "floor(x) + ceiling(z) + trunc(w)", "sign(x)", "pmax(x, z, 0)",
    "I((x - mean(x)) / sd(x))", "I(x > median(x))", "I(x / max(x))", "I(x - quantile(x, 0.3))", "qlogis(plogis(x))",
    "scale(x, center=FALSE)", "scale(x, 1, 2)", "scale(x, scale=F)", "poly(x, 3)", "poly(x, degree=2, raw=T)",
    "cut(x, 3)", "cut(k, c(1, 2, 3), include.lowest=TRUE)", "cut(k, c(1, 3, 4), right=FALSE)",
    "cut(x, quantile(x, seq(0, 1, 0.25)), include.lowest=T)", "cut(x, c(-Inf, 0, Inf), labels=c('low', 'high'))",
    "cut(w, seq(from=0, to=6, by=2))", "findInterval(x, c(-1, 0, 1))", "interaction(a, b)", "paste(a, b)",
    "factor(k, levels=c(3, 1, 2))", "factor(k, levels=1:3, labels=c('one', 'two', 'two'))", "factor(flag)",
    "as.character(k)", "as.integer(x)", "as.numeric(flag):x", "as.logical(k - 1L)", "ifelse(x > 0, 'up', 'down')",
    "ifelse(test=flag, yes=x, no=0)", "match(a, c('w', 'u', 'v'))", "C(factor(a), contr.sum)", "as.numeric(start)",
    "I(end - start)", "I(start >= '2020-07-01')", "I(start < as.Date('2020-07-01'))", "I(end > start + 100)",
    "I(end - start > 100)", "as.numeric(difftime(end, start, units='weeks'))", "as.numeric(end - start, units='weeks')",
    "format(start, '%m')", "as.numeric(pmin(end, as.Date('2020-12-31')) - start)", "I(start - min(start))",
    "poly(as.numeric(start), 2)", "cut(x, 4, labels=FALSE)",
]  # fmt: skip

_PROGRAM = """
folder <- commandArgs(TRUE)
d <- read.csv(file.path(folder, "table.csv"))
d <- transform(d, flag = as.logical(flag), start = as.Date(start), end = as.Date(end))
for (terms in readLines(file.path(folder, "formulas"))) {
  X <- model.matrix(as.formula(paste("y ~", terms)), d)
  fit <- qr(X, tol = 1e-9)
  products <- colSums(X * d$y)
  numbers <- c(ncol(X), fit$rank, sum(qr.resid(fit, d$y)^2), sum(asinh(products)))
  cat(terms, sprintf("%.9g", numbers), sep = "\\t")
  cat("\\n")
}
"""


def table():
    rng = np.random.RandomState(0)  # its stream is the same in every version of NumPy
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(0, 365, ROWS), "D")
    columns = {name: rng.normal(size=ROWS) for name in "yxz"} | {"w": rng.uniform(1, 5, ROWS)}
    columns |= {name: rng.choice(list(levels), ROWS) for name, levels in {"a": "uvw", "b": "mn", "g": "pqr"}.items()}
    columns |= {"k": rng.randint(1, 4, ROWS), "flag": rng.rand(ROWS) < 0.5, "start": start}
    return pd.DataFrame(columns | {"end": start + pd.to_timedelta(rng.randint(1, 300, ROWS), "D")})


def _generated(rng):
    """Return the terms of a formula on four variables, so that they often overlap."""
    kinds = NUMBERS, FACTORS, LOGICALS, [NUMBERS, FACTORS][rng.randint(2)]
    names = list(dict.fromkeys(str(rng.choice(kind)) for kind in kinds))

    def expression(depth):
        if depth == 0 or rng.rand() < 0.25:
            return str(rng.choice(names))
        if rng.rand() < 0.1:
            return f"({' + '.join(rng.choice(names, 3, replace=False))})^{rng.randint(2, 4)}"
        sign = rng.choice([":", ":", "*", "/", " + ", " %in% "])
        text = f"{expression(depth - 1)}{sign}{expression(depth - 1)}"
        return f"({text})" if rng.rand() < 0.6 else text

    terms = " + ".join(expression(rng.randint(3)) for _ in range(rng.randint(1, 4)))
    if rng.rand() < 0.1:
        terms = f"{names[0]}*{names[1]} + {terms} - {names[rng.randint(2)]}"
    return str(rng.choice(["{}", "{}", "{}", "0 + {}", "{} - 1"])).format(terms)


def from_r(count=400, seed=1):
    """Return a line for each formula: its columns, their rank, the squared residuals of y, and a sum over columns."""
    rng = np.random.RandomState(seed)
    formulas = dict.fromkeys([*BY_NAME, *(_generated(rng) for _ in range(count))])
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "formulas").write_text("\n".join(formulas) + "\n")
        Path(folder, "program.R").write_text(_PROGRAM)
        return subprocess.check_output(["Rscript", Path(folder, "program.R"), folder], text=True)


if __name__ == "__main__":
    EXPECTED.write_text(from_r())
