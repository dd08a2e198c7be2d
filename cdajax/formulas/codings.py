"""Which levels of each factor get a column in each term, so that the columns span what R's `model.matrix` spans.

A term with factors spans *parts*: its numeric variables, times the contrasts of any subset of its factors. R can give
a part twice, which makes columns collinear. Here each is given once.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence

from formulae.contrasts import ExpandedFactor, ExpandedTerm, Subterm

from cdajax.formulas.language.formula import Product

# The variables multiplied in a run of columns, and for each whether all its levels get a column.
Coding = list[tuple[str, bool]]
Part = frozenset[str]


def _parts(term: Product, optional: Sequence[str]) -> Iterator[Part]:
    for count in range(len(optional) + 1):
        yield from (frozenset(term).difference(dropped) for dropped in itertools.combinations(optional, count))


def left_out_by_r(terms: Sequence[Product], factors: Sequence[str]) -> set[Part]:
    """Return the parts that R leaves out. `factors` are in the order in which the formula first names them.

    R drops a factor's first level whenever the rest of the term is inside an earlier term, even one that does not span
    it. So x:z + x:a has no slope on x for the first level of a.
    """
    spanned: set[Part] = set()
    possible: set[Part] = set()
    earlier: dict[str, list[Part]] = {}  # by each of their variables
    lacks_intercept = () not in terms
    for term in sorted(terms, key=len):
        own = [name for name in factors if name in term]
        rests = {name: frozenset(term) - {name} for name in own}
        full = [
            name for name, rest in rests.items() if rest and not any(map(rest.issubset, earlier.get(min(rest), ())))
        ]
        if lacks_intercept and own:
            full, lacks_intercept = list(dict.fromkeys([own[0], *full])), False
        spanned.update(_parts(term, full))
        possible.update(_parts(term, own))
        for name in term:
            earlier.setdefault(name, []).append(frozenset(term))
    return possible - spanned


def choose_codings(terms: Sequence[Product], factors: Collection[str], left_out: Collection[Part]) -> list[Coding]:
    """Leave out the levels that simpler terms already span. Only terms with the same numeric part can overlap."""
    used: dict[Part, set[Subterm]] = {}
    for part in left_out:
        contrasts = [ExpandedFactor(False, name) for name in part if name in factors]
        used.setdefault(part.difference(factors), set()).add(Subterm(contrasts))
    picked = {}
    for term in sorted(terms, key=len):
        own = [name for name in term if name in factors]
        picked[term] = ExpandedTerm(term, own).pick_contrast(used.setdefault(frozenset(term).difference(own), set()))
    return [
        [(name, choice.get(name, True)) for name in term if name in choice or name not in factors]
        for term in terms
        for choice in picked[term]
    ]
