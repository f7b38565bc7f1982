"""Runs the plan of a prediction on a single record, in plain Python, in a few microseconds for each term.

It knows only the records that need no word: any that deserves an error or a warning is *unusual*, and is
left to the way that frames take. So both ways say the same.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.data.surveys.seen_values import group_label, group_numbers
from talglm.formula.coding.bases import Spline
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.levels import UNSEEN
from talglm.formula.expressions.one_row import Reader, Row, UnusualError, as_batch, number, reader_of
from talglm.inference.record import Record
from talglm.model.predict.intervals import LINKS_WITH_AN_EDGE
from talglm.model.predict.plan import Addend, Curve, Factor, Plan
from talglm.optimize.checks.rank import UNMOVED

_LARGEST_INTEGER = 2**63 - 1  # that Arrow takes
_PLAIN_KINDS = frozenset({str, bool, type(None), date, datetime})
_ABSENT = object()  # stands for a key that a record lacks, and is not plain
_SURELY_UNMOVED = UNMOVED / 100  # along a mix of null directions, in which their moves may partly cancel


class _NoPredictionError(Exception):
    """The record's prediction is NaN, for a reason that the user expects."""


class _Cell(NamedTuple):
    """An addend of one linear predictor, with the places of its levels, curves and numbers in the inputs."""

    table: Array
    levels: tuple[int, ...]
    curves: tuple[int, ...]
    numbers: tuple[int, ...]


@dataclass(frozen=True)
class RecordPredictor:
    """A plan that is ready for single records. Nothing in it changes, so any number of threads may use it."""

    plan: Plan
    inputs: Sequence[Reader]  # each gives a level's number, a basis's columns or a number
    offset: Reader
    predictors: Sequence[Sequence[_Cell]]  # the addends of each linear predictor
    null_moves: Sequence[Sequence[_Cell]]  # the same for a change that moves no row of the fit, if any does

    @classmethod
    def of(cls, record: Record, kind: str, unseen: str, narrow: Collection[str]) -> "RecordPredictor":
        """Return a model's predictor, with the options of `Model.predict`. `narrow` columns are float32."""
        plan = Plan.of(record, kind, unseen)
        inputs = _Inputs(plan, narrow)
        for factor in plan.factors.values():  # even one without an addend may have an unseen level
            inputs.of_factor(factor)
        predictors = inputs.cells_of(plan.addends)
        null_moves = inputs.cells_of(_null_addends(record, plan)) if record.null_directions else []
        return cls(plan, inputs.readers, inputs.offset_reader(), predictors, null_moves)

    @np.errstate(all="ignore")
    def __call__(self, record: Mapping[str, Any], shift: float) -> list[float]:
        """Return the record's value for each of the plan's outputs, with `shift` added to its offset."""
        spec = self.plan.spec
        row = {name: _plain(record.get(name, _ABSENT)) for name in spec.columns}
        try:
            if None in map(row.get, spec.required):
                raise _NoPredictionError
            values = [read(row) for read in self.inputs]
            offset = shift + self.offset(row)
        except _NoPredictionError:
            return [math.nan] * len(self.plan.outputs)
        if not all(abs(_total(cells, values)) <= _SURELY_UNMOVED for cells in self.null_moves):
            raise UnusualError
        eta = [offset + _total(cells, values) for cells in self.predictors]
        if self.plan.on_link_scale:
            return eta
        mean = self.plan.mean(np.array(eta)[:, None])[:, 0]
        if self.plan.family.link in LINKS_WITH_AN_EDGE:
            is_possible = math.isfinite(mean[0]) and self.plan.family.accepts(mean).all()
            if not is_possible:
                raise UnusualError
        return list(mean.tolist())


def _plain(value: Any) -> Any:
    """Return a record's value as a `Row` holds it."""
    kind = type(value)
    if kind is float and not math.isinf(value):
        return None if math.isnan(value) else value
    if kind in _PLAIN_KINDS or (kind is int and abs(value) <= _LARGEST_INTEGER):
        return value
    if isinstance(value, np.integer | np.bool_ | np.float64 | np.str_):
        return _plain(value.item())
    if kind is pd.Timestamp and not value.nanosecond:
        return value.to_pydatetime()
    raise UnusualError


def _total(cells: Sequence[_Cell], values: Sequence[Any]) -> float:
    """Return the sum of some addends, given the values of the inputs."""
    total = 0.0
    for table, levels, curves, numbers in cells:
        part: Any = table
        for place in levels:
            part = part[values[place]]
        for place in reversed(curves):
            part = part.dot(values[place])
        part = float(part)
        for place in numbers:
            part *= values[place]
        total += part
    return total


