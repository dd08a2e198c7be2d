import os
import shutil
import signal
import warnings
from dataclasses import replace

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import cdajax
from cdajax.adaptation import levels as mixed, nuts, pilot
from cdajax.calibration.matched import calibrate_once
from cdajax.sampling import driver, memory
from cdajax.sampling.chains import Chains
from cdajax.sampling.checkpoints import archive, checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::cdajax.FitWarning")


def rates(events=30, **keywords):
    return cdajax.from_arrays([[1, 0], [1, 1]], [12, events], family="binomial", trials=[1e6, 1e6], **keywords)


MODEL = rates()


def run(folder, model=MODEL, **keywords):
    return cdajax.sample(model, checkpoint=folder, progress=False, **{"draws": 300} | keywords)


def assert_same(result, expected, draws=None):
    for group in ("posterior", "sample_stats"):
        assert list(result[group].data_vars) == list(expected[group].data_vars)
        for name, values in result[group].data_vars.items():
            assert values.equals(expected[group][name].isel(draw=slice(draws)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.safetensors")}


def on_call(monkeypatch, owner, name, number=None, action=None):
    """Count the calls of a function, and do `action` before one of them."""
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        calls.append(None)
        if len(calls) == number:
            action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.fixture(scope="module")
def whole():
    return run(None)


@pytest.fixture
def saved(tmp_path):
    """A folder with draws 0-99, 100-199 and 200-249, and the last two states."""
    for draws in (100, 200, 250):
        run(tmp_path, draws=draws)
    return tmp_path


@pytest.fixture
def single_steps(monkeypatch):
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 0)


@pytest.mark.end_to_end
def test_more_draws_extend_a_run_and_fewer_lose_nothing(saved, whole, monkeypatch):
    pilots = on_call(monkeypatch, pilot, "_run")
    assert_same(cdajax.read_checkpoint(saved), whole, 250)
    assert_same(run(saved), whole)
    before = contents(saved)
    assert_same(run(saved, draws=120), whole, 120)
    assert contents(saved) == before and not pilots and len(list(saved.glob("state-*"))) == 2


def test_ctrl_c_keeps_the_draws_so_far(whole, monkeypatch, single_steps):
    on_call(monkeypatch, Chains, "draw", 40, lambda: signal.raise_signal(signal.SIGINT))
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(cdajax.FitWarning, match="40 of 300 draws"):
        result = run(None)
    assert_same(result, whole, 40)
    assert result.posterior.attrs["interrupted"] == 1 and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize("stage, steps_left", [("discard", 200 - 39 + 300), ("draw", 300 - 40)])
def test_a_schedulers_signal_saves_and_exits(tmp_path, whole, monkeypatch, single_steps, number, stage, steps_left):
    on_call(monkeypatch, Chains, stage, 40, lambda: signal.raise_signal(number))
    with pytest.raises(SystemExit) as stopped:
        run(tmp_path)
    assert stopped.value.code == 75
    stretches = on_call(monkeypatch, Chains, "_advance")
    assert_same(run(tmp_path), whole)
    assert len(stretches) == 1 + steps_left


@pytest.mark.long
def test_the_tuning_of_nuts_goes_on_where_it_stopped(tmp_path, monkeypatch):
    expected = run(None, sampler="nuts", warmup=100)
    steps = on_call(monkeypatch, nuts, "_step", 61, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, sampler="nuts", warmup=100)
    assert_same(run(tmp_path, sampler="nuts", warmup=100), expected)
    assert len(steps) == 101


@pytest.mark.long
def test_a_mixed_model_resumes_its_tuning_and_its_running_moments(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    model = cdajax.from_arrays(np.ones((40, 1)), rng.poisson(2, 40), family="poisson", groups=np.arange(40) % 10)
    expected = run(None, model, keep="sd_group", thin=2)
    steps = on_call(monkeypatch, mixed, "_step", 71, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, model, keep="sd_group", thin=2)
    for draws in (77, 300):
        result = run(tmp_path, model, keep="sd_group", thin=2, draws=draws)
    assert_same(result, expected)
    assert len(steps) == 201
    for each in (result, cdajax.read_checkpoint(tmp_path)):
        assert each.posterior_moments["u_group"].equals(expected.posterior_moments["u_group"])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-900] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "cut": lambda path: os.truncate(path, path.stat().st_size - 9),
    "emptied": lambda path: os.truncate(path, 0),
    "flipped": flip_a_bit,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "name, fallback",
    [("state-0000000450", "at 200 draws"), ("draws-0000000200", "at 200 draws"), ("draws-0000000000", "the start")],
)
def test_a_damaged_file_falls_back_with_a_warning(saved, whole, name, fallback, damage):
    DAMAGE[damage](saved / f"{name}.safetensors")
    with pytest.warns(UserWarning, match=f"{name}.*Falling back to .*{fallback}"):
        assert_same(run(saved), whole)
    with warnings.catch_warnings(record=True) as caught:
        assert_same(cdajax.read_checkpoint(saved), whole)
    assert not caught


