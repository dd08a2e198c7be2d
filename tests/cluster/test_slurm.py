"""`configs/job.slurm`: its choices beside stand-ins for Slurm's commands, and a whole job on a real Slurm."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cdajax
from tests.datasets import three_events

SCRIPT = Path(__file__).parents[2] / "configs" / "job.slurm"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the script needs bash")


@pytest.mark.parametrize(
    "of_srun, noted, restarts, expected, is_requeued",
    [
        (0, "", 0, 0, False),
        (75, "", 0, 75, True),
        (134, "75", 19, 75, True),
        (75, "75", 20, 75, False),
        (134, "75 1", 0, 1, False),
        (75, "75 2", 0, 2, False),
        (137, "", 0, 137, False),
    ],
)
def test_the_script_requeues_a_stopped_job_and_no_failed_one(of_srun, noted, restarts, expected, is_requeued, tmp_path):
    srun = f'mkdir "${{@: -1}}"; for status in {noted}; do touch "${{@: -1}}/$status"; done; exit {of_srun}'
    for name, body in ("srun", srun), ("scontrol", 'echo "$@"'):
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{PATH}", "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    ending = subprocess.run(["bash", SCRIPT, "job.toml"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (ending.returncode, ending.stdout) == (expected, "requeue 7\n" * is_requeued)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["scontrol", "srun"]


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(probe.getsockname()[1]) for probe in probes]


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(1)
    return found


@pytest.fixture
def slurm(tmp_path_factory):
    """Start a cluster, and yield a function that runs one of its commands in its folder."""
    if not all(shutil.which(name, path=PATH) for name in ("slurmctld", "slurmd", "sbatch", "munged")):
        pytest.skip("install Slurm and MUNGE, which in Debian are slurm-wlm and munge")
    folder, (*ports, coordinator) = tmp_path_factory.mktemp("slurm"), free_ports(3)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))}
    environment |= {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf"), "JAX_PLATFORMS": "cpu"}
    environment |= {"JAX_COORDINATOR_PORT": coordinator, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{coordinator}"}

    def run(*command):
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=60).stdout

    run.folder = folder
    with open(folder / "daemons.log", "w") as log:
        command = [Path(__file__).with_name("slurm.sh"), folder, *ports]
        cluster = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_until(lambda: (folder / "slurmd.pid").exists() and "idle" in run("sinfo"), 60)
        yield run
    finally:
        run("scancel", "--partition=only")
        os.killpg(cluster.pid, signal.SIGTERM)
        cluster.wait(60)


def submit(slurm, name, thin, minutes):
    """Run a job to its end. Return its number of restarts, its output and its result."""
    lines = 'data = "data.parquet"', 'formula = "y ~ x"', f'out = "{name}"', 'cache = "cache"', 'sampler = "cda"'
    (slurm.folder / f"{name}.toml").write_text("\n".join([*lines, "chains = 6", "draws = 500", f"thin = {thin}"]))
    shape = "--nodes=1", "--ntasks-per-node=2", "--gpus-per-node=2", "--cpus-per-task=1", "--mem=3G"
    job = slurm("sbatch", "--parsable", *shape, f"--time={minutes}", SCRIPT, f"{name}.toml").strip()

    def ended():
        about = dict(re.findall(r"(\w+)=(\S*)", slurm("scontrol", "show", "job", job)))
        return about if about["JobState"] in ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED") else None

    about, output = wait_until(ended, 1200), (slurm.folder / f"slurm-{job}.out").read_text()
    assert about["JobState"] == "COMPLETED", output
    return int(about["Restarts"]), output, cdajax.load(slurm.folder / name)[1]


@pytest.mark.long
def test_a_job_meets_its_time_limit_is_requeued_and_ends_as_an_uninterrupted_one(slurm):
    X, y = three_events()
    pd.DataFrame({"y": y, "x": X[:, 1]}).to_parquet(slurm.folder / "data.parquet")
    # Slurm looks at its limits every 30 seconds, so with three minutes the script's signal comes within 60.
    seconds = submit(slurm, "trial", 20, 30)[2].posterior.attrs["sampling_time"]
    thin = int(20 * 100 / seconds)

    restarts, output, result = submit(slurm, "limited", thin, 3)
    assert restarts >= 1 and re.search(r"resuming at draw [1-9]", output) and "Aborted" not in output, output
    restarts, _, whole = submit(slurm, "whole", thin, 30)
    assert restarts == 0 and whole.posterior.attrs["devices"] == 2
    np.testing.assert_array_equal(result.posterior["beta"], whole.posterior["beta"])
    np.testing.assert_array_equal(result.sample_stats["acceptance_rate"], whole.sample_stats["acceptance_rate"])
