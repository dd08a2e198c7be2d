"""No sampler hangs, whatever the numbers of columns, chains and cores: see `cdajax.runtime.linear_algebra`."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm

import cdajax
from cdajax import paper
from cdajax.adaptation.supplied import plan_supplied
from cdajax.models.approximation.normal import Unknowns
from cdajax.paper import samplers
from cdajax.runtime.linear_algebra import batched_lapack_calls

WIDTH = 14  # too wide for the array code that stands in for LAPACK


def rare_events(width, num_rows, **keywords):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(num_rows), rng.normal(size=(num_rows, width - 1))])
    return cdajax.from_arrays(X, rng.random(num_rows) < 0.01, **keywords)


def some_positions(model):
    shapes = {"beta": (4, WIDTH), "log_dispersion": (4,), "log_sd_group": (4,), "u_group": (4, len(model.rows.y))}
    names = model.initial_position() if model.groups else model.unflatten(Unknowns(np.zeros(WIDTH + 1)))
    return {name: np.zeros(shapes[name]) for name in names}


def recalibrating(model):
    def step(key, position):
        algorithm = cdajax.cda(model, cdajax.calibrate(model, position, size=32))
        return algorithm.step(key, algorithm.init(position))

    return SamplingAlgorithm(lambda position: position, step)


@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (recalibrating, {"family": "negative_binomial"}),
        (paper.da, {}),
        (paper.da, {"groups": np.arange(300)}),
        (paper.px_da, {"link": "probit"}),
        (lambda model: samplers.scaled_da(model, 2.0).algorithm(), {}),
        (lambda model: samplers.metropolis(model, 1.0, True).algorithm(), {"family": "negative_binomial"}),
    ],
    ids=["cda", "da", "sites", "px_da", "scaled_da", "metropolis"],
)
def test_no_kernel_gives_lapack_a_batch(build, keywords):
    model = rare_events(WIDTH, 300, **keywords)
    algorithm = build(model)
    step = jax.jit(jax.vmap(lambda position: algorithm.step(jax.random.key(0), algorithm.init(position))))
    program = step.lower(some_positions(model))
    assert "lapack_" in program.as_text()
    assert not batched_lapack_calls(program)


def factorising(model, count):
    """A user's random walk, whose proposal takes the Cholesky factors of `count` matrices, or of a lone one if 0."""

    def propose(key, position):
        beta = position["beta"]
        matrices = jnp.eye(len(beta)) + jnp.outer(beta, beta) * jnp.ones((count, 1, 1) if count else ())
        noise = jnp.linalg.cholesky(matrices) @ jax.random.normal(key, beta.shape)
        return {"beta": beta + 1e-3 * noise.reshape(-1, len(beta)).mean(axis=0)}

    return blackjax.rmh(model.logdensity_fn, propose)


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="batches are safe")
@pytest.mark.parametrize(
    ("build", "vectorize", "threaded"),
    [
        (lambda model: blackjax.mala(model.logdensity_fn, 0.01), True, True),
        (partial(factorising, count=0), False, True),
        (partial(factorising, count=2), False, False),
    ],
)
def test_a_supplied_algorithm_gives_up_only_what_could_hang(build, vectorize, threaded):
    sampler = plan_supplied(build, rare_events(2, 300), jax.random.key(0), 4, 0).sampler
    assert (sampler.vectorize, sampler.threaded) == (vectorize, threaded)


FIT = """
import numpy as np
import cdajax
from tests.kernels.test_deadlock import factorising, partial, rare_events
result = cdajax.sample(rare_events({width}, {rows}, **{model}), chains={chains}, draws=4, progress=False, {keywords})
assert result.posterior["beta"].shape == ({chains}, 4, {width}) and np.isfinite(result.posterior["beta"]).all()
"""


def fit_in_time(width, chains, keywords="", *, rows=20_000, model=(), cores=None, seconds=900):
    """XLA sizes its thread pool by the variable NPROC, and cdajax its lanes by `count_cores`."""
    program = FIT.format(width=width, rows=rows, model=dict(model), chains=chains, keywords=keywords)
    if cores:
        program = f"from cdajax.kernels import lanes; lanes.count_cores = lambda: {cores}" + program
    environment = os.environ | ({"NPROC": str(cores)} if cores else {})
    command = [sys.executable, "-W", "ignore", "-c", program]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[2], timeout=seconds)


def test_a_hundred_columns_finish():
    fit_in_time(100, 4, "sampler='cda', warmup=20, options={'trajectory': False}", rows=3000, cores=2, seconds=300)


@pytest.mark.long
@pytest.mark.parametrize("chains", [1, 4, 64, 4096])
@pytest.mark.parametrize("width", [10, 30, 100, 300])
def test_every_shape_finishes(width, chains):
    # A default warm-up takes minutes on the wide ones. A short one makes the same factorisations.
    is_huge = width * chains > 50_000 or (width >= 100 and (width, chains) != (100, 4))
    fit_in_time(width, chains, "sampler='cda', warmup=0, options={'size': 32, 'trajectory': False}" * is_huge)


@pytest.mark.long
@pytest.mark.parametrize("cores", [1, 3, 8])
def test_every_number_of_cores_finishes(cores):
    fit_in_time(60, 48, "sampler='cda', warmup=20", rows=3000, cores=cores, seconds=600)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sampler", "model"),
    [
        *((repr(name), {}) for name in ("paper_cda", "approximate_subsampled_da", "da", "scaled_da", "metropolis")),
        ("'px_da'", {"link": "probit"}),
        ("'metropolis'", {"family": "negative_binomial"}),
        ("'paper_cda'", {"groups": list(range(1000))}),
        ("'cda'", {"groups": list(range(10)) * 100}),
        ("partial(factorising, count=0)", {}),
        ("partial(factorising, count=4)", {}),
    ],
)
def test_every_sampler_finishes(sampler, model):
    fit_in_time(100, 8, f"sampler={sampler}, warmup=20", rows=1000, model=model, cores=2, seconds=600)
