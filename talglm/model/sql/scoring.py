"""Turns the plan of a prediction into one value.

CASE WHEN the row has all its columns THEN mean(offset + log(exposure) + Σ addends) END
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import is_number
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.signatures import BASES
from talglm.formula.notation.terms import term_name
from talglm.formula.spec import Spec
from talglm.model.predict.plan import Addend, Curve, Factor, Plan
from talglm.model.sql.arithmetic import Arithmetic, as_double, finite, log
from talglm.model.sql.choices import MOST_IN_CASE
from talglm.model.sql.curves import Columns, contracted
from talglm.model.sql.means import mean
from talglm.model.sql.translation import Chooser, Translator
from talglm.model.sql.values import NULL, Value, cases, chained, constant, is_present, sealed, sql


class _Axis(NamedTuple):
    """How a row finds its place along one axis of an addend's table."""

    choose: Chooser
    stand_in: int | None  # the level that an unseen one counts as
    is_random: bool  # an unseen level adds zero


@dataclass(frozen=True)
class Scorer:
    """Builds the values of one plan."""

    plan: Plan
    translator: Translator
    _choosers: dict[object, Chooser] = field(default_factory=dict)
    _columns: dict[object, Columns] = field(default_factory=dict)

    @property
    def _arithmetic(self) -> Arithmetic:
        return self.translator.arithmetic

    def prediction(self, output: int) -> Value:
        """Return the value that is number `output` among the plan's outputs."""
        if self.plan.on_link_scale:
            result = self._linear_predictor(output)
        else:
            predictors = [*map(self._linear_predictor, range(self.plan.family.n_predictors))]
            result = mean(self.plan, predictors, output, self._arithmetic)
        result = sealed(result)
        if self.plan.unseen == "raise":
            result = cases(*self._failures(), otherwise=result)
        needs = [*self._tests_of_columns(), *self._tests_of_variables()]
        return sealed(cases((sealed(chained("AND", needs)), sealed(result)))) if needs else result

    def _tests_of_columns(self) -> list[Value]:
        """Return the tests that no column is infinite, and that none lacks a value that it must have."""
        tests = []
        for name in self.plan.spec.columns:
            column, kind = Value(column=name), self.translator.types[name]
            is_required = name in self.translator.required
            if is_number(kind) and self._arithmetic.dialect.is_number:
                tests.append(sql(self._arithmetic.dialect.is_number, x=column))
            if is_number(kind) and not pa.types.is_boolean(kind):
                x = as_double(column)
                if is_required:
                    tests.append(self._arithmetic.is_in_range(x))
                else:
                    is_in_range = self._arithmetic.is_in_range(self._arithmetic.without_nan(x))
                    tests.append(sql("COALESCE(x, TRUE)", x=is_in_range))
            elif is_required:
                tests.append(is_present(column))
        return tests

    def _tests_of_variables(self) -> list[Value]:
        """Return the tests of variables whose NULL would not reach the result, or not before a failure."""
        plan, translator = self.plan, self.translator
        used = {factor.variable for addend in plan.addends for factor in addend.factors}
        tests = []
        for variable, factor in plan.factors.items():
            if variable not in used:  # its only level is its base
                otherwise = NULL if plan.unseen == "nan" else constant(1.0)
                tests.append(is_present(self._is_seen([variable.expression], factor.levels, otherwise)))
        if plan.unseen == "raise":
            for expression in plan.spec.expressions():
                parts = expression.arguments if expression.function in BASES else [expression]
                tests += [
                    is_present(translator.operand(part).value) for part in parts if part.decides_missing
                ]
        return tests

    def _is_seen(self, expressions: Sequence[Expression], levels: Levels, otherwise: Value = NULL) -> Value:
        """Return 1 in a row that has one of the levels, and `otherwise` in a row that has another."""
        return self._chooser(expressions, levels)([constant(1.0)] * len(levels), otherwise)

    def _failures(self) -> list[tuple[Value, Value]]:
        """Return, for each factor and absorbed grouping, the test of an unseen level and its error."""
        encoding = self.plan.encoding
        dropped = encoding.absorption.dropped if encoding.absorption else {}
        failures = []
        for variable, factor in self.plan.factors.items():
            failures.append(self._failure(variable.name, [variable.expression], [factor.levels]))
        for group in encoding.absorbed_groups:
            # A level that the fit saw and dropped gives NULL.
            seen = filter(None, [group.levels, dropped.get(term_name(group.variables))])
            failures.append(self._failure(group.name, _expressions_of(group), list(seen)))
        return failures

    def _failure(self, name: str, expressions: list[Expression], seen: list[Levels]) -> tuple[Value, Value]:
        """Return the test that a row has none of these levels, and the error that shows its columns."""
        tests = [sql("x IS NULL", x=self._is_seen(expressions, levels)) for levels in seen]
        message = [constant(f"talglm: {name} has a level that the model has not seen")]
        for column in columns_used(expressions):
            shown = sql("COALESCE(CAST(x AS TEXT), 'NULL')", x=Value(column=column))
            message += [constant(f"; {column} = "), shown]
        error = sql(self._arithmetic.dialect.failure, message=chained("||", message))
        return sealed(chained("AND", tests)), sealed(error)

    def _linear_predictor(self, number: int) -> Value:
        """Return one of the linear predictors, with its offset."""
        parts = [self._addend(addend, addend.table[number]) for addend in self.plan.addends]
        roles = self.plan.spec.roles
        if "offset" in roles:
            parts.append(finite(self.translator.number(roles["offset"])))
        if "exposure" in roles:
            exposure = finite(self.translator.number(roles["exposure"]))
            if exposure.is_constant:
                parts.append(constant(math.log(exposure.constant) if exposure.constant else -math.inf))
            else:
                parts.append(log(exposure))
        return self._arithmetic.total(parts)

    def _addend(self, addend: Addend, table: Array) -> Value:
        """Return the table's cell for the row's levels, times the row's curves and numbers."""
        axes = [self._axis_of_factor(factor) for factor in addend.factors]
        if addend.group:
            axes.insert(0, self._axis_of_group(addend.group))
        # The axis with the most levels is chosen last, when the values are constants that can be looked up.
        order = np.argsort(table.shape[: len(axes)], kind="stable").tolist()
        table = table.transpose(*order, *range(len(axes), table.ndim))
        value = self._cell([axes[number] for number in order], [*map(self._columns_of, addend.curves)], table)
        if not addend.numbers:
            return value
        numbers = [finite(self.translator.number(variable.expression)) for variable in addend.numbers]
        return finite(self._arithmetic.times(value, reduce(self._arithmetic.multiply, numbers)))

    def _cell(self, axes: list[_Axis], curves: list[Columns], table: Array) -> Value:
        """Return a table's value at the row, where the table has these axes and then one for each curve."""
        if not axes:
            return contracted(curves, table, self._arithmetic) if curves else constant(float(table))
        if curves and table.shape[len(axes) - 1] > MOST_IN_CASE:  # a lookup holds only constants
            *others, last = curves
            cells = [self._cell(axes, others, table[..., j]) for j in range(len(last.each))]
            return self._arithmetic.total([*map(self._arithmetic.times, cells, last.each)])
        axis, *others_axes = axes
        values = [self._cell(others_axes, curves, part) for part in table]
        if axis.is_random:  # zero, unless some other part of the addend is NULL
            otherwise = self._cell(others_axes, curves, np.zeros_like(table[0]))
        else:
            otherwise = NULL if axis.stand_in is None else values[axis.stand_in]
        return axis.choose(values, otherwise)

    def _axis_of_factor(self, factor: Factor) -> _Axis:
        choose = self._chooser([factor.variable.expression], factor.levels)
        return _Axis(choose, factor.base if self.plan.unseen == "base" else None, is_random=False)

    def _axis_of_group(self, group: Group) -> _Axis:
        choose = self._chooser(_expressions_of(group), group.levels)
        return _Axis(choose, 0 if self.plan.unseen == "base" else None, is_random=not group.is_absorbed)

    def _chooser(self, expressions: Sequence[Expression], levels: Levels) -> Chooser:
        key = (*expressions, id(levels))
        if key not in self._choosers:
            self._choosers[key] = self.translator.chooser(expressions, levels)
        return self._choosers[key]

    def _columns_of(self, curve: Curve) -> Columns:
        if curve.variable not in self._columns:
            arguments = [self._arithmetic.ordinary(self.translator.number(x)) for x in curve.arguments]
            self._columns[curve.variable] = Columns(curve.basis, arguments, self._arithmetic)
        return self._columns[curve.variable]


def required_columns(spec: Spec) -> set[str]:
    """Return the columns without which a row has no prediction. A `cut` of NULL is in no band."""
    cuts = [expression for expression in spec.expressions() if expression.function in ("cut", "factor")]
    return {*spec.required, *(cut.argument.column for cut in cuts if cut.argument.column)}


def _expressions_of(group: Group) -> list[Expression]:
    return [variable.expression for variable in group.variables]
