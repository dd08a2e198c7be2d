"""What a step of the main kernels compiles to on an A100 and an H100. It needs no GPU, and says nothing of speed.

``JAX_PLATFORMS=cpu python -m experiments.benchmarks.gpu_programs [--cards A100] [--dtypes float32] [CASE ...]``
"""

import argparse
from typing import Any

import jax

import cdajax
from experiments.benchmarks.cuda_compiler import CARDS, Program, compile_for, missing_plugin
from experiments.benchmarks.settings import Config, require_known
from experiments.cases import build_model, is_at_hand
from experiments.config import CONFIGS, read_config

CHAINS = 4096
_CASES = "example_job", "flights_8h", "cow_dyads", "flights_5h_carrier", "flights_crossed"
_HEADINGS = (
    "case | card | precision | kernels on the common path | kernels in all | data-dependent loops | host waits | "
    "library calls | temporaries, MB"
)


def warm_up(model: Any) -> tuple[Any, dict[str, Any]]:
    with jax.enable_x64(True):
        return jax.device_get(cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())[0])


def compile_step(
    model: Any,
    state: Any,
    parameters: dict[str, Any],
    card: str,
    dtype: str,
    chains: int = CHAINS,
    as_arguments: bool = False,
) -> Program:
    """Compile ``vmap(step)``. The model and its parameters are constants of the program, or else its arguments."""

    def step(keys: jax.Array, states: Any, *data: Any) -> Any:
        return jax.vmap((cdajax.cda(data[0], **data[1]) if data else algorithm).step)(keys, states)

    jax.clear_caches()  # they may hold the model in the other precision
    with jax.enable_x64(dtype == "float64"):
        algorithm = cdajax.cda(model, **parameters)
        many = jax.eval_shape(jax.vmap(lambda key: (key, state)), jax.random.split(jax.random.key(0), chains))
        return compile_for(card, step, *many, *([model, parameters] if as_arguments else []))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=_CASES)
    parser.add_argument("--cards", type=lambda text: text.split(","), default=list(CARDS))
    parser.add_argument("--dtypes", type=lambda text: text.split(","), default=["float32", "float64"])
    parser.add_argument("--as-arguments", action="store_true", help="pass the data to the compiled function")
    options, config = parser.parse_args(), read_config(CONFIGS / "benchmark.toml", Config)
    require_known("case", options.cases, config.cases)
    require_known("card", options.cards, CARDS)
    require_known("precision", options.dtypes, dict.fromkeys(["float32", "float64"]))
    if reason := missing_plugin():
        print(f"Skipped. {reason}")
        return

    print(f"One step of {CHAINS:,} chains, under JAX {jax.__version__}:\n\n| {_HEADINGS} |\n{'| --- ' * 9}|")
    for name in options.cases:
        spec = config.cases[name].model.model_dump(exclude_none=True)
        if "file" in spec and not is_at_hand(spec["file"]):
            print(f"| {name} | skipped: set CDAJAX_DATA to a folder with {spec['file']} |")
            continue
        model = build_model(spec)
        tuned = warm_up(model)
        for card in options.cards:
            for dtype in options.dtypes:
                program = compile_step(model, *tuned, card, dtype, as_arguments=options.as_arguments)
                cells = *program[:4], ", ".join(program.libraries) or "none", f"{program.temporary_bytes / 1e6:,.0f}"
                print(f"| {name} | {card} | {dtype} | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
