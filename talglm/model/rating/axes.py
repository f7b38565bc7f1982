"""The cells into which a table divides the values of one key: levels, bands, or the pairs of a grouping.

Each cell has a value that stands for it, at which the model is evaluated. A last cell may be for missing
values. Cells where the model has no value are struck out later, so an axis need not know which they are.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.surveys.seen_values import group_numbers
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.bands import OTHER
from talglm.formula.expressions.comparison import as_stored
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN, Levels, label
from talglm.formula.expressions.values import as_numbers, decoded, is_text
from talglm.model.diagnose.marginal_effects.trees import with_part_as_column
from talglm.model.rating.lookups import Along, Among, Combination, Edge, Lookup, Named, Steps, Truth

_Kind = TypeVar("_Kind", bound=Lookup)
_EDGE_DIGITS = 1  # that a curve's edge keeps beyond the first digit of its bands' width


class Points(dict[Expression, pa.Array]):
    """Some points of a table, as the value of each key at each of them."""

    def __init__(self, values: dict[Expression, pa.Array], count: int) -> None:
        super().__init__(values)
        self.count = count

    def value_of(self, expression: Expression) -> pa.Array:
        """Return the value at each point of an expression that the keys decide."""
        columns = {"": pa.nulls(self.count)}  # gives the batch its length if there is no key
        # One key may be part of another, which must then be replaced first.
        for key in sorted(self, key=lambda key: -len(key.text)):
            name = key.column or f"({key.text})"
            columns[name] = self[key]
            if not key.column:
                expression = with_part_as_column(expression, key, name)
        return evaluate(expression, pa.RecordBatch.from_pydict(columns))


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """The cells of one key."""

    key: Expression
    has_missing: bool

    @property
    @abstractmethod
    def _values(self) -> pa.Array:
        """The value that stands for each cell but that of missing values."""

    @abstractmethod
    def _cells_of(self, values: pa.Array) -> Array:
        """Return the cell of each value, none of which is missing, or UNSEEN if it has none."""

    @abstractmethod
    def _conditions(self) -> dict[str, Any]:
        """Return the table's columns that say which values each cell is for, but that of missing values."""

    @cached_property
    def values(self) -> pa.Array:
        """The value that stands for each cell."""
        return self._with_missing(self._values)

    def _with_missing(self, values: pa.Array) -> pa.Array:
        return pa.concat_arrays([values, pa.nulls(int(self.has_missing), values.type)])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def usual(self) -> int:
        """The cell that is the base, unless the formula has a base level for the key."""
        return 0

    @property
    def other(self) -> int | None:
        """The cell for all the values that no other cell names, if there is one."""
        return None

    def cells_in(self, batch: pa.RecordBatch) -> Array:
        """Return the cell of each row, or UNSEEN."""
        return self.cells_of(evaluate(self.key, batch))

    def cells_of(self, values: pa.Array) -> Array:
        """Return the cell of each value of the key, or UNSEEN."""
        is_missing = np.asarray(values.is_null(nan_is_null=True))
        if not is_missing.any():
            return self._cells_of(values)
        cells = np.full(len(values), len(self) - 1 if self.has_missing else UNSEEN)
        cells[~is_missing] = self._cells_of(values.filter(~is_missing))
        return cells

    def conditions(self) -> list[pd.DataFrame]:
        """Return, for each thing that an engine looks up, a row for each cell that says what it matches."""
        table = pd.DataFrame(self._conditions())
        if self.has_missing:
            table = pd.concat([table, pd.DataFrame({"match": ["missing"]})], ignore_index=True)
        return [table.assign(column=str(self.key))]