class _Inputs:
    """Gathers what the addends read from a row, each thing once, and gives each its place."""

    def __init__(self, plan: Plan, narrow: Collection[str]) -> None:
        self._plan = plan
        self._narrow = narrow
        self._places: dict[Hashable, int] = {}
        self.readers: list[Reader] = []

    def cells_of(self, addends: Sequence[Addend]) -> list[list[_Cell]]:
        """Return the addends of each linear predictor."""
        cells: list[list[_Cell]] = [[] for _ in range(self._plan.family.n_predictors)]
        for addend in addends:
            table = addend.table
            levels = tuple(map(self.of_factor, addend.factors))
            if addend.group:
                levels = (self._of_group(addend.group), *levels)
                table = np.insert(table, table.shape[1], 0.0, axis=1)  # UNSEEN indexes this last level
            curves = tuple(map(self._of_curve, addend.curves))
            numbers = tuple(self._of_number(variable.expression) for variable in addend.numbers)
            for of_predictor, part in zip(cells, table, strict=True):
                of_predictor.append(_Cell(np.asarray(part), levels, curves, numbers))
        return cells

    def offset_reader(self) -> Reader:
        """Return the function that gives a row's offset + log(exposure)."""
        roles = self._plan.spec.roles
        offset = self._present(roles.get("offset", Expression("0")))
        exposure = self._present(roles.get("exposure", Expression("1")))
        return lambda row: number(offset(row)) + log_of_exposure(number(exposure(row)))

    def _place(self, key: Hashable, make_reader: Callable[[], Reader]) -> int:
        """Return the place of an input, which is added if it is new."""
        if key not in self._places:
            self._places[key] = len(self.readers)
            self.readers.append(make_reader())
        return self._places[key]

    def _present(self, expression: Expression) -> Reader:
        """Return the function that gives an expression's value, or else ends the record's prediction."""
        read = reader_of(expression, self._narrow)
        if expression.column in self._plan.spec.required:  # which is known to be present by now
            return read

        def present(row: Row) -> Any:
            value = read(row)
            if value is not None:
                return value
            # A value in no band is said, unless the user has asked for NaN or the row lacks a value anyway.
            is_expected = self._plan.unseen == "nan" or None in row.values()
            raise _NoPredictionError if is_expected and expression.decides_missing else UnusualError

        return present

    def _of_number(self, expression: Expression) -> int:
        """Return the place of an expression's value, as a float."""
        read = self._present(expression)
        return self._place(("number", expression), lambda: lambda row: number(read(row)))

    def _of_curve(self, curve: Curve) -> int:
        """Return the place of a basis's columns."""
        basis = curve.basis
        arguments = [*map(self._present, curve.arguments)]
        low, high = -math.inf, math.inf
        if curve.variable.expression.function == "bs" and isinstance(basis, Spline):  # it warns beyond these
            low, high = basis.breaks[[0, -1]].tolist()

        def columns(row: Row) -> Array:
            point = [number(read(row)) for read in arguments]
            if not low <= point[0] <= high:
                raise UnusualError
            return basis.at(*point)

        return self._place(("curve", curve.variable), lambda: columns)

    def of_factor(self, factor: Factor) -> int:
        """Return the place of a factor's level number."""
        read = self._present(factor.variable.expression)

        def level(row: Row) -> int:
            found = factor.levels.number_of(read(row))
            return self._stand_in(factor.base) if found == UNSEEN else found

        return self._place(("factor", factor.variable), lambda: level)

    def _of_group(self, group: Group) -> int:
        """Return the place of a grouping's level number, which is UNSEEN for a new random level."""
        expressions = [variable.expression for variable in group.variables]
        readers = [*map(self._present, expressions)]
        columns = columns_used(expressions)

        def level(row: Row) -> int:
            values = [read(row) for read in readers]
            label = group_label(values)
            if label is None:
                batch = as_batch(row, columns, self._narrow)
                found = int(group_numbers(group.variables, batch, group.levels)[0])
            else:
                found = group.levels.number_of(label)
            if found == UNSEEN and len(values) > 1 and float in map(type, values):
                raise UnusualError  # the label of an a:b does not show a number where text is due
            return self._stand_in(0) if found == UNSEEN and group.is_absorbed else found

        return self._place(("group", group.name, group.is_absorbed), lambda: level)

    def _stand_in(self, base: int) -> int:
        """Return the base in place of an unseen level if the user wants that, or else end the prediction."""
        if self._plan.unseen == "base":
            return base
        raise _NoPredictionError if self._plan.unseen == "nan" else UnusualError


def log_of_exposure(exposure: float) -> float:
    """Return what an exposure adds to the linear predictor. No exposure means no events."""
    if exposure < 0:
        raise UnusualError
    return math.log(exposure) if exposure else -math.inf


def _null_addends(record: Record, plan: Plan) -> list[Addend]:
    """Return the addends that say how far a row moves along a mix of the model's null directions.

    The fit determines a row's prediction if none of them moves it. With irrational shares, a mix moves nearly
    any row that one of them does, so one sum serves for all.
    """
    coordinates = record.coordinates
    mix = np.zeros(coordinates.layout.size)
    for count, direction in enumerate(record.null_directions, 1):
        mix[: len(direction)] += (2 + math.sin(count)) * direction
    coefficients = coordinates.to_user @ mix[: coordinates.layout.n_fixed]
    moved = replace(plan, coefficients=coefficients, effects=tuple(coordinates.effects_to_user(mix)))
    # An ordinal model's thresholds may all move with its predictor, which changes no probability.
    of_thresholds = moved.ancillary.sum() / max(len(moved.ancillary), 1)
    constant = Addend((), None, (), (), (), np.full(plan.family.n_predictors, -of_thresholds))
    return [constant, *(addend for addend in moved.addends if addend.table.any())]
