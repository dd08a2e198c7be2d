"""The machine and the versions behind a measurement, and the memory that a process took."""

import os
import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

_PACKAGES = ("cdajax", "jax", "jaxlib", "blackjax", "arviz", "numpy", "scipy", "pandas", "matplotlib")


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine(*more_packages: str) -> dict[str, Any]:
    """Return the `versions` and the `hardware`."""
    import jax  # late, so that a peer's process is not charged for it

    versions = {"python": platform.python_version()} | {name: _version(name) for name in (*_PACKAGES, *more_packages)}
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    hardware = {"processor": names[0] if names else platform.processor(), "cores": count_cores()}
    hardware |= {"system": f"{platform.system()} {platform.machine()}", "device": jax.devices()[0].device_kind}
    return {"versions": versions, "hardware": hardware}


def peak_gigabytes() -> float:
    """Return the most resident memory that this process has had so far."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
