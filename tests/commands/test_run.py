"""`cdajax run` in real processes: killed, signalled, and on two hosts that are both 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jax.errors import JaxRuntimeError

import cdajax
from cdajax import cli
from cdajax.commands import hosts
from cdajax.commands.config import check_config, read_config
from cdajax.commands.job import Job
from tests.datasets import three_events

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::cdajax.FitWarning")

# The command, slowed to a step at a time and saving as often as it can. It says when it tunes, steps and writes.
EAGER = """
import os, sys, time, types
from cdajax import cli
from cdajax.commands import hosts, job

def announce(owner, name, word):
    function = getattr(owner, name)
    def announced(*arguments):
        sys.stdout.write(word + "\\n")
        sys.stdout.flush()
        time.sleep(0.002)
        return function(*arguments)
    setattr(owner, name, announced)

def load_model(options, load=job.load_model):
    from cdajax.adaptation import pilot
    from cdajax.sampling.checkpoints import archive
    from cdajax.sampling import chains
    from cdajax.sampling.checkpoints import checkpoint
    from cdajax.sampling import driver
    driver._STRETCH_SECONDS = checkpoint._LEAST_SECONDS = checkpoint._SHARE_AT_RISK = checkpoint._COST_MULTIPLE = 0
    announce(pilot, "_run", "tuning")
    announce(chains.Chains, "discard", "warm-up")
    announce(chains.Chains, "draw", "sampling")
    announce(archive, "_sync", "writing")
    return load(options)

def exit_from_hosts(*arguments, leave=hosts._exit_from_hosts):
    time.sleep(float(os.environ.get("SECONDS_TO_STOP", 0)) * (sys.argv[-1] == "1"))
    leave(*arguments)

