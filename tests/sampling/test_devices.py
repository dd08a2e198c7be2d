"""Chains do not depend on the devices they run on. The devices are virtual CPUs, in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cdajax
from cdajax.options import Settings
from cdajax.sampling import devices

PROGRAM = """
import sys, warnings
import numpy as np
import cdajax
from tests.datasets import three_events
warnings.simplefilter("ignore", cdajax.FitWarning)
warnings.filterwarnings("error", "Tuning came out differently")

def run(model, **keywords):
    return cdajax.sample(model, **{"chains": 6, "draws": 60, "progress": False} | keywords)

def assert_close(result, expected, tolerance=1e-9):
    for name, values in expected.posterior.data_vars.items():
        np.testing.assert_allclose(result.posterior[name], values, rtol=0, atol=tolerance)

# 1,999 rows do not divide among the shards, and at this radius half of the steps make a full pass.
model = cdajax.from_arrays(*three_events(1999))
thinned = {"sampler": "cda", "options": {"radius": 1.6, "trajectory": False}}
"""


def on_four_devices(program, tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-c", PROGRAM + program, tmp_path]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[2], timeout=900)


@pytest.mark.long
def test_a_run_moves_between_layouts_and_keeps_its_chains(tmp_path):
    program = """
alone = run(model, devices=1, **thinned)
assert 0.3 < (alone.sample_stats["rows_read"] == 1999).mean() < 0.8
for draws, layout in [(20, {"row_shards": 2}), (40, {}), (60, {"devices": 1})]:
    moved = run(model, draws=draws, checkpoint=sys.argv[1], **layout, **thinned)
    assert moved.posterior.attrs["devices"] == layout.get("devices", 4)
assert_close(moved, alone)
"""
    on_four_devices(program, tmp_path)


@pytest.mark.long
def test_every_kind_of_kernel_gives_the_same_chains(tmp_path):
    program = """
assert_close(run(model, devices=3, row_shards=3, **thinned), run(model, devices=1, **thinned))
for keywords in [{"sampler": "nuts", "draws": 5, "warmup": 75}, {"options": {"trajectory": True}, "sampler": "cda"}]:
    assert_close(run(model, row_shards=2, **keywords), run(model, devices=1, **keywords), 1e-6)
narrow = thinned | {"dtype": "float32"}
assert_close(run(model, row_shards=2, **narrow), run(model, devices=1, **narrow), 1e-3)
rng = np.random.default_rng(0)
mixed = cdajax.from_arrays(np.ones((1200, 1)), rng.poisson(2, 1200), family="poisson", groups=np.arange(1200) % 100)
spread, alone = (run(mixed, devices=count, draws=10, keep="beta") for count in (4, 1))
assert_close(spread, alone, 1e-6)
np.testing.assert_allclose(spread.posterior_moments["u_group"], alone.posterior_moments["u_group"], atol=1e-6)
"""
    on_four_devices(program, tmp_path)


@pytest.mark.long
def test_a_model_with_groups_splits_its_rows(tmp_path):
    program = """
from tests.mixed_cases import rare_crossed
rng = np.random.default_rng(0)
groups = {"a": rng.integers(7, size=1201), "b": rng.integers(300, size=1201), "row": np.arange(1201)}
y, ones = rng.poisson(2 * rng.gamma(2, 0.5, 1201)), np.ones((1201, 1))
common = cdajax.from_arrays(ones, y, family="poisson", groups=groups)
wide = cdajax.from_arrays(np.eye(49), np.arange(49) % 3, family="poisson")
for each, reason in [(rare_crossed("logit"), "events are rare"), (common, "crossed"), (wide, "many coefficients")]:
    split, whole = (run(each, chains=2, draws=5, warmup=4, devices=count, row_shards=count) for count in (3, 1))
    assert reason in split.posterior.attrs["sampler_reason"] and split.sample_stats["is_accepted"].any()
    assert_close(split, whole, 1e-3)  # the force is in float32, and the shards add it up in another order
nested = cdajax.from_arrays(ones, y, family="poisson", groups=groups["a"])
assert "rows are split" in run(nested, row_shards=2).posterior.attrs["sampler_reason"]
"""
    on_four_devices(program, tmp_path)


@pytest.mark.parametrize("room, shards", [(np.inf, 1), (30_000, 2), (20_000, 3), (100, 6)])
def test_rows_are_split_over_the_fewest_devices_that_hold_them(monkeypatch, room, shards):
    model = cdajax.from_arrays(np.arange(1000.0)[:, None], np.arange(1000) % 2)  # 44 bytes a row
    monkeypatch.setattr(devices, "_device_bytes", lambda: room)
    monkeypatch.setattr(devices.jax, "device_count", lambda: 6)
    monkeypatch.setattr(devices.jax, "devices", lambda: list(range(6)))
    monkeypatch.setattr(devices, "Mesh", lambda grid, names: grid)
    layout = devices.choose_layout(model, Settings(chains=12, dtype="float64"))
    assert layout.mesh.shape == (6 // shards, shards) and (layout.setup_device is None) == (shards == 1)


def test_a_platform_without_the_host_says_what_to_set(monkeypatch):
    def only_cuda(backend=None, found=devices.jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return found()

    monkeypatch.setattr(devices.jax, "local_devices", only_cuda)
    monkeypatch.setattr(devices, "_device_bytes", lambda: 1)
    with pytest.raises(cdajax.InputError, match="Set JAX_PLATFORMS=.*,cpu"):
        cdajax.sample(cdajax.from_arrays([[1.0]], [1]))
