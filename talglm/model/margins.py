"""Average marginal effects: how the mean prediction changes when one thing changes in every row.

A column is changed in all the terms that use it. Each change is made on the rows and encoded again, so
interactions and splines need no rule of their own. The gradients give standard errors by the delta method.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm._types import Array
from talglm.data.encoder import Encoder
from talglm.data.types import empty_batch, is_number, value_type
from talglm.errors import DataError, DataWarning, SpecError, listing, warn
from talglm.formula.encoding import base_of
from talglm.formula.evaluation import evaluate
from talglm.formula.expression import Expression
from talglm.formula.levels import Levels
from talglm.formula.parsing import quote
from talglm.formula.signatures import DATE_PARTS
from talglm.formula.values import DAY, as_numbers, decoded, is_time
from talglm.formula.variables import Variable
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.rows import Choice, Fitted, Rows, open_rows
from talglm.model.tables import estimates_table
from talglm.optimize.checks.rank import UNMOVED

_STEPWISE = {"floor", "ceiling", "round", "trunc", "sign", "cut", "hash", *DATE_PARTS}
_STEP = 1e-6  # of a value, or of its column's spread
_CHANNEL_STEP = 1e-4
_MICROSECONDS = 10**6  # the step of a time, whose unit is a day
_JUMP = 10  # a difference on one side that is so many times the other's has crossed a jump


@dataclass(frozen=True)
class _Change:
    name: str
    column: str
    levels: Levels | None = None  # or else it is a derivative
    base: int = 0
    is_boolean: bool = False

    @property
    def labels(self) -> list[str]:
        if not self.levels or self.is_boolean:
            return [self.name]
        return [
            f"{self.name}[T.{text}]" for number, text in enumerate(self.levels.labels) if number != self.base
        ]


def marginal_effects(record: Record, choice: Choice, level: float) -> pd.DataFrame:
    with open_rows(record, choice, needs_response=False) as rows:
        return _marginal_effects(rows, level)


def _marginal_effects(rows: Rows, level: float) -> pd.DataFrame:
    record = rows.record
    encoder, own = _with_own_columns(rows.encoder)
    if not (changes := _changes(encoder, own)):
        raise SpecError("The model has no predictor to change.")
    sums = rows.reduce([_Margins(encoder, own, changes)], "marginal effects")
    classes = [f"{name}~" for name in getattr(record.family, "classes", ())] or [""]
    table = np.concatenate([sums[change.name] for change in changes]).swapaxes(0, 1) / sums["weight"]
    names = [prefix + label for prefix in classes for change in changes for label in change.labels]
    estimates, gradients = np.split(table.reshape(len(names), -1), [1], axis=1)
    estimates = np.where(_are_open(record, gradients), np.nan, estimates[:, 0])
    if undefined := [*compress(names, np.isnan(estimates))]:
        warn(
            f"The marginal effect of {listing(undefined)} is NaN. Some row has no derivative, or it rests on "
            "an aliased column: fit the model without those.",
            DataWarning,
        )
    in_offset = {
        c for role in ("offset", "exposure") if role in rows.spec.roles for c in rows.spec.roles[role].columns
    }
    if both := [change.name for change in changes if change.column in in_offset]:
        warn(f"The marginal effect of {listing(both)} holds the offset and the exposure fixed.", DataWarning)
    return estimates_table(record, estimates, _usable(record, gradients), level).set_axis(names)


def _are_open(record: Record, gradients: Array) -> Array:
    """Whether the fit leaves an effect undetermined, as that of a column whose copy is held fixed."""
    is_aliased = np.isnan(record.coefficients)
    sizes = np.abs(gradients).max(axis=1, initial=0.0)
    directions = [each[: len(is_aliased)] for each in record.null_directions]
    moves = gradients @ np.transpose(directions) if directions else gradients[:, is_aliased]
    return np.asarray(np.abs(moves).max(axis=1, initial=0.0) > UNMOVED * sizes)


def _usable(record: Record, gradients: Array) -> Array:
    """Under any link but the identity they would also need the absorbed effects' covariance."""
    return (
        gradients * np.nan if record.encoding.absorption and record.family.link != "identity" else gradients
    )


def _with_own_columns(encoder: Encoder) -> tuple[Encoder, dict[str, Expression]]:
    """A variable that moves in steps, such as a band, has no derivative, so it is changed as a column."""
    empty, own = empty_batch(encoder.types), dict[str, Expression]()

    factors = {
        v.expression.column for v in encoder.encoding.spec.formula.predictors if encoder.encoding.levels_of(v)
    }

    def changed(variable: Variable) -> Variable:
        expression, kind = variable.expression, evaluate(variable.expression, empty).type
        is_smooth = is_number(kind) and not (
            pa.types.is_boolean(kind) or encoder.encoding.levels_of(variable)
        )
        has_steps = any(call.name in _STEPWISE for _, call in expression.calls) or any(
            isinstance(n, ast.FloorDiv) for n in ast.walk(expression.tree)
        )
        if (
            variable in encoder.encoding.spec.formula.predictors
            and not expression.column
            and not factors.issuperset(expression.columns)  # I(g == "b") follows the factor g
            and (has_steps or not is_smooth)
        ):
            name = expression.text if variable.is_basis else variable.text
            own[name] = expression
            variable = replace(
                variable,
                expression=_of_column(expression, name) if variable.is_basis else Expression(quote(name)),
            )
        return replace(variable, by=variable.by and changed(variable.by))

    spec = replace(encoder.encoding.spec, formula=encoder.encoding.spec.formula.mapped(changed))
    types = {**encoder.types, **{name: evaluate(expression, empty).type for name, expression in own.items()}}
    return replace(encoder, encoding=replace(encoder.encoding, spec=spec), types=types), own


