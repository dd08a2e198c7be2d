"""The joint-distribution test for correlated effects, fields and the horseshoe, on five rows."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

from cdajax.adaptation.nuts import find_coordinates
from cdajax.adaptation.plan import Plan
from cdajax.calibration import envelope as envelopes
from cdajax.calibration.block_frame import BlockFrame, build_block_frame
from cdajax.calibration.curvature import SampledCurvature
from cdajax.kernels import cda, nuts
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges import shortfalls
from cdajax.kernels.judges.all_rows import Afresh
from cdajax.kernels.moves.hamiltonian import Hamiltonian
from cdajax.kernels.moves.subsampled import Subsampled
from cdajax.kernels.moves.swaps import Swaps
from cdajax.models.approximation.blocks import columns
from cdajax.models.approximation.blocks.chain import Chain
from cdajax.models.approximation.blocks.coupled import Coupled
from cdajax.models.structures.correlated import Correlated
from cdajax.models.structures.penalised import Penalised
from tests.checks import Z_LIMIT
from tests.joint import joint_errors
from tests.planted import CAUGHT, compile_afresh
from tests.structured import Case, areas, autoregression, correlated, smooth, walk

pytestmark = pytest.mark.long

TABLE = pd.DataFrame(
    {
        "x": [-1.0, -0.4, 0.2, 0.7, 1.5],
        "z": [0.5, -1.2, 1.0, -0.3, 0.1],
        "word": [1, 0, 0, 1, 1],
        "g": [0, 1, 0, 1, 1],
        "t": [0, 1, 4, 3, 1],
        "area": [0, 2, 3, 5, 1],
    }
)
GRAPH = [(0, 1), (1, 2), (3, 4), (5, 5)]


def tiny(kind, fixed, parts, **keywords):
    columns = TABLE[fixed]
    return Case(TABLE, kind, " + ".join(["1", *fixed]), columns, parts, level=-0.7, trials=2, graph=GRAPH, **keywords)


CASES = {
    "three effects, ar1": lambda: tiny("logit", [], [correlated(TABLE, "g", ["x", "z"]), autoregression(TABLE, "t")]),
    "by level, chain": lambda: tiny("probit", [], [correlated(TABLE, "g", ["x", "z"]), autoregression(TABLE, "t")]),
    "bym2, rw2": lambda: tiny("negative_binomial", [], [areas(TABLE, "area", GRAPH), walk(TABLE, "t", 2)]),
    "smooth, two effects": lambda: tiny("poisson", ["x"], [smooth(TABLE, "x", 5), correlated(TABLE, "g", ["z"])]),
    "horseshoe, cyclic, rw1": lambda: tiny(
        "cloglog", ["z", "word"], [smooth(TABLE, "x", 4, period=3), walk(TABLE, "t", 1)], shrunk=["z", "word"]
    ),
}


@cache
def simulated(name):
    case = CASES[name]()
    _, positions, y = case.simulate(np.random.default_rng(0), 400_000)
    is_quiet = (y == 0).any(axis=1)
    return case, jax.tree.map(lambda leaf: leaf[is_quiet], positions), y[is_quiet]


def hamiltonian(model):
    """The slopes are made up, since any must leave the posterior as it is."""
    frame = build_block_frame(model, model.approximation)
    return Hamiltonian(replace(frame, slopes=frame.slopes + 0.2), np.float64(0.4), np.int32(3))


def on_all_rows(model):
    return Sampler(cda.as_top_level_api, model, {"judge": Afresh(), "moves": (hamiltonian(model),)})


def on_a_sample(model):
    """On five rows, any envelope that leaves a row light is a poor one."""
    fit = model.approximation._replace(sample=model.rows)
    curvature = SampledCurvature.of(model, fit)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(envelopes, "_UNBOUNDED_SHARE", 0)
        trial = envelopes.build_envelope(model, fit, curvature, factor=1e-30)
        envelope = envelopes.build_envelope(model, fit, curvature, 0.95e-30 / (trial.worth * trial.ticket_counts.max()))
    assert (envelope.ticket_counts > 0).sum() == (model.rows.y == 0).sum()
    moves = (Subsampled(envelope, hamiltonian(model)),)
    return Sampler(cda.as_top_level_api, model, {"judge": Afresh(), "moves": moves})


def largest_error(name, sampler_for=on_all_rows, outcomes=2, replicates=5000, steps=8):
    case, positions, y = simulated(name)

    def plan_for(y):
        return Plan("cda", jax.device_put(sampler_for(case.model(y))), None, 0)

    error = joint_errors(positions, y, plan_for, outcomes=outcomes, replicates=replicates, steps=steps).max()
    print(f"largest z {error:.1f}")
    return error


@pytest.fixture
def as_if_large(monkeypatch):
    """Give small terms the blocks of large ones."""
    monkeypatch.setattr(columns, "_MOST_FACTORISED", 0)
    case, _, y = simulated("by level, chain")
    blocks = {type(block): block for block in case.model(y[0]).approximation.blocks.blocks}
    assert Chain in blocks and blocks[Coupled].information.shape == (2, 3, 3)


@pytest.mark.parametrize("name", [name for name in CASES if name != "by level, chain"])
def test_a_trajectory_keeps_the_joint_distribution(name):
    assert largest_error(name) < Z_LIMIT


def test_the_blocks_of_large_terms_keep_the_joint_distribution(as_if_large):
    assert largest_error("by level, chain") < Z_LIMIT


@pytest.mark.parametrize("name", ["smooth, two effects", "horseshoe, cyclic, rw1"])
def test_a_trajectory_on_a_sample_of_the_rows_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setattr(shortfalls, "_BATCH", 32)
    assert largest_error(name, on_a_sample, outcomes=1) < Z_LIMIT


def test_swaps_keep_the_joint_distribution():
    def sampler_for(model):
        swaps = Swaps(np.array([[0, 1], [0, 1]], np.int32), np.array([1.0, -1.0]), np.int32(2))
        return Sampler(cda.as_top_level_api, model, {"judge": Afresh(), "moves": (hamiltonian(model), swaps)})

    assert largest_error("horseshoe, cyclic, rw1", sampler_for, outcomes=1, steps=3) < Z_LIMIT


@pytest.mark.parametrize("name, centered", [("three effects, ar1", True), ("bym2, rw2", False)])
def test_nuts_keeps_the_joint_distribution(name, centered):
    def sampler_for(model):
        coordinates = find_coordinates(model, centered)
        size = len(coordinates.join(model, model.flatten(model.initial_position())))
        tuned = {"step_size": np.float64(0.2), "inverse_mass_matrix": np.ones(size)}
        return Sampler(nuts.as_top_level_api, model, tuned | {"coordinates": coordinates, "columns": None})

    assert largest_error(name, sampler_for, outcomes=1, steps=2) < Z_LIMIT


def without_the_last_jacobian_term(right):
    def wrong(*arguments):
        values, stretches = right(*arguments)
        return values, stretches[:-1]

    return wrong


def with_the_full_rank(right):
    return lambda self, hypers: right(self, hypers) - self.log_sd(hypers)


BUGS = {
    "a block's Jacobian": (Coupled, ["place", "scores"], without_the_last_jacobian_term),
    "a scale's Jacobian": (BlockFrame, ["_stretches"], lambda right: lambda *arguments: 0 * right(*arguments)),
    "the LKJ exponent": (Correlated, ["_beta_shapes"], lambda right: lambda self: right(self) + 0.5),
    "the rank": (Penalised, ["log_normaliser"], with_the_full_rank),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    owner, methods, spoil = BUGS[bug]

    def sampler_for(model):
        """The frame is built first, so that only the kernel is at fault."""
        sampler = on_all_rows(model)
        for method in methods:
            monkeypatch.setattr(owner, method, spoil(getattr(owner, method)))
        return sampler

    compile_afresh(monkeypatch, cda)
    assert largest_error("smooth, two effects", sampler_for, outcomes=1) > CAUGHT
