"""XLA's CUDA compiler without a device, and what its programs are made of."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# From NVIDIA's data sheets and tuning guides, for the SXM cards with 80 GB.
CARDS = {
    "A100": {"major": 8, "cores": 108, "units": 64, "shared": 164, "bandwidth": 2039, "cache": 40, "clock": 1.41},
    "H100": {"major": 9, "cores": 132, "units": 128, "shared": 228, "bandwidth": 3350, "cache": 50, "clock": 1.98},
}
_NOT_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(")


class Program(NamedTuple):
    """One call of a compiled function. Its *common path* takes every shortest branch, and no turn that data decide.

    Attributes
    ----------
    kernels, all_kernels
        Those launched on the common path, and those in the whole program, each counted once.
    open_loops
        The loops anywhere whose length depends on the data.
    host_waits
        How often on the common path the host must hear from the device: at such a loop, or at a branch that XLA has
        not put into a CUDA graph.
    libraries
        The calls to libraries such as cuBLAS and cuSOLVER.
    """

    kernels: int
    all_kernels: int
    open_loops: int
    host_waits: int
    libraries: list[str]
    temporary_bytes: int
    total_bytes: int


def missing_plugin() -> str | None:
    if find_spec("jax_plugins") and find_spec("jax_plugins.xla_cuda13"):
        return None
    return 'It needs JAX\'s CUDA plugin: pip install ".[cuda-compiler]", and set JAX_PLATFORMS=cpu.'


def device(name: str) -> Any:
    card, _ = CARDS[name], jax.devices()  # the plugin is registered when JAX starts
    target = f"""
        platform_name: "CUDA" device_description_str: "{name}" dnn_version_info {{ major: 9 }}
        gpu_device_info {{
            cuda_compute_capability {{ major: {card["major"]} }} driver_version: "13.0.0" runtime_version: "13.0.0"
            core_count: {card["cores"]} fpus_per_core: {card["units"]} clock_rate_ghz: {card["clock"]}
            device_memory_size: {80 * 2**30} memory_bandwidth: {card["bandwidth"] * 10**9}
            l2_cache_size: {card["cache"] * 2**20} shared_memory_per_core: {card["shared"] * 1024}
            shared_memory_per_block: 49152 shared_memory_per_block_optin: {(card["shared"] - 1) * 1024}
            threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
            registers_per_core_limit: 65536 registers_per_block_limit: 65536
            block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
        }}"""
    return topologies.get_topology_desc(name, "cuda", target_config=target, topology="1x1x1").devices[0]


def count_work(text: str) -> tuple[Counter, Counter]:
    """Count the kernels, the open loops and each library's calls of an HLO module: on the common path, and in all."""
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*\{\n((?:  .*\n)+)", text, re.M))

    def count(name: str) -> tuple[Counter, Counter]:
        common, everything = Counter(), Counter()  # type: ignore[var-annotated]
        for line in computations[name].splitlines():
            kind = found[1] if (found := _INSTRUCTION.match(line)) else "parameter"
            if kind not in _NOT_KERNELS:
                own = Counter(["kernels", *re.findall(r'custom_call_target="([^"]+)"', line)])
                common, everything = common + own, everything + own
            elif kind == "while":
                turns = re.search(r'"known_trip_count":{"n":"(\d+)"', line)
                body, whole = count(re.findall(r"body=(%[\w.-]+)", line)[0])
                common += {name: int(turns[1]) * times for name, times in body.items()} if turns else {"open loops": 1}
                everything += whole + Counter({"open loops": turns is None})
            elif kind in ("conditional", "call"):
                names = re.findall(r"%[\w.-]+", " ".join(re.findall(r"(?:computations?|to_apply)=(\{.*?\}|\S+)", line)))
                paths, wholes = zip(*map(count, names), strict=True)
                common, everything = common + min(paths, key=Counter.total), sum(wholes, everything)
        return common, everything

    return count(re.findall(r"^ENTRY (%\S+)", text, re.M)[0])


def compile_for(card: str, function: Callable[..., Any], *arguments: Any) -> Program:
    """Compile `function` for arguments of these shapes."""
    on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = on_one_device(device(card))
    kinds = jax.eval_shape(lambda *arguments: arguments, *arguments)
    shapes = jax.tree.map(lambda kind: jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding), kinds)
    with tempfile.TemporaryDirectory() as folder:
        compiled = jax.jit(function).lower(*shapes).compile({"xla_dump_to": folder})
        launches = max(Path(folder).glob("*thunk_sequence*.txt")).read_text()
    (common, everything), memory = count_work(compiled.as_text() or ""), compiled.memory_analysis()
    assert memory is not None
    return Program(
        kernels=common["kernels"],
        all_kernels=everything["kernels"],
        open_loops=everything["open loops"],
        host_waits=common["open loops"] + len(re.findall(r"^\d+: kConditional", launches, re.M)),
        libraries=sorted(everything.keys() - {"kernels", "open loops"}),
        temporary_bytes=memory.temp_size_in_bytes,
        total_bytes=memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes,
    )