@pytest.mark.parametrize("name, draws", [("warmup", 300), ("labels", 250)])
def test_the_other_files_are_made_again(saved, whole, name, draws):
    DAMAGE["cut"](saved / f"{name}.safetensors")
    with pytest.warns(UserWarning, match=name):
        assert_same(run(saved, draws=draws), whole, draws)
    assert_same(cdajax.read_checkpoint(saved), whole, draws)


def test_a_kernel_that_was_tuned_differently_goes_on_from_the_positions(saved, whole, monkeypatch):
    monkeypatch.setattr(
        "cdajax.adaptation.coefficients.calibrate_once",
        lambda *given, **named: replace(calibrate_once(*given, **named), relaxation=jnp.zeros((), float)),
    )
    with pytest.warns(UserWarning, match="go on from their saved positions"):
        beta = run(saved, draws=2000).posterior["beta"]
    assert beta[:, :250].equals(whole.posterior["beta"][:, :250])
    assert abs(beta[:, 250:, 0].mean() - np.log(11.6e-6)) < 0.05


def test_a_full_disk_leaves_the_last_checkpoint_whole(saved, whole, monkeypatch):
    def half_written(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    before = contents(saved)
    monkeypatch.setattr(archive, "save_file", half_written)
    with pytest.warns(UserWarning, match="No space left.*The last one is whole"):
        assert_same(run(saved), whole)
    assert contents(saved) == before and not list(saved.glob(".*"))


def test_a_run_can_be_read_while_it_goes(tmp_path, whole, monkeypatch, single_steps):
    seen = []
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda self: self.record.count in (20, 30))
    on_call(monkeypatch, Chains, "draw", 32, lambda: seen.append(cdajax.read_checkpoint(tmp_path)))
    run(tmp_path, draws=40)
    assert seen[0].posterior.sizes["draw"] in (20, 30)
    assert_same(seen[0], whole, seen[0].posterior.sizes["draw"])


@pytest.mark.parametrize(
    "keywords, reason",
    [
        ({"seed": 1}, "`seed` was 0, and is now 1"),
        ({"chains": 5}, "`chains` was 4"),
        ({"sampler": "nuts"}, "`sampler` was 'auto'"),
        ({"dtype": "float32"}, "`dtype`"),
        ({"model": rates(31)}, "the data or the priors differ"),
        ({"model": rates(prior=cdajax.Flat())}, "the data or the priors differ"),
        ({"model": rates(link="probit")}, "`link` was 'logit'"),
    ],
)
def test_another_run_is_refused(saved, keywords, reason):
    before = contents(saved)
    with pytest.raises(cdajax.InputError, match=reason):
        run(saved, **keywords)
    assert contents(saved) == before


def test_a_newer_format_is_refused(saved):
    path = saved / "state-0000000450.safetensors"
    save_file(load_file(path), path, {"cdajax_format": "2"})
    before = contents(saved)
    for opener in (run, cdajax.read_checkpoint):
        with pytest.raises(cdajax.InputError, match="format 2.*Upgrade"):
            opener(saved)
    assert contents(saved) == before


def test_a_second_job_is_refused(saved):
    before = contents(saved)
    with filelock.FileLock(saved / "lock"), pytest.raises(cdajax.InputError, match="Another job"):
        run(saved)
    assert contents(saved) == before


def test_a_pickle_in_the_folder_is_never_loaded(saved, tmp_path_factory):
    trap = tmp_path_factory.mktemp("trap") / "sprung"
    (saved / "state-0000000450.safetensors").write_bytes(b"cos\nmkdir\n(V" + bytes(trap) + b"\ntR.")
    with pytest.warns(UserWarning, match="damaged"):
        assert cdajax.read_checkpoint(saved).posterior.sizes["draw"] == 200
    assert not trap.exists()


def test_format_1_still_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(os.path.join(os.path.dirname(__file__), "format_1"), tmp_path / "run")
    stored = cdajax.read_checkpoint(folder).posterior["beta"]
    assert stored.shape == (4, 10, 2) and list(stored.coefficient.values) == ["x0", "x1"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tuning came out differently")
        assert run(folder, draws=20).posterior["beta"][:, :10].equals(stored)


def test_draws_that_cannot_fit_are_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2e9)
    model = cdajax.from_arrays(np.ones((5000, 1)), np.arange(5000) % 2, groups=np.arange(5000))
    with pytest.raises(cdajax.InputError, match=r"take 40\.1 GB.*room for 1\.4 GB.*keep=\['beta', 'sd_group'\]"):
        run(tmp_path / "run", model, chains=100, draws=10_000)
    assert not (tmp_path / "run").exists()
