"""A folder on a mount where `flock` fails."""

import errno
import os
import signal
import subprocess
import sys

import pytest

import cdajax
from cdajax.sampling.checkpoints import lock

fcntl = pytest.importorskip("fcntl")
HOLDER = """
import fcntl, pathlib, socket, sys, time
socket.gethostname = lambda: "another-node"
def flock(*_):
    raise OSError(38, "Function not implemented")
fcntl.flock = flock
from cdajax.sampling.checkpoints import lock
lock._LEASE_SECONDS = 1.0
with lock.held(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(60)
"""


def without_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 1.0)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524])
def test_it_can_be_held_again_and_again(number, monkeypatch, tmp_path):
    without_flock(monkeypatch, number)
    for _ in range(2):
        with lock.held(tmp_path / "new"):
            assert (tmp_path / "new" / "lease").exists()
    assert not (tmp_path / "new").exists()


def test_another_failure_is_reported(monkeypatch, tmp_path):
    without_flock(monkeypatch, errno.EIO)
    with pytest.raises(cdajax.InputError, match="Cannot keep checkpoints.*Input/output"), lock.held(tmp_path):
        pass


def test_a_job_on_another_node_keeps_others_out_until_it_is_killed(monkeypatch, tmp_path):
    without_flock(monkeypatch, errno.ENOSYS)
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            with pytest.raises(cdajax.InputError, match="Another job"), lock.held(tmp_path):
                pass
        finally:
            holder.send_signal(signal.SIGKILL)
    left = (tmp_path / "lease").read_text()
    with lock.held(tmp_path):
        assert (tmp_path / "lease").read_text() != left