def _of_column(basis: Expression, name: str) -> Expression:
    """The same basis, of that column."""
    assert basis.call
    text = basis.text.replace(basis.part(basis.call.operands[0]).text, quote(name), 1)
    return Expression(text, learnt={text: basis.learnt.get(basis.text, {})})


def _changes(encoder: Encoder, own: dict[str, Expression]) -> list[_Change]:
    changes: dict[str, _Change] = {}
    for variable in encoder.encoding.spec.formula.predictors:
        for column in variable.expression.columns:
            kind, levels = encoder.types[column], encoder.encoding.factors.get(variable.name)
            if levels and variable.expression.column:
                changes[column] = _Change(variable.name, column, levels, base_of(variable, levels))
            elif pa.types.is_boolean(kind):
                changes.setdefault(
                    column, _Change(column, column, Levels(pa.array([False, True])), is_boolean=True)
                )
            elif is_number(value_type(kind)) or is_time(kind):
                call = own[column].call if column in own and variable.is_basis else None
                name = own[column].part(call.operands[0]).text if call else column
                changes.setdefault(column, _Change(name, column))
    return list(changes.values())


@dataclass(frozen=True)
class _Margins:
    encoder: Encoder
    own: dict[str, Expression]
    changes: Sequence[_Change]

    def __call__(self, rows: Fitted, sums: Sums) -> None:
        batch, weights = rows.batch, rows.x.block.weights
        for name, expression in self.own.items():
            batch = batch.append_column(name, evaluate(expression, rows.batch))
        here = _Scenario(self.encoder, replace(rows, batch=batch))
        sums.add("weight", weights.sum())
        for change in self.changes:
            found = (
                _differences(here, change, self.own) if change.levels else [_derivative(here, change.column)]
            )
            sums.add(change.name, np.array([*found]))


@dataclass(frozen=True)
class _Scenario:
    encoder: Encoder
    rows: Fitted

    def with_column(
        self, column: str, values: pa.Array, own: dict[str, Expression] | None = None
    ) -> "_Scenario":
        """Those of `own` that use the column follow it."""
        batch = self.rows.batch.set_column(self.rows.batch.schema.get_field_index(column), column, values)
        for name, expression in (own or {}).items():
            if column in expression.columns:
                batch = batch.set_column(
                    batch.schema.get_field_index(name), name, evaluate(expression, batch)
                )
        block = self.encoder.with_predictors(self.rows.x.block, batch)
        return _Scenario(
            self.encoder, replace(self.rows, batch=batch, x=self.rows.layout.scaling.design(block))
        )

    @cached_property
    def _slopes(self) -> Array:
        """Of the means: classes by channels by rows."""
        family, eta, ancillary = self.rows.layout.family, self.rows.eta, self.rows.ancillary
        if not family.has_classes:
            return family.link_function.slopes(eta, self.rows.mean)[0][None]

        def moved(step: Array) -> Array:
            return family.mean(eta + step[len(ancillary) :, None], ancillary + step[: len(ancillary)])

        steps = _CHANNEL_STEP * np.eye(len(ancillary) + len(eta))
        return np.stack([(moved(step) - moved(-step)) / (2 * _CHANNEL_STEP) for step in steps], axis=1)

    def total(self, shares: Array | float) -> Array:
        """For each class, the weighted sum of these shares of the means, and then its gradient."""
        rows = self.rows
        gradients = [rows.layout.pull_back(rows.x, [*(each * shares)], {}) for each in self._slopes]
        return np.column_stack([(rows.mean * shares) @ rows.x.block.weights, gradients])


def _differences(here: _Scenario, change: _Change, own: dict[str, Expression]) -> Iterator[Array]:
    assert change.levels
    values, first = change.levels.values, np.zeros(here.rows.batch.num_rows, np.int32)

    def total(level: int) -> Array:
        column = pa.DictionaryArray.from_arrays(first, values[level : level + 1])
        return here.with_column(change.column, decoded(column), own).total(1.0)

    base = total(change.base)
    return (total(level) - base for level in range(len(values)) if level != change.base)


def _derivative(here: _Scenario, column: str) -> Array:
    """By central differences. A row that sits on a jump, as in ifelse(x > 2, ...), takes its other side."""
    for step, moved in _steps(decoded(here.rows.batch[column])):
        try:
            above, below = (here.with_column(column, each) for each in moved)
        except DataError:  # outside the domain of a log or a root
            continue
        rise, fall = (np.abs(each.rows.eta - here.rows.eta).max(axis=0) for each in (above, below))
        ahead = np.where(rise > _JUMP * fall, 0.0, np.where(fall > _JUMP * rise, 1.0, 0.5))
        return (
            above.total(ahead / step) + here.total((1 - 2 * ahead) / step) - below.total((1 - ahead) / step)
        )
    return here.total(np.nan)


def _steps(values: pa.Array) -> Iterator[tuple[Array | float, list[pa.Array]]]:
    if is_time(values.type):
        times = values.cast(kind := pa.timestamp("us", getattr(values.type, "tz", None)), safe=False)
        ticks = times.cast(pa.int64()).to_numpy()
        yield _MICROSECONDS / DAY, [pa.array(ticks + sign * _MICROSECONDS, kind) for sign in (1, -1)]
        return
    x = as_numbers(values)
    size = np.nan_to_num(np.abs(x))
    for step in (_STEP * np.maximum(size, np.nanstd(x) or size.max() or 1.0), _STEP * size):
        if step.all():
            yield step, [pa.array(x + sign * step, from_pandas=True) for sign in (1, -1)]
