"""Whether a run's set-up and its draws will fit in the host's memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from cdajax.errors import InputError
from cdajax.models import Model
from cdajax.options import Settings

_STATISTICS_BYTES = 40
# The rest is for the copies that diagnostics and checkpoints make.
_USABLE_SHARE = 0.7


def _job_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, by which schedulers and containers hand out memory."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        yield int(Path("/sys/fs/cgroup", file).read_text())


def free_bytes() -> int:
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(limit - used for limit in _job_limits())]), 0)


def check_room_to_tune(model: Model, settings: Settings) -> None:
    """Refuse a model whose set-up cannot fit. Only its largest arrays are counted, so it is never refused wrongly."""
    (num_rows, width), levels = model.rows.design.shape, sum(term.count for term in model.groups)
    parts = {
        f"{num_rows:,} rows": (16 * num_rows, "Merge equal rows and pass `weights`"),
        f"{width:,} coefficients": (40 * width**2, "Write a factor with many levels as a group term such as (1|g)"),
        f"{levels:,} levels by {width:,} coefficients": (24 * levels * width, "Use fewer fixed effects or levels"),
        f"{settings.chains:,} chains": (16 * settings.chains * (width + levels), "Ask for fewer chains"),
    }
    needed, room, largest = sum(size for size, _ in parts.values()), free_bytes(), max(parts, key=parts.__getitem__)
    if needed > room:
        raise InputError(
            f"Setting up this model would take at least {needed / 1e9:,.1f} GB more, most of it for its {largest}, and "
            f"{room / 1e9:,.1f} GB are free. {parts[largest][1]}, or run where there is more memory."
        )


def _bytes_per_draw(model: Model, settings: Settings) -> int:
    sizes, itemsize = model.variable_sizes, np.dtype(settings.dtype).itemsize
    # The coefficients may be stored in float64.
    stored = sum(sizes[name] * (8 if name == "beta" else itemsize) for name in settings.keep or sizes)
    return settings.chains * (stored + _STATISTICS_BYTES)


def room_for_draws(model: Model, settings: Settings) -> int:
    return int(_USABLE_SHARE * free_bytes() // _bytes_per_draw(model, settings))


def check_room(model: Model, settings: Settings) -> None:
    draws, sizes, per_draw = settings.draws, model.variable_sizes, _bytes_per_draw(model, settings)
    room, stored = _USABLE_SHARE * free_bytes(), sum(sizes[name] for name in settings.keep or sizes)
    if per_draw * draws > room:
        small = [name for name in sizes if not name.startswith("u_")]
        fewer = (
            f", or leave the group effects out with keep={small}" if stored > sum(map(sizes.__getitem__, small)) else ""
        )
        raise InputError(
            f"{settings.chains:,} chains of {draws:,} draws would take {per_draw * draws / 1e9:,.1f} GB, and there is "
            f"room for {room / 1e9:,.1f} GB, or {int(room // per_draw):,} draws a chain. Ask for fewer chains or draws "
            f"(`thin` keeps the run as long){fewer}."
        )
