"""What a formula asks for: its response, fixed terms, offsets, group terms and fields.

Operators expand by R's rules here. The resolver of `formulae` tells a:b from b:a, formulaic and patsy have no (1|g),
and all three read x**2 as x without a word.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from formulae.expr import Call, Literal, Unary

from cdajax.errors import InputError
from cdajax.formulas.language.field_calls import FieldCall, is_field, read_call
from cdajax.formulas.language.syntax import Node, callee_of, name_of, names_in, operator_of, parse_tree, spell, ungroup
from cdajax.tables.limits import MAX_COLUMNS, MAX_ORDER

Product = tuple[str, ...]  # the labels of the variables that are multiplied; () is the intercept

_PROPORTIONS = ("p", "prop", "proportion")


class Bar(NamedTuple):
    """The `slopes` of one grouping `factor`, of which an earlier bar may have had those that are not `new_slopes`."""

    slopes: tuple[Product, ...]
    new_slopes: tuple[Product, ...]
    factor: Product
    is_correlated: bool
    text: str


@dataclass
class Formula:
    """A parsed formula. `variables` holds the expression behind each label in a term.

    Names such as ``s`` that the caller has `replaced` are ordinary functions, and make no `fields`.
    """

    response: Node
    trials: Node | None = None
    failures: Node | None = None
    terms: list[Product] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    fields: dict[str, FieldCall] = field(default_factory=dict)
    variables: dict[str, Node] = field(default_factory=dict)
    replaced: Collection[str] = ()

    def expressions(self) -> list[Node]:
        """Return all that the formula evaluates, with the response first."""
        terms = [*self.terms, *(slope + bar.factor for bar in self.bars for slope in bar.slopes)]
        variables = [self.variables[label] for term in terms for label in term]
        variables += [node for call in self.fields.values() for node in call.columns.values()]
        nodes = [self.response, self.trials, self.failures, *variables, *self.offsets]
        return [node for node in nodes if node is not None]

    def names(self) -> list[str]:
        """Return the names that the formula reads, each once."""
        return list(dict.fromkeys(name for node in self.expressions() for name in names_in(node)))


def parse_formula(text: str, replaced: Collection[str] = ()) -> Formula:
    """Parse `text`, or raise an `InputError` that gives the supported spelling."""
    try:
        tree = parse_tree(text)
        if operator_of(tree) != "TILDE":
            raise InputError(f"The formula {text!r} has no response. Put the outcome before a ~, as in 'y ~ x'.")
        formula = _with_response(ungroup(tree.left))
        formula.replaced = replaced
        formula.terms = _sum(ungroup(tree.right), formula, top=True)
        for node in formula.expressions():
            spell(node)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Compute the term as a column of the table.") from None
    if (spell(formula.response),) in formula.terms:
        raise InputError(f"{spell(formula.response)!r} is the response, so it cannot also be a predictor. Remove it.")
    if not formula.terms and not formula.bars and not formula.fields:
        raise InputError(f"The formula {text!r} has nothing to estimate. For an intercept alone, write 'y ~ 1'.")
    return formula


def _with_response(node: Node) -> Formula:
    callee = callee_of(node)
    if callee in (*_PROPORTIONS, "cbind"):
        if len(node.args) == 2:
            first, second = node.args
            return Formula(first, failures=second) if callee == "cbind" else Formula(first, trials=second)
    elif name_of(node) is not None or callee not in (None, "offset"):
        return Formula(node)
    raise InputError(
        f"The response {spell(node)!r} is not supported. Write one column (in backticks if its name has signs), "
        "an expression such as I(delay > 60), or for counts out of a total p(successes, trials) or "
        "cbind(successes, failures)."
    )


def _summands(node: Node) -> Iterator[tuple[bool, Node]]:
    """Yield (is added, node) from left to right; with a loop, since a long sum is a deep tree."""
    stack = [(True, node)]
    while stack:
        added, node = stack.pop()
        if operator_of(node) in ("PLUS", "MINUS"):
            stack += [(added == (operator_of(node) == "PLUS"), node.right), (added, node.left)]
        elif isinstance(node, Unary):
            stack.append((added == (node.operator.kind == "PLUS"), node.right))
        else:
            yield added, node


def _sum(node: Node, formula: Formula, *, top: bool = False, intercept: bool = True) -> list[Product]:
    """Expand a sum. Only the `top` one may hold offsets, group terms and fields."""
    terms: dict[frozenset[str], Product] = {frozenset(): ()} if intercept else {}
    for added, summand in _summands(node):
        summand = ungroup(summand)
        if top and added and operator_of(summand) == "PIPE":
            _add_groups(summand, formula)
        elif top and added and callee_of(summand) == "offset":
            if len(summand.args) != 1:
                raise InputError(f"{spell(summand)} must have one argument, as in offset(np.log(years)).")
            if spell(summand.args[0]) not in map(spell, formula.offsets):
                formula.offsets.append(summand.args[0])
        else:
            found: list[Product]
            if intercept and isinstance(summand, Literal) and summand.value in (0, 1):
                found, added = [()], added == (summand.value == 1)
            elif top and added and is_field(summand, formula.replaced):
                found = _add_field(summand, formula)
            else:
                found = _expand(summand, formula)
            for term in found:
                if added:
                    terms.setdefault(frozenset(term), term)
                elif terms.pop(frozenset(term), None) is None and len(found) == 1 and term:
                    raise InputError(
                        f"The formula removes {spell(summand)!r}, which is not among the terms before it. For a "
                        "difference write I(a - b), and for a name with a hyphen use backticks, as in `a-b`."
                    )
    return sorted(terms.values(), key=bool)


def _expand(node: Node, formula: Formula) -> list[Product]:
    node = ungroup(node)
    operator = operator_of(node)
    if operator in ("PLUS", "MINUS"):
        return _sum(node, formula, intercept=False)
    if operator == "STAR_STAR":
        return _power(node, formula)
    if operator in ("COLON", "STAR", "SLASH", "IN"):
        if operator == "IN" and callee_of(node.right) == "c":
            raise InputError(f"Outside I(), %in% nests one term in another. For a condition write I({spell(node)}).")
        left, right = _expand(node.left, formula), _expand(node.right, formula)
        if operator == "IN":
            return _products(left, [sum(right, ())])
        if operator == "SLASH":
            return _distinct(left + _products([sum(left, ())], right))
        return _distinct((left + right if operator == "STAR" else []) + _products(left, right))
    label = spell(node)
    if operator == "PIPE" or callee_of(node) == "offset":
        raise InputError(f"{label!r} must be added to the formula on its own, as in y ~ x + (1|g) + offset(z).")
    if is_field(node, formula.replaced):
        raise InputError(
            f"{label} has a standard deviation of its own, so add it to the formula on its own. For a curve in each "
            "level of a factor write s(x, by=a)."
        )
    if callee_of(node) in (*_PROPORTIONS, "cbind"):
        raise InputError(f"{label} can only be the response. Join predictors with +.")
    if name_of(node) is None and not isinstance(node, Call):
        raise InputError(
            f"{label} is not a term. Arithmetic and comparisons go inside I(), as in I(2 * x), and a column name "
            "with spaces or signs goes in backticks, as in `dep time`."
        )
    formula.variables[label] = node
    return [(label,)]


def _power(node: Node, formula: Formula) -> list[Product]:
    base, order = _expand(node.left, formula), getattr(ungroup(node.right), "value", None)
    if len(base) < 2 or not isinstance(order, int) or order < 1:
        raise InputError(
            f"Outside I(), a power crosses terms: (a + b)**2 means a + b + a:b. For arithmetic write I({spell(node)})."
        )
    terms = base
    for _ in range(min(order, len(base)) - 1):
        terms = _distinct(terms + _products(terms, base))
    return terms


def _products(left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Iterable[Product]) -> list[Product]:
    kept: dict[frozenset[str], Product] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
        if len(kept) > MAX_COLUMNS or len(term) > MAX_ORDER:
            raise InputError(
                f"The formula's interactions exceed the limits of {MAX_COLUMNS:,} terms and {MAX_ORDER} variables in "
                "a term. Cross fewer variables; (a + b + c)**2 gives only the pairs."
            )
    return list(kept.values())


def _add_groups(node: Node, formula: Formula) -> None:
    slopes, factors = _sum(node.left, formula), _expand(node.right, formula)
    if not slopes or not factors:
        raise InputError(f"({spell(node)}) has no effect in it. Write (1|g) for intercepts or (0 + x|g) for slopes.")
    for factor in factors:
        earlier = [bar for bar in formula.bars if set(bar.factor) == set(factor)]
        known = {frozenset(slope): bar for bar in earlier for slope in bar.slopes}
        new = tuple(slope for slope in slopes if frozenset(slope) not in known)
        bar = Bar(tuple(slopes), new, factor, node.operator.lexeme == "|", f"({spell(node)})")
        for other in (known[key] for key in map(frozenset, slopes) if key in known):
            is_same = {*map(frozenset, other.slopes)} == {*map(frozenset, slopes)} and other[3] == bar[3]
            if not is_same and any(each.is_correlated and len(each.slopes) > 1 for each in (bar, other)):
                raise InputError(
                    f"{other.text} and {bar.text} give {':'.join(factor)!r} the same effect twice. Put all its effects "
                    "in one term, or begin the second with 0 +, which leaves the intercept out."
                )
        formula.bars += [bar] * bool(new)


def _add_field(node: Node, formula: Formula) -> list[Product]:
    """Return the fixed terms that come with a field. It is named after its first column, if no other field is."""
    call, callee = read_call(node), callee_of(node)
    labels = {parameter: spell(ungroup(column)) for parameter, column in call.columns.items()}
    first, *others = (parameter for parameter in call.kind.columns if parameter in labels)
    names = (
        f"{callee}({labels[first]})",
        f"{callee}({', '.join([labels[first], *(f'{own}={labels[own]}' for own in others)])})",
    )
    if call.text not in (known.text for known in formula.fields.values()):
        if (name := next((name for name in names if name not in formula.fields), None)) is None:
            raise InputError(f"The formula has both {formula.fields[names[1]].text} and {call.text}. Remove one.")
        formula.fields[name] = call
    is_on = {name for name, value in call.settings.items() if spell(value) not in ("False", "FALSE", "F", "0")}
    products = [
        [_expand(call.columns[own], formula) for own in each] for each in call.kind.fixed_terms({*labels, *is_on})
    ]
    if any(len(found) != 1 or len(found[0]) != 1 for product in products for found in product):
        raise InputError(f"In {call.text}, arithmetic goes inside I(), as in {callee}(I(a - b)).")
    return [tuple(dict.fromkeys(found[0][0] for found in product)) for product in products]
