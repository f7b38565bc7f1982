"""The rating table: what each term adds to the linear predictor, for every level and along every curve."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.coding.column_runs import ColumnRun, base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.levels import label
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import check_ratios, estimates_table
from talglm.model.present.table_notes import exact_labels, model_notes, term_notes

PER_UNIT = "per unit"
_POINTS, _POINTS_CROSSED = 50, 9  # on one curve; and on each of several that interact
_GRID_DIGITS = 6  # of a curve's range, so that its points are short to write


class Axis(NamedTuple):
    """The values that one variable of a term runs through, in their own order."""

    variable: Variable
    labels: list[Any]
    levels: Array | None  # their numbers, for a factor
    columns: Array  # its numeric columns by its values
    is_curve: bool = False
    base: int = 0  # the place of the base level


class Effect(NamedTuple):
    """The effect of one term on one linear predictor."""

    name: str
    axes: list[Axis]  # in the table, the last varies fastest
    table: pd.DataFrame  # level, estimate, se, lower and upper


def _axis(encoding: Encoding, variable: Variable, n_points: int) -> Axis:
    """Return the values of a variable: its levels, one unit of it, or a grid along its curve."""
    if levels := encoding.levels_of(variable):
        numbers = np.arange(len(levels))
        columns = encoding.contrasts.get(variable, numbers[None])  # a boolean may be 0 and 1
        labels = exact_labels(variable.expression, levels.labels)
        return Axis(variable, labels, numbers, columns, base=base_of(variable, levels))
    if variable.name in encoding.booleans:
        return Axis(variable, [*map(label, (False, True))], np.arange(2), np.array([[0.0, 1.0]]))
    if not variable.is_basis:
        return Axis(variable, [PER_UNIT], None, np.ones((1, 1)))
    basis, learnt = encoding.bases[variable], variable.expression.learnt.get(variable.expression.text, {})
    if not (known := learnt.get("knots") or learnt.get("range")):  # raw powers, which learn nothing
        return Axis(variable, [f"power {n + 1}" for n in range(basis.width)], None, np.eye(basis.width))
    decimals = _GRID_DIGITS - math.ceil(math.log10(known[-1] - known[0] or 1.0))
    grid = np.linspace(known[0], known[-1], n_points).round(decimals)
    return Axis(variable, grid.tolist(), None, basis(grid), is_curve=True)


def _rows_of(runs: list[ColumnRun], axes: list[Axis], width: int) -> Any:
    """The term's columns at every combination of the axes' values."""
    places = np.indices([len(axis.labels) for axis in axes]).reshape(
        len(axes), count := math.prod(len(a.labels) for a in axes)
    )
    at, entries = {axis.variable: (axis, each) for axis, each in zip(axes, places, strict=True)}, []
    for run in runs:
        values, columns, stride = np.ones(count), np.full(count, run.start), 1
        for column in run.numeric:
            axis, own = at[column.variable]
            values = values * axis.columns[column.number or 0, own]
        for coding in run.codings:
            axis, own = at[coding.variable]
            assert axis.levels is not None
            position = coding.positions[axis.levels[own]]
            values = values * (position >= 0)
            columns = columns + stride * position
            stride *= coding.width
        rows = np.flatnonzero(values)
        entries.append((values[rows], rows, columns[rows]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (count, width))


def _level(labels: tuple[Any, ...]) -> Any:
    """A point of a curve stays a number."""
    parts = [label for label in labels if label != PER_UNIT]
    if len(labels) == 1:
        return labels[0]
    joined = ":".join(f"{part:.15g}" if isinstance(part, float) else part for part in parts)
    return f"{joined} {PER_UNIT}".lstrip() if len(parts) < len(labels) else joined


def _terms(encoding: Encoding) -> Iterator[tuple[Term, list[Axis], Any]]:
    for term, runs in itertools.groupby(encoding.runs, lambda run: run.term):
        variables = [each for variable in term for each in (variable.by, variable) if each]
        n_points = _POINTS if sum(variable.is_basis for variable in variables) == 1 else _POINTS_CROSSED
        axes = sorted((_axis(encoding, v, n_points) for v in variables), key=lambda axis: axis.is_curve)
        # A boolean that multiplies an i() has no columns for False.
        flags = [v.by for v in term if v.codes_itself and v.by and v.by.name in encoding.booleans]
        axes = [
            Axis(axis.variable, [label(True)], np.array([1]), np.ones((1, 1)))
            if axis.variable in flags
            else axis
            for axis in axes
        ]
        yield term, axes, _rows_of([*runs], axes, len(encoding.names))


def effects_of(record: Record, level: float, *, exponentiate: bool) -> list[Effect]:
    family, layout, found = record.family, record.coordinates.layout, []
    if not isinstance(exponentiate, bool | np.bool_):
        raise SpecError("exponentiate must be True or False. The effects come from the model, without data.")
    if exponentiate:
        check_ratios(family)
    unit, terms = scipy.sparse.eye_array(layout.n_fixed, format="csr"), [*_terms(record.encoding)]
    parts: list[tuple[str, list[Axis], list[Any], Any]] = []
    if family.n_parameters:
        parts.append(
            ("Threshold", [], record.coordinates.names[: family.n_parameters], unit[: family.n_parameters])
        )
    prefixes = [f"{name}~" for name in getattr(family, "classes", ())[1:] if family.has_intercept] or [""]
    for predictor, prefix in enumerate(prefixes):
        own = unit[layout.span(family.n_parameters + predictor)]
        for term, axes, rows in terms:
            labels = [*map(_level, itertools.product(*(axis.labels for axis in axes)))]
            parts.append((prefix + term_name(term), axes, labels, rows @ own))
    for name, axes, labels, contrasts in parts:
        table = _estimates(record, contrasts, level)
        ends = ["estimate", "lower", "upper"]
        with np.errstate(over="ignore"):
            table[ends] = np.exp(table[ends]) if exponentiate else table[ends]
        found.append(Effect(name, axes, table.assign(level=pd.Series(labels, dtype=object))))
    return found


def _estimates(record: Record, contrasts: Any, level: float) -> pd.DataFrame:
    """A base is exactly zero. A row that rests only on aliased coefficients is NaN, as those are."""
    is_aliased, used = np.isnan(record.coefficients), abs(contrasts)
    estimates = contrasts @ np.nan_to_num(record.coefficients)
    estimates[(used @ is_aliased > 0) & (used @ ~is_aliased == 0)] = np.nan
    table = estimates_table(record, estimates, contrasts @ record.coordinates.to_user, level)
    table.loc[used.sum(axis=1) == 0, ["se", "lower", "upper"]] = 0.0
    table.loc[used @ record.separated > 0, ["se", "lower", "upper"]] = np.inf, -np.inf, np.inf
    return table


def _bases_first(effect: Effect) -> pd.DataFrame:
    """Return the effect's table with the base level of each factor before its other levels."""
    if not effect.axes:
        return effect.table
    sizes = [len(axis.labels) for axis in effect.axes]
    orders = [
        np.append(axis.base, np.delete(np.arange(size), axis.base))
        for axis, size in zip(effect.axes, sizes, strict=True)
    ]
    return effect.table.iloc[np.ravel_multi_index(np.ix_(*orders), sizes).ravel()]


def rating_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    """Return the rows of all the terms. If the prediction needs more than they hold, a `note` says what."""
    columns = ["term", "level", "estimate", "lower", "upper"]
    effects = effects_of(record, level, exponentiate=exponentiate)
    if not effects:
        return pd.DataFrame(columns=columns)
    parts = [_bases_first(each).assign(term=each.name)[columns] for each in effects]
    table = pd.concat(parts, ignore_index=True)

    notes = [term_notes([axis.variable for axis in each.axes]) for each in effects]
    notes[0] += model_notes(record)
    if any(notes):
        first_rows = np.cumsum([0, *map(len, parts[:-1])])
        table["note"] = ""
        table.loc[first_rows, "note"] = ["; ".join(each) for each in notes]
    return table
