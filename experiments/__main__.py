"""``python -m experiments NAME|all [--quick] --out DIR``"""

import argparse
import sys
import traceback
from importlib import import_module
from pathlib import Path

from cdajax import InputError
from experiments.config import CONFIGS, read_settings

STUDIES = (
    "probit_intercept",
    "probit_regression",
    "logistic_regression",
    "massive_n",
    "subsampling",
    "hierarchical_binomial",
    "poisson_lognormal",
    "adaptation",
    "calibration_rules",
)
BENCHMARKS = ("benchmark", "polya_gamma")


def run_studies(names: list[str], config: Path | None, out: Path, quick: bool, redraw: bool) -> list[str]:
    """Check every config, then run the studies in turn and write the page. Return the names of any that failed."""
    from experiments.studies.tools import page, records

    studies, failed = {name: import_module(f"experiments.studies.{name}") for name in STUDIES}, []
    plans = {n: read_settings(config or CONFIGS / f"{n}.toml", studies[n].Settings, quick) for n in names}
    for name in names:
        if redraw:
            records.read_about(out / name)
        try:
            (out / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {out / name}: {error.strerror}. Choose another --out.") from None
    for name, (seed, chosen) in plans.items():
        print(f"Study: {name}", file=sys.stderr, flush=True)
        try:
            if not redraw:
                records.measure(studies[name], seed, chosen, quick, out / name)
            records.present(studies[name], out / name)
        except InputError as error:
            print(error, file=sys.stderr)
            failed.append(name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
    print(page.write_page({name: study for name, study in studies.items() if name not in failed}, out))
    return failed


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run the studies or a benchmark.")
    parser.add_argument("name", choices=[*STUDIES, "all", *BENCHMARKS], help="`all` is every study, and no benchmark")
    parser.add_argument("--out", type=Path, required=True, help="the folder for results; finished cells are reused")
    parser.add_argument("--quick", action="store_true", help="run a small version")
    parser.add_argument("--config", type=Path, help="a file to use in place of configs/NAME.toml")
    parser.add_argument("--redraw", action="store_true", help="rebuild figures and the page from the stored numbers")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="run these cases of the benchmark alone")
    options = parser.parse_args(arguments)
    if options.config and options.name == "all":
        parser.error("--config is one study's file. Name that study in place of `all`.")
    if (options.redraw and options.name in BENCHMARKS) or (options.only and options.name != "benchmark"):
        parser.error("--only is for the benchmark, and --redraw is for the studies.")
    try:
        if options.name == "polya_gamma":
            import_module("experiments.benchmarks.polya_gamma").run(options.out / "polya_gamma", options.quick)
            return
        if options.name == "benchmark":
            from experiments.benchmarks import rivals

            config = options.config or CONFIGS / "benchmark.toml"
            rivals.run(config, options.out / "benchmark", options.quick, options.only)
            return
        names = list(STUDIES) if options.name == "all" else [options.name]
        if failed := run_studies(names, options.config, options.out, options.quick, options.redraw):
            parser.exit(1, f"These studies failed, for the reasons above: {', '.join(failed)}.\n")
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
