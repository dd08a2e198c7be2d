"""Chains that do not fit on the device at once. The CPU stands in for one with little memory."""

import jax
import numpy as np
import pytest

import cdajax
from cdajax.sampling import batches, devices
from tests.sampling.test_devices import on_four_devices

pytestmark = pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
ROWS = np.arange(1200)
MIXED = {"X": np.column_stack([ROWS >= 0, ROWS / 1000]), "y": ROWS % 7, "family": "poisson", "groups": ROWS % 30}
RATES = {"X": np.eye(2), "y": [12, 30], "family": "poisson"}


def fit(monkeypatch, model, memory, **keywords):
    """Return the result, and the chains and bytes of each program that was weighed."""
    weighed, weigh = [], devices.Layout.bytes_needed

    def noted(layout, *arguments):
        weighed.append((layout.num_chains, weigh(layout, *arguments)))
        return weighed[-1][1]

    with monkeypatch.context() as patch:
        patch.setattr(devices.Layout, "bytes_needed", noted)
        patch.setattr(batches, "device_memory", lambda: memory)
        return cdajax.sample(model, **{"chains": 37, "draws": 40, "warmup": 20, "progress": False} | keywords), weighed


def assert_same(result, expected):
    for group in "posterior", "sample_stats":
        for name, values in expected[group].data_vars.items():
            np.testing.assert_allclose(result[group][name], values, rtol=0, atol=1e-9)


@pytest.mark.parametrize("data", [RATES, pytest.param(MIXED, marks=pytest.mark.long)], ids=["rates", "mixed"])
def test_batches_fit_and_give_the_same_draws(data, monkeypatch, as_on_an_accelerator, tmp_path):
    model, keep = cdajax.from_arrays(**data), {"keep": ["beta"]}
    whole, [(_, needed)] = fit(monkeypatch, model, 1e12, **keep)
    fit(monkeypatch, model, needed / 2, checkpoint=tmp_path, draws=25, **keep)
    result, weighed = fit(monkeypatch, model, needed / 2, checkpoint=tmp_path, **keep)
    assert len(weighed) == 2 and needed / 8 < weighed[1][1] < needed / 2
    assert_same(result, whole)
    if model.groups:
        np.testing.assert_allclose(result.posterior_moments["u_group"], whole.posterior_moments["u_group"], atol=1e-9)


def test_a_program_too_large_to_compile_is_cut_and_a_chain_that_cannot_fit_is_refused(monkeypatch):
    def exhausted(layout, *arguments):
        widths.append(layout.num_chains)
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    widths = []
    monkeypatch.setattr(devices.Layout, "bytes_needed", exhausted)
    with pytest.raises(cdajax.InputError, match="Even one chain.*row_shards"):
        fit(monkeypatch, cdajax.from_arrays(**RATES), 1e6, sampler="metropolis")
    assert widths == [37, 4, 1]


@pytest.mark.long
def test_batches_are_spread_over_devices_that_split_the_rows(tmp_path):
    program = """
from cdajax.sampling import batches
from cdajax.runtime.platforms import accelerator_form
alone, needs, weigh = run(model, devices=1, chains=21, **thinned), [], batches._bytes_needed
batches._bytes_needed = lambda *arguments: needs.append(weigh(*arguments)) or needs[-1]
for memory in (lambda: 1e12), (lambda: 1.2 * needs[0]):  # most of it is tables that any number of chains need
    batches.device_memory = memory
    assert_close(run(model, chains=21, row_shards=2, **thinned), alone)
assert needs[-1] < 0.96 * needs[0], needs
batches.device_memory = lambda: 1e12
with accelerator_form(True):
    longer = cdajax.from_arrays(*three_events(9999))
    assert_close(run(longer, chains=21, row_shards=2, **thinned), run(longer, devices=1, chains=21, **thinned))
"""
    on_four_devices(program, tmp_path)
