"""Models and parameters travel to other processes, and a forked one is refused."""

import math
import multiprocessing
import os
import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax import paper
from cdajax.calibration.latents import LATENTS
from cdajax.families import FAMILIES
from cdajax.formulas.json_form import write_recipe
from cdajax.sampling.checkpoints.identity import fingerprint
from tests.datasets import KINDS

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.random(200), "g": np.arange(200) % 5, "a": ["p", "q"] * 100, "y": RNG.random(200) < 0.3})
FORMULA = "y ~ bs(x, df=4) + relevel(a, ref='q') + I(np.sin(9 * x) * math.pi - np.mean(x))"
PRIORS = [None, cdajax.Flat(), cdajax.Normal(0, 2), cdajax.StudentT(3, 0, 2), cdajax.Normal(1, 3)]


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(
    ("terms", "group_prior"), [("", None), (" + (1|g) + (0 + x|g)", None), (" + (1|g)", cdajax.FlatVariance())]
)
@pytest.mark.parametrize(("kind", "prior"), list(zip(KINDS, PRIORS, strict=True)))
def test_a_model_pickles_whole(kind, prior, terms, group_prior):
    model = cdajax.from_formula(
        FORMULA + terms, FRAME, prior=prior, group_prior=group_prior, namespace={"math": math}, **KINDS[kind]
    )
    with jax.enable_x64(False):  # as in a worker that has just started
        copy = through_pickle(model)
    assert copy.family is model.family and jax.tree.structure(copy) == jax.tree.structure(model)
    assert fingerprint(copy) == fingerprint(model)
    assert write_recipe(copy.description.recipe) == write_recipe(model.description.recipe)


@pytest.mark.parametrize("name", ["inverse_gaussian", "polya_gamma"])
def test_a_latent_comes_back_as_itself(name):
    assert through_pickle(LATENTS[name]) is LATENTS[name]


def test_an_altered_family_does_not_come_back_as_the_usual_one():
    assert through_pickle(replace(FAMILIES[1], takes_exposure=True)).takes_exposure


def work(model, parameters, state):
    jax.config.update("jax_enable_x64", True)
    model, parameters, state = map(pickle.loads, (model, parameters, state))
    state, _ = jax.jit(cdajax.cda(model, **parameters).step)(jax.random.key(1), state)
    return np.asarray(state.position["beta"])


@pytest.mark.long
@pytest.mark.parametrize("terms", ["", " + (1|g)"])
def test_a_spawned_worker_makes_the_same_step_and_the_same_predictions(terms):
    model = cdajax.from_formula(FORMULA + terms, FRAME, namespace={"math": math})
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position(), 20)
    arguments = list(map(pickle.dumps, (model, parameters, state)))
    result = cdajax.sample(model, draws=200, progress=False)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(work, arguments).get(600), work(*arguments))
        predicted = pool.apply_async(cdajax.predict, (model, result, FRAME[:3])).get(600)
    assert predicted.equals(cdajax.predict(model, result, FRAME[:3]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    model, key = cdajax.from_formula("y ~ x", FRAME), jax.random.key(0)  # which starts JAX
    mixed, position = cdajax.from_formula("y ~ x + (1|g)", FRAME), {"beta": np.zeros(2)}
    calls = [
        (cdajax.sample, model),
        (cdajax.compare, model, {"cda": "cda"}),
        (cdajax.calibrate, model, position),
        (cdajax.calibration_adaptation(model).run, key, position),
        (cdajax.cda, model, None),
        (cdajax.sample_prior, mixed),
        (cdajax.random.polya_gamma, key, 1.0, 0.0),
        (paper.da, model),
        (model.initial_position,),
        (model.logdensity_fn, position),
        (mixed.initial_position,),
        (model.family.log_probability, np.zeros(1), np.ones(1), np.ones(1)),
    ]

    def in_worker():
        cdajax.from_formula("y ~ x", FRAME)  # what needs no JAX still works
        for function, *arguments in calls:
            with pytest.raises(cdajax.InputError, match="spawn"):
                function(*arguments)

    worker = multiprocessing.get_context("fork").Process(target=in_worker)
    worker.start()
    worker.join(60)
    worker.kill()
    assert worker.exitcode == 0
