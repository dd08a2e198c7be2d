"""``cdajax doctor``: does this installation give right answers on these devices, and how fast?"""

import platform
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import cdajax
from cdajax.commands.benchmark import measure_chains
from cdajax.commands.fit import check_folder
from cdajax.errors import InputError

_ROWS, _EVENTS = 100_000, (40, 12)
# A correct sampler exceeds this in under one run in ten thousand.
_MOST_ERRORS = 4.5


def _closed_form() -> tuple[Any, Any, Any]:
    """Return a model of two Poisson rates, and the exact mean and variance of their logarithms.

    Under a flat prior on its logarithm, a rate is Gamma(events, total exposure). The exposures all differ, so no rows
    merge, and the fit goes through the thinned accept.
    """
    import numpy as np
    from scipy.special import digamma, polygamma

    exposure, X = np.linspace(0.5, 1.5, _ROWS), np.tile(np.eye(2), (_ROWS // 2, 1))
    y = np.zeros(_ROWS)
    y[0 : 2 * _EVENTS[0] : 2] = y[1 : 2 * _EVENTS[1] : 2] = 1
    model = cdajax.from_arrays(X, y, family="poisson", exposure=exposure, prior=cdajax.Flat())
    return model, digamma(_EVENTS) - np.log(exposure @ X), polygamma(1, _EVENTS)


def _check_fit(dtype: str, chains: int) -> bool:
    import numpy as np

    from cdajax.sampling.result import import_arviz

    model, mean, variance = _closed_form()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdajax.FitWarning)
        posterior = cdajax.sample(
            model, chains=chains, draws=2000, sampler="cda", dtype=dtype, progress=False
        ).posterior
    scores = (posterior["beta"].astype(float) - mean) / np.sqrt(variance)
    moments = scores.to_dataset(name="first").assign(second=scores**2 - 1)
    errors = abs(moments.mean(["chain", "draw"])) / import_arviz().mcse(moments)
    worst, about = float(errors.to_dataarray().max(skipna=False)), posterior.attrs
    is_right = worst < _MOST_ERRORS and not about["problems"]
    print(
        f"{dtype}: {'ok' if is_right else 'FAILED'}, {worst:.1f} standard errors from the exact posterior; "
        f"{about['warmup_time']:.1f} s to compile and warm up, then {chains * 2000 / about['sampling_time']:,.0f} "
        f"draws a second from {chains} chains on {about['devices']} device(s). {about['problems']}".rstrip()
    )
    return is_right


def doctor(
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Then measure CDA and NUTS against the number of chains.")
    ] = False,
    chains: Annotated[
        list[int] | None, typer.Option(min=1, help="A number of chains for --benchmark. Repeat it for more.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the benchmark's table and plot.")] = Path(
        "cdajax-benchmark"
    ),
) -> None:
    """List the devices, and check and time a small fit on them. The status is 1 if a fit is wrong."""
    import jax

    from cdajax.sampling.result import versions

    if benchmark:
        check_folder(out)
    elif chains:
        raise InputError("--chains is for the benchmark. Add --benchmark.")
    packages = ", ".join(f"{name.removesuffix('_version')} {number}" for name, number in versions().items())
    print(f"Python {platform.python_version()}, {packages}")
    for device in jax.devices():
        limit = (device.memory_stats() or {}).get("bytes_limit")
        print(
            f"Device {device.id}: {device.device_kind} ({device.platform})"
            + (f", {limit / 1e9:.1f} GB" if limit else "")
        )
    if jax.default_backend() == "cpu":
        print("JAX sees no accelerator. If this machine has one, install cdajax[cuda] or cdajax[tpu].")
    dtypes = ["float32"] if jax.default_backend() == "tpu" else ["float64", "float32"]
    if not all([_check_fit(dtype, 16 * jax.device_count()) for dtype in dtypes]):
        raise typer.Exit(1)
    if benchmark and (measure_chains(out, chains)["status"] == "failed").all():
        raise typer.Exit(1)
