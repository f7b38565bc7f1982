"""A model's formula together with its levels, and the named columns that follow from the two.

With g a factor of the levels a, b and c, the names and their order are those of R and statsmodels:

    y ~ x + g          Intercept, x, g[T.b], g[T.c]
    y ~ 0 + g          g[a], g[b], g[c]
    y ~ x:g            Intercept, x:g[a], x:g[b], x:g[c]
    y ~ poly(x, 2)     Intercept, poly(x, 2)[1], poly(x, 2)[2]
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.errors import SpecError
from talglm.families.base import Family
from talglm.formula.coding.bases import Basis, basis_of
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.coding.contrasts import contrast_matrix
from talglm.formula.coding.groupings import Absorption, Group
from talglm.formula.coding.marginality import lacking_margins, two_sided_booleans
from talglm.formula.coding.run_planner import RunPlanner, boolean_key, levels_in
from talglm.formula.coding.smooths import Smooth, smooths_of
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec


@dataclass(frozen=True)
class Encoding:
    """All that is needed to turn any row into the model's columns."""

    spec: Spec
    # The levels by variable name, the response's too. Some are listed by `boolean_key` and `ordered_key`.
    factors: Mapping[str, Levels]
    group_levels: Mapping[str, Levels]  # by the `term_name` of the grouping's variables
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
        """Return the encoding of a model whose factors and groups have these levels.

        Each of the `booleans` stays a 0/1 number, unless some term needs a column for its False too.
        """
        if not family.has_intercept:  # its thresholds are one, whatever the formula says
            spec = replace(spec, formula=spec.formula.with_intercept())
        formula = spec.formula
        two_sided = []
        for terms in (formula.terms, *(random.effects for random in formula.random)):
            two_sided += two_sided_booleans(terms, set(booleans), factors)
        return cls(
            spec,
            {**factors, **_boolean_levels(two_sided)},
            groups,
            has_intercept_column=family.has_intercept and not formula.absorbed,
            booleans=tuple(variable.name for variable in booleans),
        )

    def with_r_booleans(self) -> "Encoding":
        """Return the encoding in which each boolean that lacks its margin has two columns, as in R."""
        formula = self.spec.formula
        booleans = {variable for variable in formula.predictors if variable.name in self.booleans}
        lacking = itertools.chain(*lacking_margins(formula.terms, booleans, self.factors))
        return replace(self, factors={**self.factors, **_boolean_levels(lacking)})

    def levels_of(self, variable: Variable) -> Levels | None:
        """Return the variable's levels. A number has none, nor has a boolean that is 0/1 in every term."""
        return levels_in(self.factors, variable)

    @property
    def classes(self) -> Levels | None:
        """The levels of the response, if it is a factor."""
        response = self.spec.formula.response
        return self.factors.get(response.name) if response else None

    @cached_property
    def bases(self) -> dict[Variable, Basis]:
        """For each polynomial, spline or smooth, the function that gives its columns."""
        return {v: self._basis(v) for v in self.spec.formula.predictors if v.is_basis}

    def _basis(self, variable: Variable) -> Basis:
        """Build a variable's basis from what it has learnt of the data."""
        expression = variable.expression
        assert expression.call
        # Times a number, a smooth's constant is no intercept, so it gets a column.
        has_constant = variable.by is not None and variable.by.name not in self.factors
        return basis_of(
            expression.call, expression.learnt.get(expression.text, {}), has_constant=has_constant
        )

    @cached_property
    def contrasts(self) -> dict[Variable, Array]:
        """For each factor that asks for other contrasts than treatment's, their matrix: columns by levels."""
        return {
            variable: contrast_matrix(variable.contrasts, len(self.factors[variable.name]))
            for variable in self.spec.formula.predictors
            if variable.contrasts != "treatment"
        }

    @property
    def _planner(self) -> RunPlanner:
        return RunPlanner(self.factors, self.bases, self.spec.formula.smooths)

    @cached_property
    def runs(self) -> tuple[ColumnRun, ...]:
        """The columns of the fixed effects, in order. A design that is too wide is refused."""
        terms = self.spec.formula.terms
        runs = self._planner.runs(terms, self.has_intercept_column)
        _check_width(runs, len(terms))
        return runs

    @cached_property
    def width(self) -> int:
        """The number of columns of the fixed effects."""
        return sum(run.width for run in self.runs)

    @cached_property
    def dense_runs(self) -> list[ColumnRun]:
        """The runs without a factor. Each is one column of numbers."""
        return [run for run in self.runs if not run.codings]

    @cached_property
    def factor_runs(self) -> list[ColumnRun]:
        """The runs with a factor, which a block stores as codes."""
        return [run for run in self.runs if run.codings]

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of the fixed effects. Two that are alike are refused."""
        names = [name for run in self.runs for name in run.names()]
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise SpecError(f"Two coefficients would both be named {repeated!r}. Rename a column.")
        return names

    @property
    def starts_with_intercept(self) -> bool:
        """Whether the formula's first term is the intercept, whether or not that has a column."""
        return self.spec.formula.terms[:1] == ((),)

    @property
    def constant_columns(self) -> range:
        """Columns that add up to one in every row: the intercept, or all the levels of a factor."""
        for run in self.runs:
            if not run.numeric and not any(coding.has_base for coding in run.codings):
                return range(run.start, run.start + run.width)
        return range(0)

    def columns_by_term(self) -> dict[str, list[int]]:
        """Return the numbers of each term's columns, by the term's name."""
        columns: dict[str, list[int]] = {}
        for run in self.runs:
            columns.setdefault(term_name(run.term), []).extend(range(run.start, run.start + run.width))
        return columns

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """The curves and surfaces. A smooth that is `by` a factor has one for each level."""
        smooths: list[Smooth] = []
        for variable in self.spec.formula.smooths:
            smooths += smooths_of(variable, [run for run in self.runs if run.term == (variable,)])
        return tuple(smooths)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """The absorbed groupings, and then the random ones."""
        formula = self.spec.formula
        return (*map(self._absorbed_group, formula.absorbed), *map(self._random_group, formula.random_groups))

    @property
    def random_groups(self) -> tuple[Group, ...]:
        """The groupings whose effects are random."""
        return tuple(group for group in self.groups if not group.is_absorbed)

    @property
    def absorbed_groups(self) -> tuple[Group, ...]:
        """The groupings whose effects are absorbed."""
        return tuple(group for group in self.groups if group.is_absorbed)

    def _absorbed_group(self, variables: Term) -> Group:
        """Return a grouping with one intercept for each level, under fixest's name for it."""
        name = "^".join(variable.name for variable in variables)
        intercept = self._planner.runs([()])
        return Group(
            name, variables, self.group_levels[term_name(variables)], intercept, (0,), is_absorbed=True
        )

    def _random_group(self, variables: Term) -> Group:
        """Gather the effects of every `(effects | g)` that has these variables for its g."""
        name = term_name(variables)
        random_terms = [random for random in self.spec.formula.random if random.group == variables]
        runs: list[ColumnRun] = []
        correlation_sets: list[int] = []
        for number, random in enumerate(random_terms):
            added = self._planner.runs(random.effects, start=len(correlation_sets))
            width = sum(run.width for run in added)
            if len(correlation_sets) + width > limits.EFFECTS_PER_LEVEL:
                raise SpecError(f"{name} has more than {limits.EFFECTS_PER_LEVEL} effects for each level.")
            runs += added
            correlation_sets += [number] * width
        group = Group(name, variables, self.group_levels[name], tuple(runs), tuple(correlation_sets))
        if len(set(group.effects)) < len(correlation_sets):
            raise SpecError(
                f"{name} has the same random effect twice. Write (0 + x | {name}) for a slope alone."
            )
        return group


def _boolean_levels(booleans: Iterable[Variable]) -> dict[str, Levels]:
    """Return the entries of `factors` that give these booleans a column for False."""
    return {boolean_key(variable): Levels(pa.array([False, True])) for variable in booleans}


def _check_width(runs: Sequence[ColumnRun], n_terms: int) -> None:
    """Refuse a design with too many columns, and blame either its largest term or the number of terms."""
    width = sum(run.width for run in runs)
    if width <= limits.COEFFICIENTS:
        return
    sizes = Counter[Term]()
    for run in runs:
        sizes[run.term] += run.width
    widest, size = sizes.most_common(1)[0]
    if size > n_terms:
        advice = (
            f"The largest term is {term_name(widest)}, with {size:,}. Drop it, or make it a "
            "random or absorbed effect."
        )
    else:
        advice = f"It has {n_terms:,} terms. Use fewer columns or interactions."
    raise SpecError(
        f"The model has {width:,} coefficients, and the limit is {limits.COEFFICIENTS:,}. {advice}"
    )
