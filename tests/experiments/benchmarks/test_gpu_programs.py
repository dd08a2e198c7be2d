"""The shape of a step on a GPU. Counts depend on the version of XLA, so those tests need its plugin, and are long."""

import sys

import numpy as np
import pytest

import cdajax
from experiments.benchmarks import gpu_programs
from experiments.benchmarks.cuda_compiler import count_work, missing_plugin
from experiments.benchmarks.gpu_programs import CHAINS, compile_step, warm_up
from experiments.cases import logistic_data
from tests.datasets import flights_model

MODULE = """\
%fused (p: f32[]) -> f32[] {
  ROOT %hidden = f32[] add(%p, %p)
}
%body (p: f32[]) -> f32[] {
  %one = f32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %two = (f32[2]{0}, s8[4]{0}) custom-call(%one), custom_call_target="cusolver_potrf_ffi"
}
%nothing (p: f32[]) -> f32[] {
  ROOT %p = f32[] parameter(0)
}
%slow (p: f32[]) -> f32[] {
  ROOT %inner = f32[] while(%p), condition=%nothing, body=%body
}
ENTRY %main (p: f32[]) -> f32[] {
  %first = f32[] fusion(%p), kind=kLoop, calls=%fused
  %known = f32[] while(%first), condition=%nothing, body=%body, backend_config={"known_trip_count":{"n":"3"}}
  %open = f32[] while(%known), condition=%nothing, body=%body
  ROOT %choice = f32[] conditional(%p, %open, %open), true_computation=%slow, false_computation=%nothing
}
"""


def test_work_is_counted_on_the_common_path_and_in_all():
    common, everything = count_work(MODULE)
    assert common == {"kernels": 7, "cusolver_potrf_ffi": 3, "open loops": 1}
    assert everything == {"kernels": 7, "cusolver_potrf_ffi": 3, "open loops": 2}


def test_without_the_plugin_the_benchmark_says_why_it_is_skipped(monkeypatch, capsys):
    monkeypatch.setattr("experiments.benchmarks.cuda_compiler.find_spec", lambda name: None)
    monkeypatch.setattr(sys, "argv", ["gpu_programs"])
    gpu_programs.main()
    assert "Skipped. It needs JAX's CUDA plugin" in capsys.readouterr().out


def compiles(test):
    return pytest.mark.long(pytest.mark.skipif(bool(missing_plugin()), reason=missing_plugin() or "")(test))


@compiles
@pytest.mark.parametrize(
    "formula", ["delay_5h ~ hour + np.log(distance) + origin + carrier", None], ids=["job", "demo"]
)
def test_a_narrow_step_is_a_few_kernels_and_never_waits(formula):
    model = flights_model(formula) if formula else flights_model()
    program = compile_step(model, *warm_up(model), "A100", "float32")
    assert program.kernels <= 20 and program.host_waits == program.open_loops == 0
    assert not [name for name in program.libraries if "solver" in name or "triangular" in name.lower()]


@compiles
def test_the_rare_pass_over_all_rows_stores_nothing_for_every_chain_and_row():
    model = cdajax.from_arrays(*logistic_data(500_000, -7.0, np.full(19, 0.1)))
    program = compile_step(model, *warm_up(model), "A100", "float64", as_arguments=True)
    assert program.host_waits == 0 and program.temporary_bytes < CHAINS * 500_000


@compiles
def test_a_crossed_step_waits_once_and_its_memory_grows_as_its_chains_do():
    model = flights_model("delay_5h ~ hour + np.log(distance) + (1|carrier) + (1|dest) + (1|month:day)")
    tuned = warm_up(model)
    few, many = (compile_step(model, *tuned, "A100", "float32", chains) for chains in (CHAINS // 8, CHAINS))
    assert many.host_waits == 1 and 4 < many.total_bytes / few.total_bytes < 16
