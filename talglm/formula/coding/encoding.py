"""Terms and levels to named columns: as R and statsmodels lay them out."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.errors import SpecError
from talglm.families.base import Family
from talglm.formula.coding.bases import Basis, basis_of
from talglm.formula.coding.column_runs import Coding, Column, ColumnRun, DifferenceCoding
from talglm.formula.coding.contrasts import contrast_matrix, contrast_names
from talglm.formula.coding.groupings import Absorption, Group
from talglm.formula.coding.marginality import lacking_margins, merge_margins, subsets_of, two_sided_booleans
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term, term_name, with_multipliers
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec


class Smooth(NamedTuple):
    """The columns of one curve, which has a penalty of its own."""

    name: str
    columns: Array
    roughness: Array  # the penalty is λ Σ roughness × coefficient² / 2


@dataclass(frozen=True)
class Encoding:
    """All that is needed to turn any row into the model's columns."""

    spec: Spec
    factors: Mapping[
        str, Levels
    ]  # by variable name, the response's too; also by `_boolean_key` and `ordered_key`
    group_levels: Mapping[str, Levels]
    has_intercept_column: bool = True  # False: code factors as if there were one, but leave it out
    absorption: Absorption | None = None
    booleans: tuple[str, ...] = ()  # variables' names; as 0/1 numbers, their columns would not show it

    @classmethod
    def of(
        cls,
        spec: Spec,
        factors: Mapping[str, Levels],
        groups: Mapping[str, Levels],
        family: Family,
        booleans: Collection[Variable] = (),
    ) -> "Encoding":
        """Each of the `booleans` stays a 0/1 number, unless some term needs a column for its False too."""
        if not family.has_intercept:  # its thresholds are one, whatever the formula says
            spec = replace(spec, formula=spec.formula.with_intercept())
        formula = spec.formula
        two_sided = {
            _boolean_key(variable): Levels(pa.array([False, True]))
            for terms in (formula.terms, *(random.effects for random in formula.random))
            for variable in two_sided_booleans(terms, set(booleans), factors)
        }
        has_intercept, names = family.has_intercept and not formula.absorbed, tuple(v.name for v in booleans)
        return cls(spec, {**factors, **two_sided}, groups, has_intercept, booleans=names)

    def with_r_booleans(self) -> "Encoding":
        """Return the encoding in which each boolean that lacks its margin has two columns, as in R."""
        formula = self.spec.formula
        booleans = {variable for variable in formula.predictors if variable.name in self.booleans}
        lacking = itertools.chain(*lacking_margins(formula.terms, booleans, self.factors))
        two_sided = {_boolean_key(variable): Levels(pa.array([False, True])) for variable in lacking}
        return replace(self, factors={**self.factors, **two_sided})

    def levels_of(self, variable: Variable) -> Levels | None:
        """None for a number, and for a boolean that is a 0/1 number in every term."""
        return self.factors.get(variable.name) or self.factors.get(_boolean_key(variable))

    @cached_property
    def bases(self) -> dict[Variable, Basis]:
        return {v: self._basis(v) for v in self.spec.formula.predictors if v.is_basis}

    def _basis(self, variable: Variable) -> Basis:
        expression = variable.expression
        assert expression.call
        learnt = dict(expression.learnt.get(expression.text, {}))
        # Times a number, the constant is no intercept.
        if variable.by and variable.by.name not in self.factors:
            values = np.reshape(learnt["values"], (len(learnt["knots"]), -1))
            learnt["values"] = np.insert(values, 0, 1.0, axis=1).ravel().tolist()
        return basis_of(expression.call, learnt)

    @cached_property
    def contrasts(self) -> dict[Variable, Array]:
        """For the factors that ask for other contrasts than treatment's: columns by levels."""
        sizes = {
            v: len(self.factors[v.name]) for v in self.spec.formula.predictors if v.contrasts != "treatment"
        }
        return {variable: contrast_matrix(variable.contrasts, size) for variable, size in sizes.items()}

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """One for each level of a factor that it is `by`."""
        smooths = []
        for variable in self.spec.formula.smooths:
            runs = [run for run in self.runs if run.term == (variable,)]
            roughness = variable.expression.learnt[variable.expression.text]["roughness"]
            starts = np.array([p.start for p in runs])
            padded = np.pad(roughness, (len(runs) - len(roughness), 0))
            levels = [f":{name}" for coding in runs[0].codings for name in coding.names()] or [""]
            smooths += [Smooth(variable.name + level, starts + k, padded) for k, level in enumerate(levels)]
        return tuple(smooths)

    @cached_property
    def runs(self) -> tuple[ColumnRun, ...]:
        runs = self._lay_out(self.spec.formula.terms, self.has_intercept_column)
        if (width := sum(run.width for run in runs)) > limits.COEFFICIENTS:
            sizes = Counter[Term]()
            for run in runs:
                sizes[run.term] += run.width
            ((widest, size),) = sizes.most_common(1)
            advice = (
                f"The largest term is {term_name(widest)}, with {size:,}. Drop it, or make it a "
                "random or absorbed effect."
                if size > len(self.spec.formula.terms)
                else f"It has {len(self.spec.formula.terms):,} terms. Use fewer columns or interactions."
            )
            raise SpecError(
                f"The model has {width:,} coefficients, and the limit is {limits.COEFFICIENTS:,}. {advice}"
            )
        return runs

    @cached_property
    def dense_runs(self) -> list[ColumnRun]:
        return [run for run in self.runs if not run.codings]

    @cached_property
    def factor_runs(self) -> list[ColumnRun]:
        return [run for run in self.runs if run.codings]

    @cached_property
    def names(self) -> list[str]:
        names = [name for run in self.runs for name in run.names()]
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise SpecError(f"Two coefficients would both be named {repeated!r}. Rename a column.")
        return names

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        if absorbed := self.spec.formula.absorbed:
            names, intercept = ("^".join(v.name for v in term) for term in absorbed), self._lay_out([()])
            return tuple(
                Group(name, term, self.group_levels[term_name(term)], intercept, (0,))
                for name, term in zip(names, absorbed, strict=True)
            )
        groups = []
        for variables in self.spec.formula.groups:
            name = term_name(variables)
            runs: list[ColumnRun] = []
            sets: list[int] = []
            for number, random in enumerate(r for r in self.spec.formula.random if r.group == variables):
                added = self._lay_out(random.effects, start=len(sets))
                runs += added
                if len(sets) + (width := sum(run.width for run in added)) > limits.EFFECTS_PER_LEVEL:
                    raise SpecError(
                        f"{name} has more than {limits.EFFECTS_PER_LEVEL} effects for each level."
                    )
                sets += [number] * width
            groups.append(Group(name, variables, self.group_levels[name], tuple(runs), tuple(sets)))
            if len(set(groups[-1].effects)) < len(sets):
                raise SpecError(
                    f"{name} has the same random effect twice. Write (0 + x | {name}) for a slope alone."
                )
        return tuple(groups)

    @property
    def random_groups(self) -> tuple[Group, ...]:
        return self.groups if self.spec.formula.random else ()

    @property
    def absorbed_groups(self) -> tuple[Group, ...]:
        return self.groups if self.spec.formula.absorbed else ()

    @property
    def starts_with_intercept(self) -> bool:
        return self.spec.formula.terms[:1] == ((),)

    @property
    def constant_columns(self) -> range:
        """Columns that add up to one in every row: the intercept, or all the levels of a factor."""
        for run in self.runs:
            if not run.numeric and not any(coding.has_base for coding in run.codings):
                return range(run.start, run.start + run.width)
        return range(0)

    @property
    def classes(self) -> Levels | None:
        response = self.spec.formula.response
        return self.factors.get(response.name) if response else None

    def columns_by_term(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for run in self.runs:
            columns.setdefault(term_name(run.term), []).extend(range(run.start, run.start + run.width))
        return columns

    def _lay_out(
        self, terms: Sequence[Term], intercept: bool = True, start: int = 0
    ) -> tuple[ColumnRun, ...]:
        spanned: set[tuple[frozenset[Variable], frozenset[Variable]]] = set()
        runs = []
        levels = {v: found for term in terms for v in term if (found := self.levels_of(v))}
        levels = {variable: found for variable, found in levels.items() if not variable.codes_itself}
        booleans = {v for v in levels if v.name not in self.factors}
        for term, lacking in zip(terms, lacking_margins(terms, booleans, self.factors), strict=True):
            numeric = frozenset(v for v in term if v not in levels)
            factors = [v for v in term if v in levels]
            true_only = booleans.intersection(term).difference(lacking)
            subsets = (subset for subset in subsets_of(factors) if true_only.issubset(subset))
            fresh = [subset for subset in subsets if (numeric, frozenset(subset)) not in spanned]
            spanned.update((numeric, frozenset(subset)) for subset in fresh)
            for has_base in merge_margins(fresh):
                # A boolean against its base is the 0/1 number, and is named as one.
                numbers = tuple(v for v in term if v in numeric or (v in booleans and has_base.get(v)))
                codings = tuple(
                    Coding(v, levels[v], has_base[v]) for v in factors if v in has_base and v not in numbers
                )
                for run in self._written_out(term, numbers, codings, start):
                    if run.width and (term or intercept):
                        runs.append(run)
                        start += run.width
            if len(runs) > limits.TERMS:  # each has a column, so the model will be refused
                break
        return tuple(runs)

    def _written_out(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...], start: int
    ) -> Iterator[ColumnRun]:
        """A run for each product of the columns of its bases and contrasts, the first varying fastest."""
        numbers, codings = self._with_own_codings(term, numbers, codings)
        contrasted = {c.variable for c in codings if c.has_base and c.variable.contrasts != "treatment"}
        variables = dict.fromkeys(v for v in (*term, *numbers) if v in numbers or v in contrasted)
        choices = [self._columns(variable) for variable in reversed(variables)]
        if math.prod(map(len, choices)) > limits.COEFFICIENTS:
            raise SpecError(
                f"{term_name(term)} has more than {limits.COEFFICIENTS:,} columns. Use a lower df."
            )
        codings = tuple(coding for coding in codings if coding.variable not in contrasted)
        for columns in itertools.product(*choices):
            yield (run := ColumnRun(term, columns[::-1], codings, start))
            start += run.width

    def _with_own_codings(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...]
    ) -> tuple[Term, tuple[Coding, ...]]:
        """Return the numbers and codings with those that no margin decides: of i(), and of each `by`."""
        multipliers = [variable.by for variable in term if variable.by]
        own = [v for v in term if v.codes_itself] + [v for v in multipliers if v.name in self.factors]
        if self._is_difference_smooth(term):
            added: list[Coding] = [DifferenceCoding(v, self.factors[v.name], has_base=True) for v in own]
        else:
            added = [Coding(v, self.factors[v.name], has_base=bool(v.references)) for v in own]
        order = with_multipliers(term)
        return (
            tuple(variable for variable in (*numbers, *multipliers) if variable not in own),
            tuple(sorted((*codings, *added), key=lambda coding: order.index(coding.variable))),
        )

    def _is_difference_smooth(self, term: Term) -> bool:
        """Return whether the term is s(x, by=g) beside s(x), for an ordered factor g of several levels."""
        smooth = next((variable for variable in term if variable.is_smooth), None)
        if smooth is None or smooth.by is None or ordered_key(smooth.by) not in self.factors:
            return False
        shared = {_argument_of(other) for other in self.spec.formula.smooths if other.by is None}
        return _argument_of(smooth) in shared and len(self.factors[smooth.by.name]) > 1

    def _columns(self, variable: Variable) -> list[Column]:
        if variable.is_basis:
            endings = [f"[{number + 1}]" for number in range(self.bases[variable].width)]
        elif variable.contrasts == "treatment":
            return [Column(variable, variable.name)]
        elif len(levels := self.factors[variable.name]) <= limits.CONTRAST_LEVELS:
            endings = contrast_names(variable.contrasts, levels.labels)
        else:
            raise SpecError(
                f"{variable.name} has {len(levels):,} levels, and such contrasts take at most "
                f"{limits.CONTRAST_LEVELS:,}. Treatment contrasts give the same fit, and more quickly."
            )
        return [Column(variable, variable.name + ending, number) for number, ending in enumerate(endings)]


def ordered_key(variable: Variable) -> str:
    """Return the key under which `factors` repeats the levels of an ordered factor that a smooth is `by`."""
    return f"ordered({variable.text})"


def _argument_of(smooth: Variable) -> str:
    """Return the text of the x in s(x)."""
    assert smooth.expression.call
    return smooth.expression.part(smooth.expression.call.operands[0]).text


def _boolean_key(variable: Variable) -> str:
    """Not its name: that lists a categorical of booleans, whose columns are named as any factor's are."""
    return f"bool({variable.text})"
