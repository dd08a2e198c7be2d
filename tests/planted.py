"""Bugs to plant in the kernels, to show that the tests would catch them."""

import jax.numpy as jnp

from tests.checks import Z_LIMIT

# A planted bug must fail by this many standard errors, so that the test's verdict on it is no near miss.
CAUGHT = 2 * Z_LIMIT


def compile_afresh(monkeypatch, kernel):
    """Give the module `kernel` a new factory, which keeps faulty programs apart from sound ones in JAX's caches."""
    factory = kernel.as_top_level_api
    monkeypatch.setattr(kernel, "as_top_level_api", lambda *arguments, **options: factory(*arguments, **options))


def accept_above(monkeypatch, module, least=-jnp.inf):
    """Make `module` accept every proposal whose log ratio exceeds `least`: by default, all that are numbers."""
    right = module.accept

    def lenient(key, log_ratio, *states):
        return right(key, jnp.where(log_ratio > least, 0, log_ratio), *states)

    monkeypatch.setattr(module, "accept", lenient)


def make_certain(monkeypatch, module):
    """Do the same to a module that draws its own thresholds."""
    monkeypatch.setattr(module, "acceptance_probability", lambda ratio: (ratio > -jnp.inf).astype(ratio.dtype))
