"""A call such as ``s(x, k=20)`` in a formula, with its arguments by name."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from formulae.expr import Assign

from cdajax.errors import InputError, suggest
from cdajax.formulas.fields import FIELDS, Field
from cdajax.formulas.language.syntax import Node, callee_of, spell

_SWITCH_VALUES = "True", "TRUE", "T", "1", "False", "FALSE", "F", "0"
_INSTEAD = {"bs": "The basis is a cubic spline. For mgcv's bs='cc' write cyclic=True, and for bs='re' write (1|g)."}


class FieldCall(NamedTuple):
    """The arguments that are read from the table, and the `settings`, which are read once."""

    kind: type[Field]
    columns: dict[str, Node]
    settings: dict[str, Node]
    text: str


def fields_replaced(namespace: Mapping[str, Any]) -> set[str]:
    """Return the names of fields for which the caller has a function, which then keeps its meaning."""
    own = {name: namespace.get(name) for name in FIELDS}
    is_plain_class = {
        name: inspect.isclass(each) and not hasattr(each, "__stateful_transform__") for name, each in own.items()
    }
    return {name for name, each in own.items() if callable(each) and not is_plain_class[name]}


def is_field(node: Node, replaced: Collection[str]) -> bool:
    return callee_of(node) in FIELDS and callee_of(node) not in replaced


def read_call(node: Node) -> FieldCall:
    callee, text = str(callee_of(node)), spell(node)
    kind = FIELDS[callee]
    parameters = list(inspect.signature(kind.learn).parameters.values())[1:]
    needed = [each.name for each in parameters if each.default is each.empty]
    positional = [argument for argument in node.args if not isinstance(argument, Assign)]
    keywords = [(spell(argument.name), argument.value) for argument in node.args if isinstance(argument, Assign)]
    for name, _ in keywords:
        if name not in (known := [each.name for each in parameters]):
            raise InputError(f"{text} has no argument {name!r}. {_INSTEAD.get(name) or suggest(name, known)}")
    given = dict([*zip(needed, positional, strict=False), *keywords])
    if len(given) != len(node.args) or set(needed) - given.keys():
        others = ", ".join(f"{each.name}=" for each in parameters[len(needed) :])
        cure = f"Write {callee}({', '.join(needed)})" + f", and name any other argument: {others}" * bool(others)
        raise InputError(f"{text} has the wrong arguments. {cure}.")
    for name in kind.switches:
        if name in given and spell(given[name]) not in _SWITCH_VALUES:
            raise InputError(f"In {text}, `{name}` decides the formula's terms, so write it out as True or False.")
    columns = {name: value for name, value in given.items() if name in kind.columns}
    return FieldCall(kind, columns, {name: value for name, value in given.items() if name not in columns}, text)