@dataclass(frozen=True, eq=False)
class LevelAxis(Axis):
    """A cell for each of some values, and perhaps one for all the others."""

    levels: Levels
    has_other: bool = False
    middle: float | None = None  # of a number, whose nearest level is then the base

    @cached_property
    def _values(self) -> pa.Array:
        """The levels, and for the others any value that is none of them."""
        values = self.levels.values
        if pa.types.is_floating(values.type) and self.levels.short_labels != self.levels.labels:
            values = values.cast(pa.float32())  # as the column is, so that its 0.3 equals 0.3
        if not self.has_other:
            return values
        return pa.concat_arrays([values, pa.array([_unlike(values)], values.type)])

    @property
    def usual(self) -> int:
        """The level that is nearest to the `middle`, or else the first."""
        if self.middle is None:
            return 0
        return int(np.abs(as_numbers(self.levels.values) - self.middle).argmin())

    @property
    def other(self) -> int | None:
        """The cell after the levels, if the axis has it."""
        return len(self.levels) if self.has_other else None

    def _cells_of(self, values: pa.Array) -> Array:
        cells = np.full(len(values), UNSEEN)
        if len(self.levels):
            cells = self._levels_like(values.type).numbers(values)
        return self._or_other(cells)

    def _or_other(self, cells: Array) -> Array:
        """Return the cells with that of the others, if the axis has it, in place of UNSEEN."""
        return cells if self.other is None else np.where(cells == UNSEEN, self.other, cells)

    def _levels_like(self, kind: pa.DataType) -> Levels:
        """Return the levels as a column of this type holds them. A formula's constants have no type."""
        if is_text(kind) and not is_text(self.levels.values.type):
            return Levels(pa.array(self.levels.labels))
        if kind == pa.float32() and pa.types.is_floating(self.levels.values.type):
            return Levels.of([as_stored(value, kind) for value in self.levels.values.to_pylist()])
        return self.levels

    def _conditions(self) -> dict[str, Any]:
        labels = self.levels.short_labels
        others = [_name_for_others(labels)] if self.has_other else []
        return {"match": ["level"] * len(labels) + ["other"] * len(others), "level": [*labels, *others]}


def _unlike(values: pa.Array) -> Any:
    """Return a value of the same type that is none of these."""
    taken = set(values.to_pylist())
    if is_text(values.type):
        return "?" + max(taken, key=len, default="")
    return next(number for number in range(len(taken) + 1) if number not in taken)


def _name_for_others(labels: Sequence[str]) -> str:
    """Return "other", in brackets if that is one of the labels."""
    taken = set(labels)
    name = OTHER
    while name in taken:
        name = f"({name})"
    return name


@dataclass(frozen=True, eq=False)
class BandAxis(Axis):
    """A cell for each band of a number. The outer two have no end."""

    edges: tuple[Edge, ...]  # finite, and in order
    names: Expression | None = None  # gives each band's label
    span: tuple[float, float] | None = None  # over which a curve runs through the bands
    middle: float | None = None  # whose band is the base

    @cached_property
    def _bounds(self) -> Array:
        """Each band has the values above one bound, up to the next."""
        return np.array([-np.inf, *(edge.bound for edge in self.edges), np.inf])

    @property
    def _values(self) -> pa.Array:
        return pa.array(self._within(0.5))

    def across(self, share: float) -> pa.Array:
        """Return, for each cell, the value that is this share of the way through its part of the span."""
        return self._with_missing(pa.array(self._within(share)))

    def _within(self, share: float) -> Array:
        """Return a value in each band. Without a span, it is the one nearest to zero."""
        least, greatest = np.nextafter(self._bounds[:-1], np.inf), self._bounds[1:]
        low, high = (np.clip(end, least, greatest) for end in self.span or (0.0, 0.0))
        return np.asarray(np.clip(low + share * (high - low), least, greatest))

    def reaching(self, least: float, greatest: float) -> "BandAxis":
        """Return the axis whose span takes in these values too."""
        assert self.span
        return replace(self, span=(min(self.span[0], least), max(self.span[1], greatest)))

    @property
    def usual(self) -> int:
        """The band of the `middle`, or else the first."""
        return 0 if self.middle is None else int(self._cells_of(pa.array([self.middle]))[0])

    def _cells_of(self, values: pa.Array) -> Array:
        """Return each value's band."""
        values = decoded(values)
        edges = self.edges
        if values.type == pa.float32():  # as in a comparison, 0.3 is then the column's own 0.3
            edges = tuple(edge._replace(limit=as_stored(edge.limit, values.type)) for edge in edges)
        return np.searchsorted(sorted(edge.bound for edge in edges), as_numbers(values))

    def _conditions(self) -> dict[str, Any]:
        """Return each band's limits, and its label: the user's own, or else the interval."""
        if self.names:
            names = Points({self.key: self._values}, len(self._values)).value_of(self.names)
            labels = [label(name) for name in names.to_pylist()]
        else:
            ends = [Edge(-np.inf), *self.edges, Edge(np.inf, goes_up=True)]
            labels = [_interval(low, high) for low, high in pairwise(ends)]
        return {"match": "band", "level": labels, "above": self._bounds[:-1], "up_to": self._bounds[1:]}


def _interval(low: Edge, high: Edge) -> str:
    """Return a band's label as R writes it, but with all the digits of its limits."""
    ends = (repr(edge.limit + 0.0).removesuffix(".0").replace("inf", "Inf") for edge in (low, high))
    return ("[" if low.goes_up else "(") + ",".join(ends) + (")" if high.goes_up else "]")


