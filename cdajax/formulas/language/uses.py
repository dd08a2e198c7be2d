"""How a formula uses each name, which decides whether a file's 1.10 is a label or a number."""

from collections import defaultdict
from typing import Literal

from formulae.expr import Assign, Call

from cdajax.formulas.language.factors import FACTORS
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.language.functions import BUILT_IN, NUMPY
from cdajax.formulas.language.syntax import Node, callee_of, method_of, name_of, operands, operator_of, ungroup

# As a factor or a group; compared with a label; in arithmetic or in order; as a term, whose type decides; as the
# outcome; or by a function that could do anything.
Use = Literal["label", "match", "quantity", "term", "outcome", "other"]

_ANY_TYPE = (
    "ifelse",
    "c",
    "B",
    "binary",
    "np.where",
    "np.select",
    "np.isin",
    "np.column_stack",
    "as.Date",
    "as.POSIXct",
)
_OF_LABELS = ("interaction", "paste", "paste0", "as.character")


def _is_text(node: Node) -> bool:
    node = ungroup(node)
    return any(map(_is_text, node.args)) if callee_of(node) == "c" else isinstance(getattr(node, "value", None), str)


def _use_of_operands(node: Node, outer: Use) -> Use:
    callee = callee_of(node)
    if callee == "I":
        return outer
    is_test = operator_of(node) in ("EQUAL_EQUAL", "BANG_EQUAL", "IN") or callee in ("np.isin", "B", "binary", "match")
    if is_test and any(map(_is_text, operands(node))):
        return "match"
    if is_test and all(name_of(ungroup(operand)) for operand in operands(node)):
        return "other"
    return "quantity" if callee is None or (callee in BUILT_IN | NUMPY and callee not in _ANY_TYPE) else "other"


def uses_of(parsed: Formula) -> dict[str, set[Use]]:
    """Return the ways in which each name is used."""
    pending: list[tuple[Node, Use]] = [(parsed.response, "outcome")]
    pending += [(node, "quantity") for node in (parsed.trials, parsed.failures, *parsed.offsets)]
    for term in (*parsed.terms, *(slope for bar in parsed.bars for slope in bar.slopes)):
        pending += [(parsed.variables[label], "term") for label in term]
    pending += [(parsed.variables[label], "label") for bar in parsed.bars for label in bar.factor]
    pending += [(node, call.kind.columns[own]) for call in parsed.fields.values() for own, node in call.columns.items()]
    found: dict[str, set[Use]] = defaultdict(set)
    while pending:
        node, use = pending.pop()
        if (node := ungroup(node)) is None:
            continue
        if (name := name_of(node)) is not None:
            level = getattr(node, "level", None)
            found[name].add(use if level is None else "match" if _is_text(level) else "quantity")
        elif (owner := method_of(node)[0]) is not None:
            found[owner].add("quantity")
        elif callee_of(node) in _OF_LABELS:
            pending += [(operand, "label") for operand in operands(node)]
        elif isinstance(node, Call) and callee_of(node) in FACTORS:
            first = [own for own in node.args if not isinstance(own, Assign)][:1] or operands(node)[:1]
            pending += [(own, "label") for own in first]
        else:
            pending += [(operand, _use_of_operands(node, use)) for operand in operands(node)]
    return dict(found)
