"""Today's code accepts all that `interface.json` lists, and the programs use all of it."""

import ast
import inspect
import json
import pkgutil
import tomllib
from collections import defaultdict

import pytest

import cdajax
from tests.release.tools import command, flags_of, free_address
from tests.release.v0_1_0 import cases
from tests.release.v0_1_0.programs import test_samplers

INTERFACE = json.loads((cases.HERE / "interface.json").read_text("utf-8"))
JOBS = sorted((cases.HERE / "programs" / "jobs").glob("*.toml"))
SAMPLERS = {"regression": test_samplers.FOR_REGRESSIONS, "mixed": test_samplers.FOR_MIXED}


def nodes(paths):
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


NODES = nodes((cases.HERE / "programs").glob("*.py"))
CALLS = [node for node in NODES if isinstance(node, ast.Call)]


def texts(within):
    return {node.value for node in within if isinstance(node, ast.Constant) and isinstance(node.value, str)}


def find(name):
    return pkgutil.resolve_name(name.replace(".", ":", 1))


def assert_accepts(function, released):
    """Every call that suited the `released` parameters must bind the same way, with the same defaults."""
    today = inspect.signature(function).parameters
    for place, (name, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [item.kind.name for item in today.values()], name
            continue
        assert name in today and today[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert kind == "KEYWORD_ONLY" or list(today).index(name) == place, name
        assert not default or today[name].default == default[0], name
    for name in today.keys() - {name for name, *_ in released}:
        assert today[name].default is not today[name].empty or today[name].kind.name.startswith("VAR_"), name


def test_every_name_is_still_public():
    for name in INTERFACE["names"]:
        module, _, last = name.rpartition(".")
        assert last in (cdajax if module == "cdajax" else find(module)).__all__ and find(name) is not None


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_function_takes_what_it_took(name):
    assert_accepts(find(name), INTERFACE["signatures"][name])


@pytest.mark.parametrize("name", INTERFACE["runs"])
def test_a_warm_up_takes_what_it_took(name):
    assert_accepts(find(name)(cases.model("regression")).run, INTERFACE["runs"][name])


@pytest.mark.parametrize("name", ["regression", "mixed"])
def test_a_model_has_its_attributes(name):
    assert [key for key in INTERFACE["attributes"]["model"] if not hasattr(cases.model(name), key)] == []


@pytest.mark.parametrize("kind", SAMPLERS)
def test_every_sampler_and_option_is_accepted(kind):
    """`compare` checks its entries in order before it runs any, so a bad last one shows that the others passed."""
    for model, sampler, options in SAMPLERS[kind]:
        for given, blamed in ((options, "last"), (options | {"unheard_of": 1}, "first")):
            with pytest.raises(cdajax.InputError, match=f"'{blamed}'"):
                entries = {"first": {"sampler": sampler, "options": given}, "last": "unheard_of"}
                cdajax.compare(model or test_samplers.LOGIT, entries)


@pytest.mark.parametrize("name", INTERFACE["flags"])
def test_a_command_has_its_flags_and_defaults(name):
    today, released = flags_of(name), INTERFACE["flags"][name]
    assert {flag: today.get(flag, "missing") for flag in released} == released
    assert "required" not in [today[flag] for flag in today.keys() - released.keys()]


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_every_key_of_a_job_is_accepted(job, tmp_path):
    """Keys are checked before the data are read, so a complaint about the data shows that they passed."""
    text = job.read_text("utf-8").replace("ADDRESS", free_address()).replace("num_processes = 2", "num_processes = 1")
    for extra, blamed in (("", "rows."), ("unheard_of = 1\n", "unheard_of")):
        (tmp_path / "job.toml").write_text(extra + text, "utf-8")
        assert blamed in command(job.name.split("-")[0], tmp_path / "job.toml", status=2)


def test_the_programs_use_every_name_attribute_and_choice():
    attributes = [node for node in NODES if isinstance(node, ast.Attribute)]
    assert set(INTERFACE["names"]) <= set(map(ast.unparse, attributes))
    assert set().union(*INTERFACE["attributes"].values()) <= {node.attr for node in attributes}
    quoted = {text for job in JOBS for text in job.read_text("utf-8").split('"')[1::2]}
    assert set().union(*INTERFACE["choices"].values()) <= texts(NODES) | quoted


def test_the_programs_use_every_keyword():
    """A parameter with a default must be given by name. The others are in every call."""
    used = defaultdict(set)
    for call in CALLS:
        name = "run" if getattr(call.func, "attr", None) == "run" else ast.unparse(call.func)
        used[name] |= {keyword.arg for keyword in call.keywords}
    for name, parameters in [*INTERFACE["signatures"].items(), *(("run", run) for run in INTERFACE["runs"].values())]:
        wanted = {key for key, _, *default in parameters if default} | set(INTERFACE["keywords"].get(name, ()))
        assert name in used and wanted <= used[name], name


@pytest.mark.parametrize("kind", SAMPLERS)
def test_the_programs_use_every_sampler_and_option(kind):
    used = defaultdict(set)
    for _, sampler, options in SAMPLERS[kind]:
        used[sampler] |= set(options)
    assert used == {sampler: set(options) for sampler, options in INTERFACE["samplers"][kind].items()}


@pytest.mark.parametrize("name", INTERFACE["flags"])
def test_the_programs_use_every_flag(name):
    lines = [texts(ast.walk(call)) for call in CALLS if ast.unparse(call.func) in ("command", "start")]
    assert {name, *INTERFACE["flags"][name]} <= set().union(*(line for line in lines if name in line))


@pytest.mark.parametrize("name", INTERFACE["keys"])
def test_the_programs_use_every_key(name):
    used = set()
    for job in (job for job in JOBS if job.name.startswith(name) and job.name in texts(NODES)):
        given = tomllib.loads(job.read_text("utf-8"))
        used |= set(given) | {f"{prior}.{key}" for prior in ("prior", "group_prior") for key in given.get(prior, ())}
        if isinstance(given.get("samplers"), dict):
            used |= {f"samplers.{key}" for entry in given["samplers"].values() for key in entry}
    assert set(INTERFACE["keys"][name]) <= used


def test_nothing_here_imports_an_internal_module():
    found = nodes(cases.HERE.parent.rglob("*.py"))
    modules = {node.module for node in found if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in found if isinstance(node, ast.Import) for alias in node.names}
    assert {name for name in modules if name.startswith("cdajax")} == {"cdajax"}
