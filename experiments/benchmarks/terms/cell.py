"""One program on one model until its deadline, in the new process that `process.run_alone` starts."""

import json
import sys
import time
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple


class Program(NamedTuple):
    """A function in `experiments.benchmarks.programs`, from a model's spec, a `Clock` and a run's keywords to a row."""

    module: str
    function: str
    packages: tuple[str, ...] = ()


class Clock(NamedTuple):
    """When the process was `launched`, and when it is to stop."""

    launched: float
    deadline: float

    def spent(self) -> float:
        return time.time() - self.launched

    def left(self) -> float:
        return max(self.deadline - time.time(), 0.0)


PROGRAMS = {
    "answer": Program("cdajax_limited", "answer"),
    "steps": Program("cdajax_limited", "steps"),
    "nuts": Program("cdajax_limited", "nuts"),
    "numpyro": Program("limited_nuts", "with_numpyro", ("numpyro",)),
    "nutpie": Program("limited_nuts", "with_nutpie", ("numpyro", "nutpie")),
    "bayesbridge": Program("bayes_bridge", "measure"),
    "glmmTMB": Program("r_estimates", "glmmtmb"),
    "bam": Program("r_estimates", "bam"),
}
_R_PACKAGES = {"glmmTMB": "glmmTMB", "bam": "mgcv"}


def _module(name: str) -> Any:
    return import_module(f"experiments.benchmarks.programs.{name}")


def missing_program(sampler: str) -> str | None:
    """Name something that the sampler needs and that is not installed."""
    if package := _R_PACKAGES.get(sampler):
        return None if _module("r_estimates").has_package(package) else f"R's {package}"
    if sampler == "bayesbridge":
        return None if _module("bayes_bridge").is_installed() else "bayesbridge (see BAYESBRIDGE_PYTHON)"
    return next((name for name in PROGRAMS[sampler].packages if find_spec(name) is None), None)


def measure(job: dict[str, Any], launched: float) -> dict[str, Any]:
    keywords = dict(job["run"])
    program, clock = PROGRAMS[keywords.pop("sampler")], Clock(launched, launched + job["seconds"])
    return {"status": "ok"} | getattr(_module(program.module), program.function)(job["model"], clock, **keywords)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(json.loads(sys.argv[1]), float(sys.argv[2]))))
