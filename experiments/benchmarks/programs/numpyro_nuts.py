"""NumPyro's NUTS with a dense mass matrix, in float64, with a chain on each core and no progress bar."""

import os
import time
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from experiments.benchmarks.programs import Fit, share_after_warmup
from experiments.benchmarks.programs.problem import GROUP_DF, GROUP_SCALE, INTERCEPT_SD, SLOPE_SD, read_problem

# On a larger design, JAX 0.12's library kernels use up all memory in this loop. XLA's own do not, and are faster there.
_LEAKS_ABOVE_ENTRIES, _LEAKS_ABOVE_GROUPED_ROWS = 1_000_000, 50_000
_INVERSE_LINKS: dict[str, Any] = {
    "probit": jax.scipy.special.ndtr,
    "cloglog": lambda eta: -jax.numpy.expm1(-jax.numpy.exp(eta)),
}


def _model(family: str, link: str, levels: dict[str, int], data: dict[str, Any]) -> None:
    eta = numpyro.sample("intercept", dist.Normal(0, INTERCEPT_SD))
    if len(data["columns"]):
        eta += numpyro.sample("slopes", dist.Normal(0, SLOPE_SD).expand([len(data["columns"])])) @ data["columns"]
    if data["offset"] is not None:
        eta += data["offset"]
    for name, count in levels.items():
        sd = numpyro.sample(f"sd_{name}", dist.FoldedDistribution(dist.StudentT(GROUP_DF, 0, GROUP_SCALE)))
        eta += sd * numpyro.sample(f"z_{name}", dist.Normal().expand([count]))[data["groups"][name]]
    chance = {"probs": _INVERSE_LINKS[link](eta)} if link in _INVERSE_LINKS else {"logits": eta}
    likelihoods = {
        "bernoulli": lambda: dist.Bernoulli(**chance),
        "binomial": lambda: dist.Binomial(data["trials"], **chance),
        "poisson": lambda: dist.Poisson(jax.numpy.exp(eta)),
        "negative_binomial": lambda: dist.NegativeBinomial2(
            jax.numpy.exp(eta), numpyro.sample("dispersion", dist.HalfCauchy(1))
        ),
    }
    numpyro.sample("y", likelihoods[family](), obs=data["y"])


def _seconds_not_compiling(events: list[tuple[str, float, float]], started: float, finished: float) -> float:
    """Add up the gaps between JAX's compiling `events`, each a name, a start and an end, which may nest."""
    spans = [(start, end) for name, start, end in events if "/compile/" in name]
    starts, ends = np.sort([(started, started), *spans, (finished, finished)], axis=0).T
    return float(np.maximum(starts[1:] - ends[:-1], 0).sum())


def fit(spec: dict[str, Any], *, chains: int, draws: int, warmup: int, seed: int) -> Fit:
    problem = read_problem(spec)
    if problem.X.size > _LEAKS_ABOVE_ENTRIES or (problem.groups and len(problem.y) > _LEAKS_ABOVE_GROUPED_ROWS):
        os.environ["XLA_FLAGS"] = "--xla_cpu_experimental_ynn_fusion_type="
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    levels = {name: int(index.max()) + 1 for name, index in problem.groups.items()}
    data = {name: getattr(problem, name) for name in ("y", "trials", "offset", "groups")}
    data = jax.device_put(data | {"columns": np.ascontiguousarray(problem.X.T)})
    start = {"intercept": problem.first_intercept()} | ({"slopes": 0 * problem.center} if problem.X.size else {})
    start |= {"dispersion": 1.0} if problem.family == "negative_binomial" else {}
    start |= {f"sd_{name}": 0.5 for name in levels}

    class Kernel(NUTS):
        """It adapts for `warmup` steps although `MCMC` keeps them all, which shows how the time was divided."""

        def init(self, rng_key: Any, num_warmup: int, *arguments: Any, **keywords: Any) -> Any:
            return super().init(rng_key, warmup, *arguments, **keywords)

    kernel = Kernel(
        lambda data: _model(problem.family, problem.link, levels, data),
        dense_mass=[tuple(start)],
        init_strategy=init_to_value(values=start),
    )
    mcmc = MCMC(kernel, num_warmup=0, num_samples=warmup + draws, num_chains=chains, progress_bar=False)
    events: list[tuple[str, float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start_time, end_time, **_: events.append((event, start_time, end_time))
    )
    started = time.time()
    mcmc.run(jax.random.key(seed), data, extra_fields=["num_steps"])
    found = {name: np.asarray(values)[:, warmup:] for name, values in mcmc.get_samples(True).items()}
    seconds = _seconds_not_compiling(events, started, time.time())
    share = share_after_warmup(np.asarray(mcmc.get_extra_fields(True)["num_steps"]), warmup)
    slopes = found.get("slopes", np.zeros((chains, draws, 0)))
    others = (found[name] for name in start if name not in ("intercept", "slopes"))
    return Fit(problem.in_users_units(found["intercept"], slopes, *others), share * seconds)
