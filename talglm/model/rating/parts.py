"""The parts of a linear predictor, as a table sees them: each term, each effect of a group, and each offset.

A part is a function of some keys, times some *lines*. A line is a number that no lookup decides, such as the
x of `x:g`. A table gives the part for each unit of it, unless it lists all the values of its column.
"""

import ast
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from talglm._types import Array
from talglm.formula.coding.bases import Powers, Tensor
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN, Levels
from talglm.formula.expressions.parsing import quote
from talglm.formula.expressions.values import as_numbers
from talglm.formula.notation.terms import term_name, with_multipliers
from talglm.formula.notation.variables import Variable
from talglm.model.diagnose.exposure import logged, summands_of
from talglm.model.predict.addend_columns import columns_at, design_at
from talglm.model.predict.plan import Addend, Curve, Plan
from talglm.model.rating import lookups
from talglm.model.rating.axes import Points
from talglm.model.rating.lookups import Along, Combination, Lookup, key_of


class Line(NamedTuple):
    """A number that a part is proportional to."""

    amount: Expression
    is_offset: bool = False


class LogFactors(NamedTuple):
    """The logarithm of a factor at some points: `design` times the slopes, plus `given`."""

    design: Any  # sparse, points by the model's columns
    given: Array  # by offsets and the effects of groups; NaN where the model has no value
    n_at_base: Array  # how many factors have their base level there

    def plus(self, other: "LogFactors") -> "LogFactors":
        """Return the logarithms of the products."""
        return LogFactors(*(own + added for own, added in zip(self, other, strict=True)))


@dataclass(frozen=True)
class OffsetPart:
    """One summand of the offset, which is a fixed relativity."""

    expression: Expression
    width: int  # of the model's design
    lookups: tuple[Lookup, ...]
    lines: tuple[Line, ...]
    group = None

    @property
    def name(self) -> str:
        """What the table calls it."""
        return f"offset({self.expression.text})"

    def at(self, points: Points, per_unit: Collection[Line]) -> LogFactors:
        """Return its log factors at the points, for one unit of each line in `per_unit`."""
        given = np.ones(points.count) if per_unit else as_numbers(points.value_of(self.expression))
        nothing = scipy.sparse.csr_array((points.count, self.width))
        return LogFactors(nothing, np.where(np.isfinite(given), given, np.nan), np.zeros(points.count))


@dataclass(frozen=True)
class TermPart:
    """One term, or one term of a group's effects. Each raw power of a number is a part of its own."""

    name: str
    plan: Plan
    addends: tuple[Addend, ...]
    lookups: tuple[Lookup, ...] = ()
    line_of: dict[Variable, Line] = field(default_factory=dict)
    powers: dict[Variable, int] = field(default_factory=dict)

    @property
    def lines(self) -> tuple[Line, ...]:
        """The numbers that it is proportional to."""
        return tuple(self.line_of.values())

    @property
    def group(self) -> Group | None:
        """The grouping whose effects it has, if any."""
        return self.addends[0].group

    def at(self, points: Points, per_unit: Collection[Line]) -> LogFactors:
        """Return its log factors at the points, for one unit of each line in `per_unit`."""
        has_value = np.ones(points.count, bool)
        n_at_base = np.zeros(points.count)
        settings = {}
        for variable in _variables_of(self.addends):
            factor = self.plan.factors.get(variable)
            if factor:
                setting = _level_numbers(factor.levels, points.value_of(variable.expression))
                n_at_base += setting == factor.base
                has_value &= setting != UNSEEN
                settings[variable] = np.maximum(setting, 0)
                continue
            setting = self._numbers(variable, points, per_unit)
            if variable.name in self.plan.encoding.booleans:
                n_at_base += setting == 0
            is_finite = np.isfinite(np.atleast_2d(setting)).all(axis=0)
            has_value &= is_finite
            settings[variable] = np.where(is_finite, setting, 0.0)

        width = self.plan.encoding.width
        if self.group:
            design = scipy.sparse.csr_array((points.count, width))
            given = self._of_group(self.group, points, settings)
        else:
            design = design_at(self.addends, settings, points.count, width)
            given = np.zeros(points.count)
        return LogFactors(design, np.where(has_value, given, np.nan), n_at_base)

    def _numbers(self, variable: Variable, points: Points, per_unit: Collection[Line]) -> Array:
        """Return a number's value at the points, or a curve's columns by the points."""
        basis = self.plan.encoding.bases.get(variable)
        line = self.line_of.get(variable)
        if line:
            values = np.ones(points.count) if line in per_unit else as_numbers(points.value_of(line.amount))
            if basis is None:
                return values
            return np.outer(np.eye(basis.width)[self.powers[variable] - 1], values)
        if basis is None:
            return as_numbers(points.value_of(variable.expression))
        x = np.array([as_numbers(points.value_of(argument)) for argument in variable.expression.arguments])
        with np.errstate(all="ignore"):
            return basis(x if isinstance(basis, Tensor) else x[0])

    def _of_group(self, group: Group, points: Points, settings: dict[Variable, Array]) -> Array:
        """Return the group's effects at the points. Absorbed ones are relative to that of the first level."""
        values = points.get(_name_of(group))
        if len(group.variables) == 1:
            values = points.value_of(group.variables[0].expression)
        levels = _level_numbers(group.levels, values)
        effects = _effects_of(self.plan, group)
        total = np.zeros(points.count)
        for addend in self.addends:
            columns, multipliers = columns_at(addend, settings, points.count)
            total += (effects[levels, columns] * multipliers).sum(axis=0)
        if group.is_absorbed:
            return np.where(levels == UNSEEN, np.nan, total - effects[0, 0])
        is_missing = np.asarray(pa.array(values).is_null())
        return np.where(is_missing, np.nan, np.where(levels == UNSEEN, 0.0, total))


