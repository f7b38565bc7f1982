"""R's rules of marginality: which of a term's factors and booleans have a base level.

A variable's *margin* in a term is the rest of that term: in `x:g`, the margin of g is x. A factor leaves out
its base level if the model already spans its margin, and otherwise has a column for every level.

    y ~ x + x:g     x:g[T.b], x:g[T.c]
    y ~ x:g         x:g[a], x:g[b], x:g[c]

A boolean is *two-sided* if it has a column for False as well as one for True. Otherwise it is a 0/1 number.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence

from talglm.formula.notation.terms import Term
from talglm.formula.notation.variables import Variable


def two_sided_booleans(
    terms: Sequence[Term], booleans: set[Variable], factors: Collection[str]
) -> list[Variable]:
    """Return the booleans that lack a margin; but none if 0/1 numbers span as much, as in `0 + flag + g`."""
    lacking = list(lacking_margins(terms, booleans, factors))
    if not any(lacking):
        return []
    spanned_as_numbers: set[frozenset[Variable]] = set()
    needed: set[frozenset[Variable]] = set()
    for term, lacking_in_term in zip(terms, lacking, strict=True):
        spanned_as_numbers.update(_margins(term, [v for v in term if _follows_margins(v, factors)]))
        needed.update(_margins(term, lacking_in_term))
    if needed <= spanned_as_numbers:
        return []
    return list(itertools.chain(*lacking))


def _margins(term: Term, variables: list[Variable]) -> Iterator[frozenset[Variable]]:
    """Yield the term without each subset of these variables."""
    return (frozenset(term).difference(subset) for subset in subsets_of(variables))


def lacking_margins(
    terms: Sequence[Term], booleans: set[Variable], factors: Collection[str]
) -> Iterator[list[Variable]]:
    """Yield, for each term, the booleans to which R gives a column for False as well as one for True.

    A boolean's margin is lacking unless an earlier term contains it. Where there is no intercept, the first
    factor or boolean of all lacks its margin too, since it takes the intercept's place.
    """
    earlier: list[frozenset[Variable]] = [frozenset()]
    needs_constant = () not in terms[:1]
    for term in terms:
        gives_constant = None
        if needs_constant:
            gives_constant = next((v for v in term if v in booleans or _follows_margins(v, factors)), None)
            needs_constant = gives_constant is None
        lacking = []
        for boolean in (variable for variable in term if variable in booleans):
            margin = frozenset(term) - {boolean}
            if boolean == gives_constant or not any(margin <= other for other in earlier):
                lacking.append(boolean)
        yield lacking
        earlier.append(frozenset(term))


def _follows_margins(variable: Variable, factors: Collection[str]) -> bool:
    """Return whether the variable is a factor whose columns depend on the other terms."""
    return variable.name in factors and not variable.codes_itself


def subsets_of(factors: list[Variable]) -> Iterator[tuple[Variable, ...]]:
    """Yield every subset, from the empty one to the whole."""
    for size in range(len(factors) + 1):
        yield from itertools.combinations(factors, size)


def merge_margins(subsets: list[tuple[Variable, ...]]) -> list[dict[Variable, bool]]:
    """Return a term's blocks of columns. Each says, for each of its factors, whether it has a base level.

    A term spans one block of contrasts for each subset of its factors, and earlier terms have taken
    some. `subsets` are those left. A block and the same block times the contrasts of g merge into one in
    which g has all its levels. So `g` after an intercept has a base, and `0 + g` has none.
    """
    blocks = [dict.fromkeys(subset, True) for subset in subsets]
    while _merge_first_pair(blocks):
        pass
    return blocks


def _merge_first_pair(blocks: list[dict[Variable, bool]]) -> bool:
    """Merge, in place, the first two blocks that can be merged. Return whether there were any."""
    for position, short in enumerate(blocks):
        for long in blocks[position + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (added,) = long.keys() - short.keys()
                if long[added]:
                    long[added] = False
                    del blocks[position]
                    return True
    return False
