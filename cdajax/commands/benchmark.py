"""``cdajax doctor --benchmark``: effective draws a second against the number of chains, on the devices at hand."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cdajax
from cdajax.commands.compare import format_table, write_comparison
from cdajax.commands.fit import DEMO_DATA, DEMO_FORMULA

_CPU_CHAINS, _ACCELERATOR_CHAINS = (4, 16, 64), (4, 64, 1024, 4096)
# Each has enough for ArviZ to judge its mixing. NUTS's take far longer.
_DRAWS = {"cda": 2000, "nuts": 300}


def measure_chains(folder: Path, chains: Sequence[int] | None) -> Any:
    """Fit the demo's model with CDA and with NUTS. Print and write the table, and return it."""
    import jax

    chains = chains or (_CPU_CHAINS if jax.default_backend() == "cpu" else _ACCELERATOR_CHAINS)
    model = cdajax.from_formula(DEMO_FORMULA, cdajax.read_table(DEMO_DATA))
    dtypes = {"cpu": ["float64"], "tpu": ["float32"]}.get(jax.default_backend(), ["float64", "float32"])
    samplers = {
        f"{name}, {dtype}": {"sampler": name, "dtype": dtype, "draws": draws}
        for name, draws in _DRAWS.items()
        for dtype in dtypes
    }
    table = cdajax.compare(model, samplers, chains=chains, reference=f"nuts, {dtypes[0]}")
    print(
        f"The demo's model on {jax.device_count()} × {jax.devices()[0].device_kind}:\n{format_table(table)}", flush=True
    )
    write_comparison(table, folder)
    return table
