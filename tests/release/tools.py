"""What the tests of every release share. Like them, it knows only the public interface."""

import contextlib
import hashlib
import io
import re
import runpy
import socket
import sys
from unittest import mock

import arviz
import numpy as np
import xarray as xr

# A correct sampler exceeds this with probability 7e-6 for each statistic.
Z_LIMIT = 4.5
SHARES = (0.1, 0.5, 0.9)


def command(*arguments, status=0):
    """Run ``python -m cdajax`` in this process, and return all that it prints."""
    printed, code = io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["cdajax", *map(str, arguments)]),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        try:
            runpy.run_module("cdajax", run_name="__main__")
        except SystemExit as stop:
            code = stop.code or 0
    assert code == status, printed.getvalue()
    return printed.getvalue()


def flags_of(name):
    """Return the flags in a command's help, each with the default that it shows, if any."""
    entries = re.split(r"\n  (?=--)", command(name, "--help").partition("Options:")[2])[1:]
    flags = {}
    for entry in (" ".join(entry.split()) for entry in entries):
        default = re.search(r"\[default: ([^];]*)", entry)
        for flag in re.match(r"--[\w-]+( / --[\w-]+)?", entry)[0].split(" / "):
            flags[flag] = "required" if "required]" in entry else default and default[1].replace(" ", "")
    return {flag: default for flag, default in flags.items() if flag != "--help"}


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def groups_of(result):
    """Return the groups of an ArviZ result of either generation, as data sets."""
    if isinstance(result, xr.DataTree):
        return {name: group.to_dataset() for name, group in result.children.items()}
    return {name: result[name] for name in result.groups()}


def _describe(array):
    """Draws go by a digest of their values, which float32 and its exact copy in float64 share."""
    if "draw" not in array.dims:
        return {"dims": " ".join(array.dims), "values": array.values.tolist()}
    digest = hashlib.sha256(np.ascontiguousarray(array.values, "<f8").tobytes()).hexdigest()[:16]
    return {"dims": " ".join(array.dims), "shape": str(array.shape), "digest": digest}


def contents(result, draws=None):
    """Return all that a result holds, or holds in its first `draws`, as plain values."""
    found = {}
    for name, group in groups_of(result).items():
        group = group.isel(draw=slice(draws), missing_dims="ignore")
        found[name] = {
            "variables": {key: _describe(array) for key, array in group.data_vars.items()},
            "labels": {key: group[key].values.tolist() for key in group.coords if key not in ("chain", "draw")},
            "attrs": {key: np.asarray(value).tolist() for key, value in group.attrs.items()},
        }
    return found


def assert_holds(found, expected, where=""):
    """Check that nested dicts have all that is expected. They may have more, and floats may round differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where}/{key} is missing"
            assert_holds(found[key], value, f"{where}/{key}")
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12, err_msg=where)
    else:
        assert found == expected, f"{where} is {found!r}, and was {expected!r}"


def _below(draws, quantiles):
    """Return the share of (chain, draw, ...) below each quantile, and the effective draws behind it."""
    draws = np.asarray(draws, float)
    below = 1.0 * (draws.reshape(*draws.shape[:2], 1, -1) < np.reshape(quantiles, (len(SHARES), -1)))
    ess = arviz.ess(xr.Dataset({"below": (("chain", "draw", "share", "entry"), below)}), method="mean")
    return below.mean((0, 1)), ess["below"].values


def landmarks(draws):
    """Return what `assert_same_posterior` needs of a long run."""
    quantiles = np.quantile(draws, SHARES, axis=(0, 1))
    return {"quantiles": quantiles.tolist(), "ess": _below(draws, quantiles)[1].round().tolist()}


def assert_same_posterior(draws, quantiles, ess=np.inf):
    """Check the share of `draws` below each of the posterior's quantiles, which come from `ess` effective draws."""
    found, own_ess = _below(draws, quantiles)
    assert own_ess.min() > 100, "the draws are too few, or too alike, to tell"
    shares = np.array(SHARES)[:, None]
    scores = (found - shares) / np.sqrt(shares * (1 - shares) * (1 / own_ess + 1 / np.asarray(ess)))
    assert np.abs(scores).max() < Z_LIMIT, scores
