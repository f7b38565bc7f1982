"""Terms and levels to named columns: as R and statsmodels lay them out."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.errors import SpecError, suggestion
from talglm.families.base import Family
from talglm.formula.coding.bases import Basis, basis_of
from talglm.formula.coding.contrasts import contrast_matrix, contrast_names
from talglm.formula.coding.marginality import lacking_margins, merge_margins, subsets_of, two_sided_booleans
from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.levels import Levels, label
from talglm.formula.notation.terms import Term, term_name, with_multipliers
from talglm.formula.notation.variables import Base, Variable
from talglm.formula.spec import Spec


def base_of(variable: Variable, levels: Levels) -> int:
    """The number of the level that was asked for as the base, or else of the first."""
    return 0 if variable.base is None else _number_of(variable.base, variable, levels)


def _number_of(base: Base, variable: Variable, levels: Levels) -> int:
    """Return the number of the level that `base` asks for."""
    wanted, place = base
    for labels in (levels.labels, levels.short_labels) if wanted is not None else ():
        if label(wanted) in labels:
            return labels.index(label(wanted))
    if isinstance(wanted, str) and len(same := _levels_at(wanted, levels)) == 1:
        return same[0]
    if place is not None and -len(levels) <= place < len(levels):
        return place % len(levels)
    if wanted is None:
        raise SpecError(
            f"As in R, a number in {variable.name} counts the levels, and there are only {len(levels):,}. "
            "To name a level, put quotes round it."
        )
    raise SpecError(
        f"The base level {wanted!r} of {variable.name} is not in the rows used. "
        + suggestion(wanted, levels.labels)
    )


def _levels_at(text: str, levels: Levels) -> list[int]:
    """Return the levels that name the time that the text spells. Without a zone, it is on their own clock."""
    wanted = iso_time(text)
    if wanted is None:
        return []
    times = {number: iso_time(name) for number, name in enumerate(levels.labels) if iso_time(name)}
    if wanted.tz is None:
        times = {number: time.tz_localize(None) for number, time in times.items()}
    return [number for number, time in times.items() if time == wanted]


class Column(NamedTuple):
    """A number in each row: a variable, or one column of its basis or its contrasts."""

    variable: Variable
    name: str
    number: int | None = None


class Smooth(NamedTuple):
    """The columns of one curve, which has a penalty of its own."""

    name: str
    columns: Array
    roughness: Array  # the penalty is λ Σ roughness × coefficient² / 2


@dataclass(frozen=True)
class Coding:
    """How one factor enters a piece: with a column for every level, or for all but its base levels."""

    variable: Variable
    levels: Levels
    has_base: bool

    @cached_property
    def base(self) -> int:
        return base_of(self.variable, self.levels)

    @cached_property
    def left_out(self) -> tuple[int, ...]:
        """The numbers of the levels that have no column. Only i() can have more than one."""
        if not self.has_base:
            return ()
        references = {_number_of(each, self.variable, self.levels) for each in self.variable.references}
        return tuple(sorted(references | {self.base}))

    @cached_property
    def positions(self) -> Array:
        """For each level, the place of its column among the coding's own, or -1 if it has none."""
        has_column = ~np.isin(np.arange(len(self.levels)), self.left_out)
        return np.where(has_column, np.cumsum(has_column) - 1, -1).astype(np.int32)

    @property
    def width(self) -> int:
        return len(self.levels) - len(self.left_out)

    def names(self) -> list[str]:
        name, labels = self.variable.name, self.levels.labels
        if self.has_base:
            return [f"{name}[T.{text}]" for number, text in enumerate(labels) if number not in self.left_out]
        return [f"{name}[{text}]" for text in labels]


class _Differences(Coding):
    """The levels that have a curve of their own, beside a common curve that is the base level's."""

    def names(self) -> list[str]:
        """Return the names that those levels' curves have when every level has one."""
        labels = (text for number, text in enumerate(self.levels.labels) if number not in self.left_out)
        return [f"{self.variable.name}[{text}]" for text in labels]


@dataclass(frozen=True)
class ColumnRun:
    """Adjacent columns of which each row fills at most one, with the product of the numeric ones."""

    term: Term
    numeric: tuple[Column, ...]
    codings: tuple[Coding, ...]  # the first varies fastest
    start: int

    @property
    def width(self) -> int:
        return math.prod(coding.width for coding in self.codings)

    def names(self) -> list[str]:
        parts = {c.variable: [c.name] for c in self.numeric} | {c.variable: c.names() for c in self.codings}
        variables = [variable for variable in with_multipliers(self.term) if variable in parts]
        ordered = [parts[variable] for variable in reversed(variables)]
        return [":".join(reversed(names)) or "Intercept" for names in itertools.product(*ordered)]


