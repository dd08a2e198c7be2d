"""The processor time and the memory that `cdajax.read_table` takes, after its imports."""

import json
import sys
import time
from pathlib import Path

import cdajax


def _memory(field: str) -> float:
    """Return megabytes from Linux's status file. Unlike `getrusage`, its peak does not start from the parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def main(job: dict) -> None:
    read, before, times = cdajax.read_table, _memory("VmRSS"), []
    for turn in range(4):
        start = time.process_time()
        read(job["path"], columns=job["columns"])
        times.append(time.process_time() - start)
        if not turn:
            peak = _memory("VmHWM") - before
    print(json.dumps({"status": "ok", "seconds": min(times), "peak_mb": peak}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
