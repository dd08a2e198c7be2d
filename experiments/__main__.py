"""``python -m experiments NAME|all [--quick] --out DIR``"""

import argparse
from pathlib import Path

from experiments import benchmark

EXPERIMENTS = {"benchmark": benchmark.run}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run a study or a benchmark.")
    parser.add_argument("name", choices=[*EXPERIMENTS, "all"])
    parser.add_argument("--out", type=Path, required=True, help="the folder for results; finished cells are reused")
    parser.add_argument("--quick", action="store_true", help="run a small version")
    parser.add_argument("--config", type=Path, help="a file to use in place of configs/NAME.toml")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="run these cases alone")
    options = parser.parse_args(arguments)
    for name in EXPERIMENTS if options.name == "all" else [options.name]:
        config = options.config or Path(__file__).parents[1] / "configs" / f"{name}.toml"
        EXPERIMENTS[name](config, options.out / name, options.quick, options.only)


if __name__ == "__main__":
    main()
