"""The kernel in a user's program: closed over by a `scan`, and spread over devices."""

import math
import os
import re
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec as Spec

import cdajax
from cdajax.adaptation.survey import survey_rows
from cdajax.adaptation.thinning import build_thinning

ROWS, BLOCKS = 70_001, 35  # no other array or loop of a step has these lengths


@cache
def thinned():
    """A model with the parameters of the thinned accept, which are quicker to make without a pilot run."""
    rng = np.random.default_rng(0)
    model = cdajax.from_arrays(np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)]), rng.random(ROWS) < 0.003)
    thinning = build_thinning(model, survey_rows(model, *model.approximation[:2]))
    return model, {"calibration": cdajax.calibrate(model, model.initial_position(), size=0), "judge": thinning}


def warmed_up(kind):
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.ones(3000), rng.normal(size=3000)]), rng.random(3000) < 0.03
    if kind == "mixed":
        model, options = cdajax.from_arrays(X, y, groups=np.arange(3000) % 10), {}
    else:
        model = cdajax.from_arrays(X, y, prior=cdajax.StudentT(4, 0, 5))
        options = {"radius": 3.0, "trajectory": True, "latent": "polya_gamma"}
    adaptation = cdajax.calibration_adaptation(model, **options)
    return model, adaptation.run(jax.random.key(0), model.initial_position(), 20)[0].parameters


def chain(algorithm, key, position):
    def step(state, key):
        return algorithm.step(key, state)[0], None

    return jax.lax.scan(step, algorithm.init(position), jax.random.split(key, 11))[0].position["beta"]


def starts(model, count):
    positions = jax.tree.map(lambda leaf: np.stack([leaf] * count), model.initial_position())
    return jax.random.split(jax.random.key(1), count), positions


def always_run(computations, name):
    """Yield the instructions of an XLA computation and of its callees, but for loops that may make no turn."""
    for line in computations[name]:
        yield line
        if " while(" not in line or "known_trip_count" in line:
            for callee in re.findall(r"(?:body|to_apply)=(%[\w.-]+)", line):
                yield from always_run(computations, callee)


@pytest.mark.parametrize(
    "count", [None, pytest.param(1, marks=pytest.mark.long), pytest.param(4, marks=pytest.mark.long)]
)
def test_a_scan_that_closes_over_the_data_does_nothing_as_long_as_them(count):
    model, parameters = thinned()
    run = partial(chain, cdajax.cda(model, **parameters))
    arguments = starts(model, count) if count else (jax.random.key(1), model.initial_position())
    text = jax.jit(jax.vmap(run) if count else run).lower(*arguments).compile().as_text()
    computations = {name: body.split("\n") for name, body in re.findall(r"^(%\S+) .*\n((?:  .*\n)+)", text, re.M)}
    (draw,) = re.findall(r'body=(%[\w.-]+).*"known_trip_count":{"n":"11"}', text)
    instructions, full_pass = list(always_run(computations, draw)), f'"known_trip_count":{{"n":"{BLOCKS}"}}'

    assert full_pass in text and not [line for line in instructions if full_pass in line]
    made = re.findall(r"= \w+\[([\d,]+)\]\S* (?!constant|parameter|get-tuple|bitcast)", "\n".join(instructions))
    assert max(math.prod(map(int, shape.split(","))) for shape in made) < ROWS


def check_layouts(kind, names):
    """Every way to spread four chains over two devices gives the same draws, and the devices never meet."""
    model, parameters = thinned() if kind == "thinned" else warmed_up(kind)
    run, inputs = jax.vmap(partial(chain, cdajax.cda(model, **parameters))), starts(model, 4)
    in_pairs = jax.tree.map(lambda leaf: leaf.reshape(2, 2, *leaf.shape[1:]), inputs)
    spec, automatic, explicit = Spec("chains"), Mesh(jax.devices(), ("chains",)), jax.make_mesh((2,), ("chains",))

    def put(tree, mesh):
        return jax.device_put(tree, NamedSharding(mesh, spec))

    def with_data(model, parameters, *inputs):
        return jax.vmap(partial(chain, cdajax.cda(model, **parameters)))(*inputs)

    with_copies = jax.shard_map(
        lambda copies, *inputs: with_data(jax.tree.map(lambda leaf: leaf[0], copies), parameters, *inputs),
        mesh=automatic,
        in_specs=spec,
        out_specs=spec,
    )
    programs = {
        "one_device": (jax.jit(run), inputs),
        "pmap": (jax.pmap(run), in_pairs),
        "shard_map": (jax.jit(jax.shard_map(run, mesh=automatic, in_specs=spec, out_specs=spec)), inputs),
        "a_model_each": (jax.jit(with_copies), (jax.tree.map(lambda leaf: np.stack([leaf] * 2), model), *inputs)),
        "jit": (jax.jit(run, in_shardings=NamedSharding(automatic, spec)), inputs),
        "jit_with_data": (jax.jit(with_data), (model, parameters, *put(inputs, automatic))),
        "jit_nested": (jax.jit(jax.vmap(run)), put(in_pairs, automatic)),
        "jit_explicit": (jax.jit(run), put(inputs, explicit)),
    }
    results = []
    for name in names or programs:
        function, arguments = programs[name]
        compiled = function.lower(*arguments).compile()
        assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text()), name
        results.append(np.reshape(np.asarray(compiled(*arguments)), (4, 2)))
        np.testing.assert_allclose(results[-1], results[0], rtol=1e-9, equal_nan=False, err_msg=name)
    assert len(np.unique(results[0])) == 8


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("thinned", ["shard_map", "jit"]),
        pytest.param("every_move", None, marks=pytest.mark.long),
        pytest.param("mixed", None, marks=pytest.mark.long),
    ],
)
def test_chains_spread_over_devices_with_no_setting_changed(kind, names):
    program = f"from tests.kernels.test_own_programs import check_layouts; check_layouts({kind!r}, {names})"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=environment, cwd=Path(__file__).parents[2], timeout=1800
    )


@pytest.mark.parametrize("name", ["polya_gamma", "calibrate"])
def test_the_pure_functions_can_vary_between_devices(name):
    model, spec = thinned()[0], Spec("chains")
    function = {
        "polya_gamma": lambda key, position: cdajax.random.polya_gamma(key, 1.5, position["beta"]),
        "calibrate": lambda key, position: cdajax.calibrate(model, position, size=32).center,
    }[name]
    mapped = jax.shard_map(jax.vmap(function), mesh=Mesh(jax.devices()[:1], ("chains",)), in_specs=spec, out_specs=spec)
    assert jax.eval_shape(mapped, *starts(model, 2)).shape == (2, 2)


def test_a_sharded_program_also_runs_on_a_single_device():
    model, parameters = thinned()
    by_chain = NamedSharding(jax.make_mesh((1,), ("chains",)), Spec("chains"))
    run = jax.vmap(partial(chain, cdajax.cda(model, **parameters)))
    assert jax.jit(run).trace(*jax.device_put(starts(model, 2), by_chain)).out_info.shape == (2, 2)