@dataclass(frozen=True)
class Group:
    """The effects of one grouping, random or absorbed."""

    name: str
    variables: Term
    levels: Levels
    pieces: tuple[ColumnRun, ...]
    correlation_sets: tuple[int, ...]  # for each effect; only those of the same set are correlated

    @property
    def effects(self) -> list[str]:
        return [name for piece in self.pieces for name in piece.names()]

    @property
    def has_only_intercept(self) -> bool:
        return [piece.term for piece in self.pieces] == [()]


@dataclass(frozen=True)
class Overlap:
    """The connected components of an absorbed grouping and an earlier one. In each, they share a constant."""

    earlier: int
    of_earlier: Array  # each level's component
    of_later: Array

    @property
    def count(self) -> int:
        return int(self.of_later.max()) + 1


@dataclass(frozen=True)
class Absorption:
    """What a look at all the rows has shown of the absorbed groupings."""

    singletons: int  # rows that were dropped as alone in a level
    perfect: int  # and as being in a level that is fitted perfectly
    degrees: int  # of freedom that the effects take
    overlaps: tuple[Overlap, ...] = ()  # for each grouping after the first; a fitted model needs none
    dropped: Mapping[str, Levels] = field(default_factory=dict)  # as `group_levels`, for those that lost any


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
            pieces = [piece for piece in self.pieces if piece.term == (variable,)]
            roughness = variable.expression.learnt[variable.expression.text]["roughness"]
            starts = np.array([p.start for p in pieces])
            padded = np.pad(roughness, (len(pieces) - len(roughness), 0))
            levels = [f":{name}" for coding in pieces[0].codings for name in coding.names()] or [""]
            smooths += [Smooth(variable.name + level, starts + k, padded) for k, level in enumerate(levels)]
        return tuple(smooths)

    @cached_property
    def pieces(self) -> tuple[ColumnRun, ...]:
        pieces = self._lay_out(self.spec.formula.terms, self.has_intercept_column)
        if (width := sum(piece.width for piece in pieces)) > limits.COEFFICIENTS:
            sizes = Counter[Term]()
            for piece in pieces:
                sizes[piece.term] += piece.width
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
        return pieces

    @cached_property
    def names(self) -> list[str]:
        names = [name for piece in self.pieces for name in piece.names()]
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
            pieces: list[ColumnRun] = []
            sets: list[int] = []
            for number, random in enumerate(r for r in self.spec.formula.random if r.group == variables):
                added = self._lay_out(random.effects, start=len(sets))
                pieces += added
                if len(sets) + (width := sum(piece.width for piece in added)) > limits.EFFECTS_PER_LEVEL:
                    raise SpecError(
                        f"{name} has more than {limits.EFFECTS_PER_LEVEL} effects for each level."
                    )
                sets += [number] * width
            groups.append(Group(name, variables, self.group_levels[name], tuple(pieces), tuple(sets)))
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
        for piece in self.pieces:
            if not piece.numeric and not any(coding.has_base for coding in piece.codings):
                return range(piece.start, piece.start + piece.width)
        return range(0)

    @property
    def classes(self) -> Levels | None:
        response = self.spec.formula.response
        return self.factors.get(response.name) if response else None

    def columns_by_term(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for piece in self.pieces:
            columns.setdefault(term_name(piece.term), []).extend(
                range(piece.start, piece.start + piece.width)
            )
        return columns

    def _lay_out(
        self, terms: Sequence[Term], intercept: bool = True, start: int = 0
    ) -> tuple[ColumnRun, ...]:
        spanned: set[tuple[frozenset[Variable], frozenset[Variable]]] = set()
        pieces = []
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
                for piece in self._written_out(term, numbers, codings, start):
                    if piece.width and (term or intercept):
                        pieces.append(piece)
                        start += piece.width
            if len(pieces) > limits.TERMS:  # each has a column, so the model will be refused
                break
        return tuple(pieces)

    def _written_out(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...], start: int
    ) -> Iterator[ColumnRun]:
        """A piece for each product of the columns of its bases and contrasts, the first varying fastest."""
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
            yield (piece := ColumnRun(term, columns[::-1], codings, start))
            start += piece.width

    def _with_own_codings(
        self, term: Term, numbers: Term, codings: tuple[Coding, ...]
    ) -> tuple[Term, tuple[Coding, ...]]:
        """Return the numbers and codings with those that no margin decides: of i(), and of each `by`."""
        multipliers = [variable.by for variable in term if variable.by]
        own = [v for v in term if v.codes_itself] + [v for v in multipliers if v.name in self.factors]
        if self._is_difference_smooth(term):
            added: list[Coding] = [_Differences(v, self.factors[v.name], has_base=True) for v in own]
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