@dataclass(frozen=True, eq=False)
class CombinationAxis(LevelAxis):
    """A cell for each level of a grouping such as `a:b`. An engine looks up each of its variables."""

    group: Group | None = None

    def cells_in(self, batch: pa.RecordBatch) -> Array:
        """Return the cell of each row, or UNSEEN."""
        assert self.group
        cells = group_numbers(self.group.variables, batch, self.levels)
        return self._or_other(cells)

    def conditions(self) -> list[pd.DataFrame]:
        """Return a table for each of the grouping's variables."""
        assert self.group
        n_variables = len(self.group.variables)
        # The labels are joined by colons, and have a backslash before any colon or backslash of their own.
        pattern = ":".join(rf"(?P<part{number}>(?:[^:\\]|\\.)*)" for number in range(n_variables))
        parts = pc.extract_regex(self.levels.values, f"^{pattern}$").flatten()
        tables = []
        for variable, escaped in zip(self.group.variables, parts, strict=True):
            labels = pc.replace_substring_regex(escaped, r"\\(.)", r"\1")
            if set(labels.unique().to_pylist()) <= {"true", "false"}:  # Arrow's spelling of a boolean
                labels = pc.utf8_capitalize(labels)
            tables += LevelAxis(variable.expression, False, Levels(labels), self.has_other).conditions()
        return tables


def axis_of(lookups: Sequence[Lookup], n_bands: int, *, has_missing: bool) -> Axis:
    """Return the coarsest axis that serves all these lookups of one key. A curve gets about `n_bands`."""
    key = lookups[0].key
    if isinstance(lookups[0], Combination):
        group = lookups[0].group
        return CombinationAxis(key, False, group.levels, not group.is_absorbed, group=group)

    curves = _of_kind(lookups, Along)
    middle = float(np.median(curves[0].knots)) if curves else None
    closed = _of_kind(lookups, Among)
    if closed:
        return LevelAxis(key, has_missing, closed[0].levels, middle=middle)

    named = list(dict.fromkeys(value for lookup in _of_kind(lookups, Named) for value in lookup.values))
    steps = _of_kind(lookups, Steps)
    if _of_kind(lookups, Truth):
        if not (steps or curves) and all(isinstance(value, bool) for value in named):
            return LevelAxis(key, has_missing, Levels.of([False, True]))
        named = list(dict.fromkeys([*named, 0]))  # any other number is true
    if not (steps or curves):
        return _named_axis(key, named, has_missing)

    edges = {edge for lookup in steps for edge in lookup.edges}
    edges |= {Edge(float(value), goes_up) for value in named for goes_up in (False, True)}
    names = next((lookup.names for lookup in steps if set(lookup.edges) == edges and not curves), None)
    span = None
    if curves:
        knots = np.unique(np.concatenate([curve.knots for curve in curves]))
        span = float(knots[0]), float(knots[-1])
        edges |= set(_edges_along(knots, n_bands))
    finite = sorted((edge for edge in edges if math.isfinite(edge.limit)), key=lambda edge: edge.bound)
    return BandAxis(key, has_missing, tuple(finite), names, span, middle)


def _of_kind(lookups: Sequence[Lookup], kind: type[_Kind]) -> list[_Kind]:
    return [lookup for lookup in lookups if isinstance(lookup, kind)]


def _named_axis(key: Expression, named: list[Any], has_missing: bool) -> LevelAxis:
    """Return the axis of some values and all the others. Booleans have no others."""
    if not named:
        return LevelAxis(key, has_missing, Levels(pa.array([], pa.string())), has_other=True)
    if all(isinstance(value, bool) for value in named):
        return LevelAxis(key, has_missing, Levels.of([False, True]))
    if any(isinstance(value, str) for value in named):
        named = list(dict.fromkeys(map(label, named)))
    return LevelAxis(key, has_missing, Levels.of(named), has_other=True)


def _edges_along(knots: Array, n_bands: int) -> list[Edge]:
    """Return short numbers that divide a curve into bands, as many between any two knots.

    Knots are close where the rows are, and where the curve can bend.
    """
    places = np.interp(np.linspace(0, len(knots) - 1, n_bands + 1), np.arange(len(knots)), knots)
    widths = np.minimum(np.diff(places)[:-1], np.diff(places)[1:])
    inner = zip(places[1:-1].tolist(), widths.tolist(), strict=True)
    return [Edge(round(at, _EDGE_DIGITS - math.floor(math.log10(width)))) for at, width in inner if width]
