"""The experiments use only what the first paragraph of docs/reference.md makes public.

The source is read and not run, so a model, a state, an info or tuned parameters are known by a variable's name, or by
the call that made them.
"""

import ast
import re
from pathlib import Path

import pytest

import cdajax

ROOT = Path(__file__).parents[2]
MODULES = {"cdajax": cdajax.__all__, "cdajax.paper": cdajax.paper.__all__, "cdajax.random": cdajax.random.__all__}
PUBLIC = {f"{module}.{name}" for module, names in MODULES.items() for name in names} | {"cdajax"}
ATTRIBUTES = {
    "model": {"logdensity_fn", "initial_position", "names", "given"},
    "state": {"position"},
    "info": {"acceptance_rate", "is_accepted", "is_invalid"},
    "parameters": set(),
}
MAKES_A_MODEL = re.compile(r"(\w+\.)*(from_arrays|from_formula|unmerge|one_event|\w+_model)|jax\.device_put")
# Nothing else that an experiment handles has these, so they are refused whatever the variable is called.
ONLY_INTERNAL = {"description", "fixed", "from_user", "laplace", "origin", "terms", "to_user"}


def makes_a_model(node):
    return isinstance(node, ast.Call) and MAKES_A_MODEL.fullmatch(ast.unparse(node.func))


def internal_uses(source):
    nodes = list(ast.walk(ast.parse(source)))
    assignments = [node for node in nodes if isinstance(node, ast.Assign) and makes_a_model(node.value)]
    models = {ast.unparse(node.targets[0]) for node in assignments}

    def kind(node):
        name = getattr(node, "id", "")
        return "model" if name in models or makes_a_model(node) else name.rpartition("_")[2].replace("states", "state")

    for node in nodes:
        if isinstance(node, ast.Import):
            ours = [item for item in node.names if item.name.split(".")[0] == "cdajax"]
            yield from (item.name for item in ours if item.name not in MODULES or item.asname)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "cdajax":
            yield from {f"{node.module}.{item.name}" for item in node.names} - PUBLIC
        elif isinstance(node, ast.Constant) and re.fullmatch(r"cdajax(\.\w+)+", str(node.value)):
            yield from {node.value} - PUBLIC
        elif isinstance(node, ast.Subscript) and kind(node.value) == "parameters":
            if isinstance(node.slice, ast.Constant):
                yield ast.unparse(node)
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            module = owner if owner in MODULES else f"cdajax.{owner}"
            allowed = MODULES.get(module) or ATTRIBUTES.get(kind(node.value))
            if node.attr in ONLY_INTERNAL or (allowed and node.attr not in allowed):
                yield ast.unparse(node)


def test_the_experiments_use_only_the_public_interface():
    paths = [*ROOT.glob("experiments/**/*.py"), *ROOT.glob("docs/figures/*.py")]
    assert len(paths) > 30
    assert not [f"{path.name}: {use}" for path in paths for use in internal_uses(path.read_text("utf-8"))]


@pytest.mark.parametrize(
    "source",
    [
        "import cdajax.models",
        "from cdajax import models",
        "from cdajax.errors import InputError",
        "from cdajax.random import philox",
        "import_module('cdajax.kernels.cda')",
        "cdajax.paper.tuning",
        "model.rows",
        "flights = cdajax.from_formula('y ~ x', table); flights.flatten(position)",
        "build_model(spec).family",
        "anything.laplace",
        "state.logdensity",
        "info.rows",
        "parameters['thinning']",
    ],
)
def test_an_internal_use_is_found(source):
    assert list(internal_uses(source))
