"""A new process for each measurement, with every compiler's cache empty."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
_UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


def run_alone(module: str, job: dict[str, Any], checkout: Path = ROOT) -> dict[str, Any]:
    """Run one of our modules on the cdajax in `checkout`, and return the row that it prints. A failure is a row too.

    The module's arguments are `job` as JSON and the time of its launch. It is stopped after ``job["limit"]`` seconds.
    """
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    limit = job.get("limit")
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as packages:
        # Every checkout has both packages, so no order of whole checkouts on the path would give this pair.
        Path(packages, "cdajax").symlink_to(checkout.resolve() / "cdajax")
        Path(packages, "experiments").symlink_to(ROOT / "experiments")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [packages, environment.get("PYTHONPATH")]))
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        environment["JAX_TRACEBACK_FILTERING"] = "off"  # so that the error is the last line
        command = [sys.executable, "-P", "-m", module, json.dumps(job), str(time.time())]
        try:
            process = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=limit)
        except subprocess.TimeoutExpired:
            return {"status": "unfinished", "reason": f"stopped after {limit} s", "setup_seconds": limit}
    if process.returncode != 0:
        reason = (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]
        return {"status": "failed", "reason": reason}
    return json.loads(process.stdout.splitlines()[-1])


def saved_row(job: dict[str, Any], path: Path) -> dict[str, Any] | None:
    """Return the row in `path`, if it is that of `job`."""
    saved = json.loads(path.read_text()) if path.exists() else {}
    return saved.get("row") if saved.get("job") == job else None


def save_row(job: dict[str, Any], row: dict[str, Any], path: Path) -> None:
    partial = path.with_suffix(".partial")  # so that an interruption leaves no half of a cell
    partial.write_text(json.dumps({"job": job, "row": row}))
    partial.replace(path)
