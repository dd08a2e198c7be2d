"""Settings shared by the tests and the docstring examples."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

from cdajax.runtime.platforms import accelerator_form

jax.config.update("jax_enable_x64", True)
settings.register_profile("cdajax", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("cdajax")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the repository."""
    if not os.environ.get("CDAJAX_DATA"):
        pytest.skip("set CDAJAX_DATA to the folder of real data sets")
    return Path(os.environ["CDAJAX_DATA"])


@pytest.fixture(autouse=True, scope="session")
def _compile_each_program_once(tmp_path_factory):
    """Most of the tests' time is compiling, and many modules fit models of the same shape."""
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # importing the tests has already settled that there is none


@pytest.fixture(autouse=True)
def _keep_commands_out_of_the_users_cache(monkeypatch):
    monkeypatch.setattr("cdajax.commands.fit.use_compilation_cache", lambda folder: None)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def as_on_an_accelerator():
    """Run on the CPU the code that is written for a GPU."""
    with accelerator_form(True):
        yield
