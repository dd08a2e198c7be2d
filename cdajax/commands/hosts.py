"""The process that a job runs in: its signals, its cache of compiled programs, and its peers on other hosts."""

import ipaddress
import os
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cdajax.errors import InputError, printable
from cdajax.sampling.signals import REQUEUE_STATUS, SCHEDULER_SIGNALS

if TYPE_CHECKING:
    from cdajax.commands.job import Job

_HEARTBEAT_SECONDS = 30
# The libraries through which hosts talk, and what they say when one has gone.
_LOST_PEER = re.compile(
    r"(?=.*(gloo|nccl|coordination))"
    r"(?=.*(connection (closed|reset|refused)|socket closed|broken pipe|timed out|heartbeat|remote process))",
    re.I | re.S,
)
_STOPPED = "cdajax: stopped. Run the same command to go on."


@contextmanager
def requeueing() -> Iterator[None]:
    """Exit with `REQUEUE_STATUS` on Ctrl-C or a scheduler's signal, at any stage of a job."""

    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in SCHEDULER_SIGNALS}
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as error:
        if getattr(error, "code", REQUEUE_STATUS) != REQUEUE_STATUS:
            raise
        print(_STOPPED, file=sys.stderr, flush=True)
        raise SystemExit(REQUEUE_STATUS) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def use_compilation_cache(folder: Path | None) -> None:
    """Keep compiled programs in `folder`, or where JAX is set to, or else in the user's cache.

    The default is never the job's own folder: a cache holds machine code, and results get passed around.
    """
    import jax

    if folder is None and jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # with no home to write in, a job just compiles again
        folder = folder or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cdajax")
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _connection(job: "Job") -> dict[str, Any] | None:
    """Return the arguments of `jax.distributed.initialize`, or None for a job on one host."""
    given = {"coordinator_address": job.coordinator, "num_processes": job.num_processes, "process_id": job.process_id}
    # A step's variables are set by srun alone: a batch script that asks for many tasks may still start just one.
    is_slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1) > 1
    is_slurm &= "SLURM_STEP_NODELIST" in os.environ
    if job.num_processes == 1 or not (is_slurm or any(value is not None for value in given.values())):
        return None
    if not is_slurm and None in given.values():
        raise InputError("Outside Slurm, a job on several hosts needs `coordinator`, `num_processes` and `process_id`.")
    if job.num_processes is not None and (job.process_id or 0) >= job.num_processes:
        raise InputError(f"`process_id` is {job.process_id}, but it counts from 0 to {job.num_processes - 1}.")
    if job.coordinator is None:
        return given
    host, _, port = job.coordinator.rpartition(":")
    if not host or not port.isdecimal():
        raise InputError(f"`coordinator` is {job.coordinator!r}, but it must be HOST:PORT, on the host of process 0.")
    with suppress(ValueError):  # JAX would listen on every interface
        if host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback:
            given["coordinator_bind_address"] = job.coordinator
    return given


def _has_lost_a_peer(error: BaseException) -> bool:
    """Older versions of JAX raise some of XLA's errors as a `ValueError`."""
    return isinstance(error, RuntimeError | ValueError) and _LOST_PEER.match(str(error)) is not None


def exit_status(error: BaseException) -> Any:
    if isinstance(error, SystemExit):
        return error.code
    if isinstance(error, InputError):
        return 2
    return REQUEUE_STATUS if isinstance(error, KeyboardInterrupt) else 1


def note_status(folder: Path | None, status: Any) -> None:
    """Leave an empty file named for the status. `srun` reports only the highest, which may be that of a bystander."""
    if folder is not None:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / str(status)).touch()


def _leave_together() -> None:
    """Wait for the other hosts, since JAX aborts any that outlive the first. Some may be gone, so give up in time."""
    import jax

    for number in SCHEDULER_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    farewell = threading.Thread(target=jax.distributed.shutdown, daemon=True)
    farewell.start()
    farewell.join(_HEARTBEAT_SECONDS)


def _exit_from_hosts(error: BaseException, status_folder: Path | None) -> None:
    """End the process at once: Python's own exit would wait for hosts that may be gone."""
    status, is_lost = exit_status(error), False
    if isinstance(error, InputError):
        print(f"Error: {printable(str(error))}", file=sys.stderr)
    elif is_lost := _has_lost_a_peer(error):
        status = REQUEUE_STATUS
        print(f"cdajax: lost another host: {printable(str(error))}", file=sys.stderr)
    elif isinstance(error, Exception):
        traceback.print_exception(error)
    if status == REQUEUE_STATUS:
        print(_STOPPED, file=sys.stderr)
    sys.stdout.flush()
    sys.stderr.flush()
    note_status(status_folder, status)
    try:
        if status == REQUEUE_STATUS and not is_lost:
            _leave_together()
    finally:
        os._exit(status)


@contextmanager
def joined(job: "Job", status_folder: Path | None = None) -> Iterator[None]:
    """Connect to the job's other hosts, if it has any, until the block ends."""
    connection = _connection(job)
    if connection is None:
        yield
        return
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    jax.distributed.initialize(**connection, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    try:
        yield
    except BaseException as error:
        _exit_from_hosts(error, status_folder)
    jax.distributed.shutdown()