Part = TermPart | OffsetPart


def _level_numbers(levels: Levels, values: pa.Array) -> Array:
    """Return each value's level, or UNSEEN if it has none or is missing."""
    is_present = ~np.asarray(values.is_null(nan_is_null=True))
    numbers = np.full(len(values), UNSEEN)
    numbers[is_present] = levels.numbers(values.filter(is_present))
    return numbers


def _variables_of(addends: Sequence[Addend]) -> list[Variable]:
    """Return the variables that the addends of one term have, in the term's order."""
    used: set[Variable] = set()
    for addend in addends:
        used.update(addend.numbers, (factor.variable for factor in addend.factors))
        used.update(curve.variable for curve in addend.curves)
    return [variable for variable in dict.fromkeys(with_multipliers(addends[0].term)) if variable in used]


def _name_of(group: Group) -> Expression:
    """Return the key of a grouping of several variables."""
    return Expression(quote(group.name))


def _effects_of(plan: Plan, group: Group) -> Array:
    """Return the group's effects, as levels by effects."""
    names = [(each.name, each.is_absorbed) for each in plan.encoding.groups]
    return plan.effects[names.index((group.name, group.is_absorbed))]


def absorbed_base(plan: Plan) -> float:
    """Return what the first levels of the absorbed groups add to the logarithm of the base rate."""
    return float(sum(_effects_of(plan, group)[0, 0] for group in plan.encoding.absorbed_groups))


def exposures_among_offsets(plan: Plan) -> list[Expression]:
    """Return each e of an offset log(e) that could be the exposure. The first is taken for it.

    There is none if the model has an `exposure`. An e that only chooses among constants is a relativity.
    """
    if "exposure" in plan.spec.roles:
        return []
    operands = [logged(summand) for summand in summands_of(plan.spec)]
    return [operand for operand in operands if operand and lookups.of_steps(operand) is None]


def parts_of(plan: Plan) -> list[Part]:
    """Return all the parts of the linear predictor but the exposure, in the model's order."""
    parts: list[Part] = []
    for _, addends in itertools.groupby(plan.addends, lambda addend: (id(addend.group), addend.term)):
        parts += _parts_of_term(plan, tuple(addends))
    offsets = summands_of(plan.spec)
    for exposure in exposures_among_offsets(plan)[:1]:
        offsets.remove(next(offset for offset in offsets if logged(offset) == exposure))
    for offset in offsets:
        steps = lookups.of_steps(offset)
        lines = (Line(key_of(offset), is_offset=True),) if steps is None else ()
        parts.append(OffsetPart(offset, plan.encoding.width, tuple(steps or ()), lines))
    return parts


def _parts_of_term(plan: Plan, addends: tuple[Addend, ...]) -> Iterator[TermPart]:
    """Yield the part of one term's addends, or a part for each of its raw powers."""
    term, group = addends[0].term, addends[0].group
    name = term_name(term)
    found: list[Lookup] = []
    if group:
        effect = name if term else "1"
        name = group.name if group.is_absorbed else f"({effect} | {group.name})"
        found += _lookups_of_group(group)

    line_of = {}
    degrees = {}
    for variable in _variables_of(addends):
        basis = plan.encoding.bases.get(variable)
        if isinstance(basis, Powers):
            degrees[variable] = basis.width
            continue
        of_variable = _lookups_of_curve(Curve(variable, basis)) if basis else _lookups_of(plan, variable)
        if of_variable is None:
            line_of[variable] = Line(key_of(variable.expression))
        found += of_variable or ()

    part = TermPart(name, plan, addends, tuple(found), line_of)
    for exponents in itertools.product(*(range(1, degree + 1) for degree in degrees.values())):
        powers = dict(zip(degrees, exponents, strict=True))
        lines = {variable: _power_of(variable, power) for variable, power in powers.items()}
        suffix = "".join(f"[{power}]" for power in exponents)
        yield replace(part, name=name + suffix, line_of=line_of | lines, powers=powers)


def _lookups_of(plan: Plan, variable: Variable) -> list[Lookup] | None:
    """Return the lookups of a factor, a boolean or a number; or None if it is a line."""
    if variable.name in plan.encoding.booleans:
        return lookups.of_condition(variable.expression)
    if variable in plan.factors:
        return lookups.of_factor(variable.expression, plan.factors[variable].levels)
    return lookups.of_steps(variable.expression)


def _lookups_of_curve(curve: Curve) -> list[Lookup]:
    """Return a lookup for each argument of a curve."""
    expression = curve.variable.expression
    learnt = expression.learnt[expression.text]
    if isinstance(curve.basis, Tensor):
        all_knots = [margin.breaks.tolist() for margin in curve.basis.margins]
    else:
        all_knots = [learnt.get("knots") or learnt["range"]]
    return [Along(key_of(x), tuple(knots)) for x, knots in zip(curve.arguments, all_knots, strict=True)]


def _lookups_of_group(group: Group) -> list[Lookup]:
    """Return the lookups that find a row's level of a grouping."""
    if len(group.variables) > 1:
        return [Combination(_name_of(group), group)]
    return lookups.of_factor(group.variables[0].expression, group.levels, has_others=not group.is_absorbed)


def _power_of(variable: Variable, power: int) -> Line:
    """Return the line of one column of a raw polynomial."""
    x = key_of(variable.expression.argument)
    return Line(x if power == 1 else x.part(ast.BinOp(x.tree, ast.Pow(), ast.Constant(power))))
