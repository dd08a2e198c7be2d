"""The syntax tree of a formula, from the scanner and parser of `formulae`, with R's spellings added."""

import re
from collections.abc import Iterator
from typing import Any, TypeAlias

from formulae.expr import Assign, Binary, Call, Grouping, Literal, QuotedName, Unary, Variable
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from cdajax.errors import InputError

Node: TypeAlias = Any  # one of the classes of formulae.expr, which share no base class

_NUMBER_WITH_EXPONENT = re.compile(r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+")
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum")
_NAME_HINT = "Join terms with +, and put a name with spaces or signs in backticks, as in `dep time`."
_HINTS = {
    "PIPE": "A group term needs parentheses, as in (1|g).",
    "PERIOD": "'.' for all other columns is not supported: name each one, as in y ~ a + b.",
    "MODULO": "Write a/b for R's b %in% a, and np.mod(x, 2) for a remainder.",
    "LEFT_BRACKET": "Lists are written c('a', 'b').",
    **dict.fromkeys(
        ["LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL", "EQUAL_EQUAL", "BANG_EQUAL"],
        "A comparison goes inside I(), as in I(x > 3).",
    ),
}


class _Scanner(Scanner):
    """Also reads `^`, `||`, `1e-3` and names that start with an underscore."""

    current: int

    def scan_token(self) -> None:
        if number := _NUMBER_WITH_EXPONENT.match(self.code, self.current):
            self.current = number.end()
            self.add_token("NUMBER", float(number.group()))
        elif self.match("^"):
            self.add_token("STAR_STAR")
        elif self.match("|"):
            self.match("|")
            self.add_token("PIPE")
        elif self.match("_"):
            self.identifier()
        else:
            super().scan_token()


def parse_tree(formula: str) -> Node:
    """Return the tree of the whole of `formula`."""
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"The formula must be text such as 'y ~ x', not {formula!r}.")
    cannot = f"Cannot read the formula {formula!r}"
    try:
        parser = Parser(_Scanner(formula).scan(add_intercept=False))
    except IndexError:
        raise InputError(f"{cannot}: a backtick is not closed.") from None
    except (ScanError, ValueError) as error:
        raise InputError(f"{cannot}: {str(error).rstrip('.')}. {_NAME_HINT}") from None
    try:
        tree = parser.parse()
    except ParseError:
        tree = None
    # The parser stops without complaint at a token it cannot use, which would drop the rest of the formula.
    if tree is not None and parser.at_end():
        return tree
    if parser.at_end():
        raise InputError(f"{cannot}: it ends too soon. Close each parenthesis, and put a term after each operator.")
    token = parser.peek()
    raise InputError(f"{cannot}: {token.lexeme!r} is not expected there. {_HINTS.get(token.kind, _NAME_HINT)}")


def operator_of(node: Node) -> str | None:
    """Return the kind of a binary node's operator, such as "PLUS"."""
    return node.operator.kind if isinstance(node, Binary) else None


def callee_of(node: Node) -> str | None:
    """Return the name of the function that a call node calls."""
    return spell(node.callee) if isinstance(node, Call) else None


def method_of(node: Node) -> tuple[str | None, str]:
    """Return the owner and the method of a summary such as ``x.mean()``. Any other node has no owner."""
    owner, _, method = (callee_of(node) or "").rpartition(".")
    return (owner if method in _SUMMARIES and owner not in ("", "np") and not node.args else None), method


def name_of(node: Node) -> str | None:
    """Return the name that a plain or backticked name node stands for."""
    if isinstance(node, QuotedName):
        return node.expression.lexeme[1:-1]
    return node.name.lexeme if isinstance(node, Variable) else None


def ungroup(node: Node) -> Node:
    """Return the node without the parentheses around it."""
    while isinstance(node, Grouping):
        node = node.expression
    return node


def spell(node: Node) -> str:
    """Return a node's label: Bambi's, except that parentheses stay, so that different terms never share one."""
    if isinstance(node, Variable) and node.level is not None:
        return f"{name_of(node)}[{spell(node.level)}]"
    if isinstance(node, Literal):
        return node.lexeme or str(node.value)
    if isinstance(node, Grouping):
        return f"({spell(node.expression)})"
    if isinstance(node, Unary):
        return f"{node.operator.lexeme}{spell(node.right)}"
    if isinstance(node, Binary):
        symbol = {"STAR_STAR": " ** ", "COLON": ":"}.get(node.operator.kind, f" {node.operator.lexeme} ")
        return f"{spell(node.left)}{symbol}{spell(node.right)}"
    if isinstance(node, Assign):
        return f"{spell(node.name)}={spell(node.value)}"
    if isinstance(node, Call):
        return f"{spell(node.callee)}({', '.join(map(spell, node.args))})"
    return str(name_of(node))


def names_in(node: Node) -> Iterator[str]:
    """Yield the names under `node` that may be columns: not functions, keywords, contrasts or constants."""
    if (name := name_of(node)) is not None:
        if isinstance(node, QuotedName) or not (name in ("TRUE", "FALSE") or name.startswith("np.")):
            yield name
    elif (owner := method_of(node)[0]) is not None:
        yield owner
    elif isinstance(node, Call):
        for position, value in enumerate(operands(node)):
            if not (position and callee_of(node) == "C" and name_of(value) in ("Treatment", "Sum")):
                yield from names_in(value)
    else:
        for operand in operands(node):
            yield from names_in(operand)


def operands(node: Node) -> list[Node]:
    """Return the expressions directly under `node`."""
    if isinstance(node, Call):
        return [argument.value if isinstance(argument, Assign) else argument for argument in node.args]
    if isinstance(node, Binary):
        return [node.left, node.right]
    if isinstance(node, Unary):
        return [node.right]
    return [node.expression] if isinstance(node, Grouping) else []
