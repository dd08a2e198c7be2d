"""Tables, and results whose draws are arbitrary numbers: what is computed from draws does not need a posterior."""

import numpy as np
import pandas as pd

from cdajax.sampling.result import as_dataset, as_result

FAMILIES = [
    ("bernoulli", "logit"),
    ("bernoulli", "cloglog"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
]


def table(rows=40, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(3, 1, rows), "z": rng.normal(0, 0.3, rows), "t": rng.uniform(0.5, 2, rows)}
    columns |= {"n": rng.integers(3, 9, rows), "k": rng.integers(0, 4, rows), "y": rng.integers(0, 2, rows)}
    columns |= {"a": rng.choice(["u", "v", "w"], rows), "g": rng.choice(list("pqrs"), rows)}
    return pd.DataFrame(columns | {"h": rng.integers(0, 3, rows), "w": rng.integers(1, 4, rows)})


def made_up_fit(model, chains=2, draws=50, spread=0.3, keep=None, seed=0):
    rng, labels, arrays = np.random.default_rng(seed), model.labels(), {}
    for name in model.variable_names:
        own = (len(labels[name][1]),) if name in labels else ()
        values = rng.normal(0, 0.3, own) + rng.normal(0, spread, (chains, draws, *own))
        arrays[name] = values if own else np.exp(values)
    kept = {name: values for name, values in arrays.items() if keep is None or name in keep}
    groups = {"posterior": as_dataset(kept, {"chain": np.arange(chains), "draw": np.arange(draws)}, labels)}
    if keep is not None:
        moments = {k: np.stack([v.mean((0, 1)), v.std((0, 1))]) for k, v in arrays.items() if k not in keep}
        groups["posterior_moments"] = as_dataset(moments, {"statistic": ["mean", "sd"]}, labels)
    return as_result(groups)


def effects(result, name, labels):
    """The draws (chain, draw, row) of a term's effects, looked up by label."""
    values = result.posterior[f"u_{name}"]
    return values.sel({values.dims[-1]: list(labels)}).values


def linear(result, *columns):
    return result.posterior["beta"].values @ np.stack(np.broadcast_arrays(1.0, *columns))