job.load_model, hosts._exit_from_hosts = load_model, exit_from_hosts
sys.modules["cdajax.commands.outputs"] = types.SimpleNamespace(write_outputs=lambda *arguments: None)
cli.main()
"""


class Jobs:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        X, y = three_events()
        pd.DataFrame({"y": y, "x": X[:, 1]}).to_parquet(folder / "data.parquet")

    def start(self, out, *flags, draws=400, extra="", **environment):
        job = self.folder / f"{out}.toml"
        text = f'data = "data.parquet"\nformula = "y ~ x"\nout = "{out}"\ncache = "cache"\nchains = 6\n'
        text += f'draws = {draws}\nsampler = "cda"\noptions = {{ radius = 2.5, trajectory = false }}\n{extra}'
        if not job.exists() or job.read_text() != text:
            job.write_text(text)
        command = [sys.executable, "-c", EAGER, "run", job, *map(str, flags)]
        self.processes.append(
            subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE, text=True)
        )
        return self.processes[-1]

    def on_two_hosts(self, out, *flags, **keywords):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        flags = *flags, "--coordinator", address, "--num-processes", 2, "--process-id"
        return [self.start(out, *flags, rank, **keywords) for rank in (0, 1)]

    def draws(self, out):
        return cdajax.read_checkpoint(self.folder / out).posterior["beta"].values


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    jobs = Jobs(tmp_path_factory.mktemp("jobs"))
    yield jobs
    for process in jobs.processes:
        process.kill()


def status(*processes):
    for process in processes:
        process.communicate(timeout=300)
    return [process.returncode for process in processes]


def wait_for(process, word, times=1):
    while times:
        line = process.stdout.readline()
        assert line, f"the job ended before {word}"
        times -= line.strip() == word


@pytest.fixture(scope="module")
def uninterrupted(jobs):
    assert status(jobs.start("whole")) == [0]
    return jobs.draws("whole")


@pytest.mark.long
def test_twenty_kills_change_no_bit(jobs, uninterrupted):
    rng = np.random.default_rng(0)
    for word in ["tuning", "writing", *["warm-up", "writing"] * 4, *["sampling", "writing"] * 5]:
        process = jobs.start("killed")
        wait_for(process, word, 1 if word == "tuning" else rng.integers(1, 5 if word == "writing" else 40))
        time.sleep(rng.uniform(0, 0.004))
        process.kill()
        assert status(process) == [-signal.SIGKILL]
    assert 0 < jobs.draws("killed").shape[1] < 400
    assert status(jobs.start("killed")) == [0]
    np.testing.assert_array_equal(jobs.draws("killed"), uninterrupted)


@pytest.mark.long
def test_signals_exit_with_the_status_for_requeueing(jobs, uninterrupted):
    for number, word in [(signal.SIGTERM, "tuning"), (signal.SIGUSR1, "warm-up"), (signal.SIGINT, "sampling")]:
        process = jobs.start("signalled")
        wait_for(process, word)
        process.send_signal(number)
        assert status(process) == [75]
    assert status(jobs.start("signalled")) == [0]
    np.testing.assert_array_equal(jobs.draws("signalled"), uninterrupted)


@pytest.mark.long
def test_two_hosts_survive_the_loss_of_either(jobs, uninterrupted):
    assert status(*jobs.on_two_hosts("pair")) == [0, 0]
    np.testing.assert_allclose(jobs.draws("pair"), uninterrupted, rtol=0, atol=1e-9)
    for victim in (1, 0):
        pair = jobs.on_two_hosts("lossy")
        wait_for(pair[victim], "sampling", 30)
        pair[victim].kill()
        assert status(pair[1 - victim]) != [0]
    pair = jobs.on_two_hosts("lossy")
    wait_for(pair[1], "sampling", 30)
    pair[1].send_signal(signal.SIGTERM)
    assert status(*pair) == [75, 75]
    assert status(*jobs.on_two_hosts("lossy")) == [0, 0]
    np.testing.assert_array_equal(jobs.draws("lossy"), jobs.draws("pair"))


@pytest.mark.long
def test_a_run_moves_from_one_host_to_two_that_split_the_rows(jobs, uninterrupted):
    assert status(jobs.start("moved", draws=300)) == [0]
    assert status(*jobs.on_two_hosts("moved", extra="row_shards = 2", JAX_NUM_CPU_DEVICES="1")) == [0, 0]
    np.testing.assert_allclose(jobs.draws("moved"), uninterrupted, rtol=0, atol=1e-9)


@pytest.mark.long
def test_two_hosts_find_each_other_through_slurm(jobs):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    slurm |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    assert status(*(jobs.start("slurm", draws=20, SLURM_PROCID=rank, **slurm) for rank in "01")) == [0, 0]
    posterior = cdajax.read_checkpoint(jobs.folder / "slurm").posterior
    assert posterior.attrs["devices"] == 2 and len(np.unique(posterior["beta"][:, -1, 0])) == 6


LEAST = {"data": "d.csv", "formula": "y ~ x", "out": "fit"}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"chians": 8}, "no key 'chians'. Did you mean 'chains'"),
        ({"draws": "many"}, "`draws` is 'many', but it should be a valid integer"),
        ({"draws": 0}, "`draws` is 0"),
        ({"seed": True}, "`seed` is True"),
        ({"prior": {"distribution": "normal", "scal": 1}}, "In `prior`.*Did you mean 'scale'"),
        ({"prior": {"distribution": "normal", "scale": "wide"}}, "`prior.scale` is 'wide'.*number or a valid list"),
        ({"out": None}, "`out` is None"),
        ({"coordinator": "127.0.0.1:1"}, "needs `coordinator`, `num_processes` and `process_id`"),
        ({"coordinator": "127.0.0.1", "num_processes": 2, "process_id": 0}, "HOST:PORT"),
        ({"coordinator": "127.0.0.1:1", "num_processes": 2, "process_id": 2}, "counts from 0 to 1"),
    ],
)
def test_a_bad_job_is_refused(changes, message):
    with pytest.raises(cdajax.InputError, match=message):
        hosts._connection(check_config(LEAST | changes, Job))


def test_the_example_job_finds_its_data_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_config(ROOT / "configs" / "job.toml", Job).data.is_file()


@pytest.mark.long
def test_the_leader_waits_for_a_slow_peer_before_it_exits(jobs):
    folder = jobs.folder / "statuses"
    pair = jobs.on_two_hosts("slow", "--status-folder", folder, SECONDS_TO_STOP="8")
    wait_for(pair[0], "sampling", 30)
    for process in pair:
        process.send_signal(signal.SIGUSR1)
    assert status(*pair) == [75, 75] and [file.name for file in folder.iterdir()] == ["75"]


@pytest.mark.parametrize(
    "error, expected",
    [
        (OSError(121, "Remote I/O error"), 1),
        (BlockingIOError(11, "Resource temporarily unavailable"), 1),
        (JaxRuntimeError("INTERNAL: CUDA-capable device(s) is/are busy or unavailable"), 1),
        (JaxRuntimeError("INTERNAL: NCCL operation failed: unhandled cuda error"), 1),
        (cdajax.InputError("The column 'gloo heartbeat' is unavailable."), 2),
        (JaxRuntimeError("UNKNOWN: Gloo AllGather failed: Connection closed by peer"), 75),
        (JaxRuntimeError("INTERNAL: NCCL operation failed: remote process exited or there was a network error"), 75),
    ],
)
def test_only_a_lost_host_asks_for_a_requeue_and_every_error_is_shown(error, expected, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(os, "_exit", sys.exit)
    with pytest.raises(SystemExit) as ending:
        hosts._exit_from_hosts(error, tmp_path)
    assert ending.value.code == expected and (tmp_path / str(expected)).exists()
    assert str(error) in capsys.readouterr().err


def test_a_lone_process_notes_its_status_too(tmp_path):
    with pytest.raises(SystemExit):
        cli.main(["run", str(tmp_path / "none.toml"), "--status-folder", str(tmp_path / "statuses")])
    assert (tmp_path / "statuses" / "2").exists()
