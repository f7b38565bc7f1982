"""Lays terms out as runs of columns, in the order and with the codings that R gives them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from talglm import limits
from talglm.errors import SpecError
from talglm.formula.coding.bases import Basis
from talglm.formula.coding.column_runs import Coding, Column, ColumnRun, DifferenceCoding
from talglm.formula.coding.contrasts import contrast_names
from talglm.formula.coding.marginality import lacking_margins, merge_margins, subsets_of
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term, term_name, with_multipliers
from talglm.formula.notation.variables import Variable

_Product = tuple[Term, tuple[Coding, ...]]
"""A part of a term's columns: the variables that enter it as numbers, and the codings of its factors."""


@dataclass(frozen=True)
class RunPlanner:
    """What decides the columns of a model's terms. It serves fixed and random effects alike."""

    factors: Mapping[str, Levels]  # as `Encoding.factors`
    bases: Mapping[Variable, Basis]
    smooths: Sequence[Variable]

    def runs(self, terms: Sequence[Term], intercept: bool = True, start: int = 0) -> tuple[ColumnRun, ...]:
        """Return the terms' runs, with their columns numbered from `start`.

        Without `intercept`, that term has no column, though factors are coded as if it had.
        """
        runs: list[ColumnRun] = []
        for term, products in zip(terms, self._products(terms), strict=True):
            for numbers, codings in products:
                for run in self._runs_of_product(term, numbers, codings, start):
                    if run.width and (term or intercept):
                        runs.append(run)
                        start += run.width
            if len(runs) > limits.TERMS:  # each has a column, so the model will be refused
                break
        return tuple(runs)

    def _products(self, terms: Sequence[Term]) -> Iterator[list[_Product]]:
        """Yield what each term adds to the earlier ones, by the rules in `marginality`."""
        levels = self._levels_that_follow_margins(terms)
        booleans = {variable for variable in levels if variable.name not in self.factors}
        # Each entry is a product of numbers, and the factors whose contrasts multiply it.
        spanned: set[tuple[frozenset[Variable], frozenset[Variable]]] = set()
        for term, lacking in zip(terms, lacking_margins(terms, booleans, self.factors), strict=True):
            numeric = frozenset(v for v in term if v not in levels)
            factors = [v for v in term if v in levels]
            true_only = booleans.intersection(term).difference(lacking)  # they have no column for False
            subsets = (subset for subset in subsets_of(factors) if true_only.issubset(subset))
            fresh = [subset for subset in subsets if (numeric, frozenset(subset)) not in spanned]
            spanned.update((numeric, frozenset(subset)) for subset in fresh)
            products = []
            for has_base in merge_margins(fresh):
                # A boolean against its base is the 0/1 number, and is named as one.
                numbers = tuple(v for v in term if v in numeric or (v in booleans and has_base.get(v)))
                coded = [v for v in factors if v in has_base and v not in numbers]
                products.append((numbers, tuple(Coding(v, levels[v], has_base[v]) for v in coded)))
            yield products

    def _levels_that_follow_margins(self, terms: Sequence[Term]) -> dict[Variable, Levels]:
        """Return the levels of each factor or two-sided boolean whose columns depend on the other terms."""
        levels_by_variable = {}
        for variable in itertools.chain(*terms):
            levels = levels_in(self.factors, variable)
            if levels and not variable.codes_itself:
                levels_by_variable[variable] = levels
        return levels_by_variable

    def _runs_of_product(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...], start: int
    ) -> Iterator[ColumnRun]:
        """Yield a run for each choice of one column from each basis and contrast, the first varying fastest.

        Contrasts other than treatment's fill several columns in a row, so they enter as numbers.
        """
        numbers, codings = self._with_own_codings(term, numbers, codings)
        contrasted = {c.variable for c in codings if c.has_base and c.variable.contrasts != "treatment"}
        variables = dict.fromkeys(v for v in (*term, *numbers) if v in numbers or v in contrasted)
        choices = [self._numeric_columns(variable) for variable in reversed(variables)]
        if math.prod(map(len, choices)) > limits.COEFFICIENTS:
            raise SpecError(
                f"{term_name(term)} has more than {limits.COEFFICIENTS:,} columns. Use a lower df."
            )
        codings = tuple(coding for coding in codings if coding.variable not in contrasted)
        for columns in itertools.product(*choices):
            run = ColumnRun(term, columns[::-1], codings, start)
            yield run
            start += run.width

    def _with_own_codings(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...]
    ) -> tuple[Term, tuple[Coding, ...]]:
        """Return the numbers and codings with those that no margin decides: of i(), and of each `by`."""
        multipliers = [variable.by for variable in term if variable.by]
        self_coded = [v for v in term if v.codes_itself] + [v for v in multipliers if v.name in self.factors]
        added: list[Coding]
        if self._is_difference_smooth(term):
            added = [DifferenceCoding(v, self.factors[v.name], has_base=True) for v in self_coded]
        else:
            added = [Coding(v, self.factors[v.name], has_base=bool(v.references)) for v in self_coded]
        order = with_multipliers(term)
        return (
            tuple(variable for variable in (*numbers, *multipliers) if variable not in self_coded),
            tuple(sorted((*codings, *added), key=lambda coding: order.index(coding.variable))),
        )

    def _is_difference_smooth(self, term: Term) -> bool:
        """Return whether the term is s(x, by=g) beside s(x), for an ordered factor g of several levels."""
        smooth = next((variable for variable in term if variable.is_smooth), None)
        if smooth is None or smooth.by is None or ordered_key(smooth.by) not in self.factors:
            return False
        common = {other.expression.arguments for other in self.smooths if other.by is None}
        return smooth.expression.arguments in common and len(self.factors[smooth.by.name]) > 1

    def _numeric_columns(self, variable: Variable) -> list[Column]:
        """Return the one column of a number, or the several of a basis or of a factor's contrasts."""
        if variable.is_basis:
            endings = [f"[{number + 1}]" for number in range(self.bases[variable].width)]
        elif variable.contrasts == "treatment":
            return [Column(variable, variable.name)]
        else:
            levels = self.factors[variable.name]
            if len(levels) > limits.CONTRAST_LEVELS:
                raise SpecError(
                    f"{variable.name} has {len(levels):,} levels, and such contrasts take at most "
                    f"{limits.CONTRAST_LEVELS:,}. Treatment contrasts give the same fit, and more quickly."
                )
            endings = contrast_names(variable.contrasts, levels.labels)
        return [Column(variable, variable.name + ending, number) for number, ending in enumerate(endings)]


def levels_in(factors: Mapping[str, Levels], variable: Variable) -> Levels | None:
    """Return the levels that `factors` lists for the variable, as a factor or as a two-sided boolean."""
    return factors.get(variable.name) or factors.get(boolean_key(variable))


def boolean_key(variable: Variable) -> str:
    """Return the key under which `factors` lists a boolean that needs a column for False.

    Its name would not do: that lists a categorical of booleans, whose columns are named as any factor's are.
    """
    return f"bool({variable.text})"


def ordered_key(variable: Variable) -> str:
    """Return the key under which `factors` repeats the levels of an ordered factor that a smooth is `by`."""
    return f"ordered({variable.text})"
