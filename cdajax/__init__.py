"""Exact Bayesian regression on rare events."""

import lazy_loader

from cdajax.runtime import forks as _forks  # noqa: F401  (it must see every fork from now on)
from cdajax.runtime.imports import without_collector as _without_collector

# The public names are those of __init__.pyi. They load on first use, so that the command's help does not wait for JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _without_collector()(_load)
