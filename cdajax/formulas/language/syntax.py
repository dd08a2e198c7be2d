"""The syntax tree of a formula, from the scanner and parser of `formulae`, with R's spellings added."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from formulae.expr import Assign, Binary, Call, Grouping, Literal, QuotedName, Unary, Variable
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from cdajax.errors import InputError

Node: TypeAlias = Any  # one of the classes of formulae.expr, which share no base class

# A column, or a number of the caller's, comes before any of these but the first two.
CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "pi": math.pi, "Inf": math.inf}
CONTRAST_NAMES = ("Treatment", "Sum", "contr.treatment", "contr.sum", "treatment", "sum")

_FLOAT = re.compile(r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+|\d+\.(?![\w.])")
_INTEGER = re.compile(r"(\d+)L\b")
_TEXT = re.compile(r"""(["'])((?:\\\1|(?!\1).)*+)\1""", re.DOTALL)
_SIGNS = {
    **{"^": "STAR_STAR", "||": "PIPE", "&&": "AMPERSAND", "&": "AMPERSAND"},
    **{"%in%": "IN", "%%": "MODULO", "%/%": "SLASH_SLASH"},
}
_SWITCHES = ("raw", "center", "scale", "intercept", "right", "include.lowest", "na.rm", "drop", "labels", "cyclic")
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum")
_NAME_HINT = "Join terms with +, and put a name with spaces or signs in backticks, as in `dep time`."
_HINTS = {
    "PIPE": "A group term needs parentheses, as in (1|g).",
    "PERIOD": "'.' for all other columns is not supported: name each one, as in y ~ a + b.",
    **dict.fromkeys(["AMPERSAND", "BANG"], "A condition goes inside I(), as in I(x > 1 & !done). Join terms with +."),
    "EQUAL": "Put a ~ after the outcome, as in y ~ x, and write a comparison with ==.",
    "LEFT_BRACKET": "Lists are written c('a', 'b').",
    **dict.fromkeys(
        ["LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL", "EQUAL_EQUAL", "BANG_EQUAL"],
        "A comparison goes inside I(), as in I(x > 3).",
    ),
}
_FOREIGN = {
    "#": "For Stata's a#b write a:b, and for a##b write a*b.",
    "$": "Name the column alone: x for table$x.",
    "more than one '~'": "For 'not' write !, as in I(!done).",
    **dict.fromkeys("‘’“”", "Use straight quotes."),
}
_WORDS = {"and": "Write &.", "or": "Write |.", "in": "Write x %in% c('a', 'b').", "if": "Write ifelse(test, yes, no)."}


class _Scanner(Scanner):
    """Also reads R's operators, `1e-3`, `1L`, "O'Hare", and names that start with an underscore or a dot."""

    current: int

    def scan_token(self) -> None:
        if number := _FLOAT.match(self.code, self.current) or _INTEGER.match(self.code, self.current):
            self.current = number.end()
            self.add_token("NUMBER", float(number[0]) if number.re is _FLOAT else int(number[1]))
        elif text := _TEXT.match(self.code, self.current):
            self.current = text.end()
            self.add_token("STRING", text[2].replace("\\" + text[1], text[1]))
        elif sign := next((sign for sign in _SIGNS if self.code.startswith(sign, self.current)), None):
            self.current += len(sign)
            self.add_token(_SIGNS[sign])
        elif self.peek() == "_" or (self.peek() == "." and self.peek_next().isalpha()):
            self.identifier()
        else:
            super().scan_token()


class _Parser(Parser):
    """Also knows where R's `&`, `!`, `%in%`, `%%` and `%/%` stand among the operators."""

    current: int

    def _chain(self, kinds: list[str], operand: Callable[[], Node]) -> Node:
        node = operand()
        while self.match(kinds):
            node = Binary(node, self.previous(), operand())
        return node

    def assignment(self) -> Node:
        node = self.tilde()
        if isinstance(node, Variable) and self.match("EQUAL"):
            return Assign(node, self.random_effect())
        return node

    def random_effect(self) -> Node:
        return self._chain(["PIPE"], lambda: self._chain(["AMPERSAND"], self._negation))

    def _negation(self) -> Node:
        return Unary(self.previous(), self._negation()) if self.match("BANG") else self.comparison()

    def multiplication(self) -> Node:
        return self._chain(["STAR", "SLASH"], lambda: self._chain(["IN", "MODULO", "SLASH_SLASH"], self.interaction))


def parse_tree(formula: str) -> Node:
    """Return the tree of the whole of `formula`."""
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"The formula must be text such as 'y ~ x', not {formula!r}.")
    cannot = f"Cannot read the formula {formula!r}"
    try:
        parser = _Parser(_Scanner(formula).scan(add_intercept=False))
    except IndexError:
        raise InputError(f"{cannot}: a backtick is not closed.") from None
    except (ScanError, ValueError) as error:
        hint = next((hint for sign, hint in _FOREIGN.items() if sign in str(error)), _NAME_HINT)
        raise InputError(f"{cannot}: {str(error).rstrip('.')}. {hint}") from None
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
    after_not = parser.current and parser.previous().lexeme == "not"
    hint = "For 'not' write !." if after_not else _WORDS.get(token.lexeme, _HINTS.get(token.kind, _NAME_HINT))
    raise InputError(f"{cannot}: {token.lexeme!r} is not expected there. {hint}")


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


def is_switch(argument: Node) -> bool:
    """Say whether an argument is like raw=T, which means true even beside a column called T."""
    return isinstance(argument, Assign) and spell(argument.name) in _SWITCHES and spell(argument.value) in ("T", "F")


def names_in(node: Node) -> Iterator[str]:
    """Yield the names under `node` that may be columns: not functions, keywords, contrasts or constants."""
    if (name := name_of(node)) is not None:
        if isinstance(node, QuotedName) or not (name in ("TRUE", "FALSE") or name.startswith("np.")):
            yield name
    elif (owner := method_of(node)[0]) is not None:
        yield owner
    elif isinstance(node, Call):
        for position, (argument, value) in enumerate(zip(node.args, operands(node), strict=True)):
            is_contrast = position and callee_of(node) == "C" and name_of(value) in CONTRAST_NAMES
            if not (is_contrast or is_switch(argument)):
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
