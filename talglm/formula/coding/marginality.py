"""R's rules of marginality: which of a term's factors and booleans have a base level."""

import itertools
from collections.abc import Collection, Iterator, Sequence

from talglm.formula.notation.terms import Term
from talglm.formula.notation.variables import Variable


def two_sided_booleans(
    terms: Sequence[Term], booleans: set[Variable], factors: Collection[str]
) -> list[Variable]:
    """The booleans that lack a margin; but none if 0/1 numbers span as much, as in `0 + flag + g`."""
    lacking = list(lacking_margins(terms, booleans, factors))
    if not any(lacking):
        return []
    as_numbers = {
        frozenset(term).difference(subset)
        for term in terms
        for subset in subsets_of([v for v in term if _follows_margins(v, factors)])
    }
    margins = (
        frozenset(term).difference(subset)
        for term, variables in zip(terms, lacking, strict=True)
        for subset in subsets_of(variables)
    )
    return [] if as_numbers.issuperset(margins) else [v for variables in lacking for v in variables]


def lacking_margins(
    terms: Sequence[Term], booleans: set[Variable], factors: Collection[str]
) -> Iterator[list[Variable]]:
    """For each term, the booleans to which R gives a column for False as well as one for True.

    A boolean's margin is the rest of its term. It is lacking unless an earlier term contains it. Where
    there is no intercept, the first factor or boolean of all lacks its margin too.
    """
    earlier: list[frozenset[Variable]] = [frozenset()]
    first_pending = () not in terms[:1]
    for term in terms:
        whole, first = frozenset(term), None
        if first_pending:
            first = next((v for v in term if v in booleans or _follows_margins(v, factors)), None)
            first_pending = first is None
        yield [
            v for v in term if v in booleans and (v == first or not any(map((whole - {v}).issubset, earlier)))
        ]
        earlier.append(whole)


def _follows_margins(variable: Variable, factors: Collection[str]) -> bool:
    """Return whether the variable is a factor whose columns depend on the other terms."""
    return variable.name in factors and not variable.codes_itself


def subsets_of(factors: list[Variable]) -> Iterator[tuple[Variable, ...]]:
    for size in range(len(factors) + 1):
        yield from itertools.combinations(factors, size)


def merge_margins(subsets: list[tuple[Variable, ...]]) -> list[dict[Variable, bool]]:
    """Say for each factor of each run whether it has a base level.

    A term spans one block of contrasts for each subset of its factors, and earlier terms have taken
    some. Of those left, a block and the same block times the contrasts of g merge into one in which
    g has all its levels. So `g` after an intercept has a base, and `0 + g` has none.
    """
    blocks = [dict.fromkeys(subset, True) for subset in subsets]
    position = 0
    while position < len(blocks):
        short = blocks[position]
        for long in blocks[position + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (added,) = long.keys() - short.keys()
                if long[added]:
                    long[added] = False
                    del blocks[position]
                    position = 0
                    break
        else:
            position += 1
    return blocks
