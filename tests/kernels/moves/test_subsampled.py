"""The joint-distribution test of the Hamiltonian move in a frame, on all rows and on a sample of them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.adaptation.plan import Plan
from cdajax.calibration import curvature as curvatures
from cdajax.calibration.envelope import build_envelope
from cdajax.calibration.frame import build_frame
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges import shortfalls
from cdajax.kernels.judges.all_rows import Afresh, RowByRow
from cdajax.kernels.moves import hamiltonian, subsampled
from cdajax.kernels.moves.hamiltonian import Hamiltonian
from cdajax.kernels.moves.subsampled import Subsampled
from tests.checks import Z_LIMIT
from tests.joint import joint_errors
from tests.mixed_cases import KINDS, LAYOUTS, REPLICATES, X, family_options, simulate_joint
from tests.planted import CAUGHT, accept_above, compile_afresh

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """They are quicker here, and share the corrections out between drawn vetoes and full passes."""
    monkeypatch.setattr(shortfalls, "_BATCH", 32)


def joint_test(kind, spoil=lambda move: move, judge=None):
    """On four rows, any envelope that leaves a row light is a poor one. With a `judge`, all the rows are read."""
    prior, positions, y = simulate_joint(kind)

    def plan_for(y):
        options = family_options(kind, 2) | {"prior": prior, "group_prior": cdajax.HalfStudentT(4, 1)}
        model = cdajax.from_arrays(X, y, groups=LAYOUTS[kind], **options)
        fit = model.approximation._replace(sample=None if judge else model.rows)
        curvature = curvatures.measure_curvature(model, fit)
        move = spoil(Hamiltonian(build_frame(model, fit, curvature), np.float64(0.4), np.int32(3)))
        if judge is None:
            # Narrow allowances give the rows like rates, which their losses exceed about half of the time.
            narrow = curvature._replace(covariance=curvature.covariance / 20)
            tiny = build_envelope(model, fit, narrow, factor=1e-9)
            factor = 0.95e-9 / (tiny.worth * tiny.ticket_counts.max())
            move = Subsampled(build_envelope(model, fit, narrow, factor), move)
        sampler = Sampler(cda.as_top_level_api, model, {"judge": judge or Afresh(), "moves": (move,)})
        return Plan("cda", jax.device_put(sampler), None, 0)

    is_quiet = (y == 0).any(axis=1)
    positions = jax.tree.map(lambda leaf: leaf[is_quiet], positions)
    # The bugs are planted in the Poisson case. The faintest shows best where all rows are light, and needs this many.
    outcomes, replicates, steps = (1, 72_000, 20) if kind == "poisson" else (2, REPLICATES[kind], 10)
    errors = joint_errors(positions, y[is_quiet], plan_for, outcomes=outcomes, replicates=replicates, steps=steps)
    print(f"largest z {errors.max():.1f}")
    return errors.max()


def with_links(frame, factor):
    return tuple(band._replace(links=factor * band.links) for band in frame.bands)


def poor(move):
    """A wrong frame, and steps so long that the accept has work to do."""
    frame = move.frame
    changes = {"pull": frame.pull + 0.5, "bands": with_links(frame, -0.5), "information": 2 * frame.information}
    changes |= {"weights": frame.weights / 3, "knees": 2 * frame.knees}
    return Hamiltonian(frame._replace(drifts=frame.drifts + 0.3, **changes), np.float64(0.9), np.int32(2))


@pytest.mark.parametrize("kind", KINDS)
def test_joint_distribution(kind):
    assert joint_test(kind) < Z_LIMIT


@pytest.mark.parametrize("kind, judge", [("poisson", None), ("logit", RowByRow()), ("negative_binomial", Afresh())])
def test_joint_distribution_in_a_poor_frame(kind, judge):
    assert joint_test(kind, poor, judge) < Z_LIMIT


@pytest.mark.parametrize("kind, judge", [("probit", Afresh()), ("logit", None), ("cloglog", Afresh())])
def test_joint_distribution_with_every_group_in_the_tail(kind, judge, monkeypatch):
    monkeypatch.setattr(curvatures, "_tail_length", lambda rows, entries: len(rows.groups))
    assert joint_test(kind, poor if kind == "probit" else lambda move: move, judge) < Z_LIMIT


def without_correction(key, model, envelope, old, new, has_moved):
    return jnp.ones(()), jnp.int32(0), jnp.int32(0)


def with_plain_losses(family, right=subsampled._with_drawn_rows):
    return replace(right(family), loss=lambda eta, y, *others: family.loss(eta, jnp.maximum(y, 0), *others))


@pytest.mark.parametrize(
    "bug",
    [
        (subsampled, "correct", without_correction),
        (hamiltonian, "log_jacobian", lambda old, new: 0.0),
        (subsampled, "_with_drawn_rows", with_plain_losses),
    ],
    ids=["no correction", "no Jacobian", "a drawn row's loss is x"],
)
def test_joint_distribution_catches_a_planted_bug(bug, monkeypatch):
    monkeypatch.setattr(*bug)
    compile_afresh(monkeypatch, cda)
    assert joint_test("poisson") > CAUGHT


def in_one_order(move):
    """Two moves that each nearly mirror some scores, in other frames. Together they always turn the same way."""
    mirror = replace(move, angle=np.float64(0.4), num_steps=np.int32(7))
    other = mirror.frame._replace(
        information=move.frame.information + 4 * move.frame.is_effect, bands=with_links(move.frame, 0)
    )
    return Sweeps((mirror, replace(mirror, frame=other)))


def test_joint_distribution_catches_a_sequence_that_is_not_reversible():
    assert joint_test("poisson", in_one_order) > CAUGHT


def test_joint_distribution_catches_a_move_that_always_accepts(monkeypatch):
    accept_above(monkeypatch, hamiltonian)
    compile_afresh(monkeypatch, cda)
    assert joint_test("poisson", poor) > CAUGHT
