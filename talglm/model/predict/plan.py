"""The plan of a prediction: what to compute from a row, in the user's own units.

    linear predictor = offset + log(exposure) + Σ over the addends of (a cell of a table) × (some numbers)
    response         = the family's mean at that

In `y ~ x + g + s(z):h + (1 | k)`, the addends are:

    term     its cell is chosen by                 times
    1
    x                                              x
    g        the level of g
    s(z):h   the level of h, and each column j     column j of the basis at z
    1 | k    the level of k

Every way of predicting runs a plan: batches of rows in NumPy, a single record in plain Python, and SQL.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import check_choice
from talglm.families.base import Family
from talglm.formula.coding.bases import Basis
from talglm.formula.coding.column_runs import ColumnRun, base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec
from talglm.inference.record import Record


class Factor(NamedTuple):
    """A variable whose level chooses a place along one axis of a table."""

    variable: Variable
    levels: Levels
    base: int  # the number of the level that stands in for an unseen one, under unseen="base"


class Curve(NamedTuple):
    """A polynomial, a spline or a tensor, whose columns run along one axis of a table."""

    variable: Variable
    basis: Basis

    @property
    def arguments(self) -> tuple[Expression, ...]:
        """What the basis is a function of: one expression, or one for each margin of a tensor."""
        return self.variable.expression.arguments


@dataclass(frozen=True)
class Addend:
    """One part of the linear predictors: the table's cell for a row's levels, times that row's numbers.

    The table's axes are the linear predictors, the levels of the `group` if there is one, the levels of each
    of the `factors`, and the columns of each of the `curves`. The last kind of axis is summed over. Contrasts
    are already multiplied out, so every level has a cell, and an aliased coefficient counts as zero.

    `columns` says which coefficient each cell was, or −1, before the `contrasts` were multiplied out. It has
    only the axes of the factors and the curves.
    """

    term: Term
    group: Group | None
    factors: tuple[Factor, ...]
    curves: tuple[Curve, ...]
    numbers: tuple[Variable, ...]  # a boolean counts as 0 or 1
    table: Array
    columns: Array = field(default_factory=lambda: np.array(-1))
    contrasts: tuple[Array, ...] = ()  # of the last few factors, each as columns by levels


@dataclass(frozen=True)
class Plan:
    """All that a prediction computes, and how it treats a level that the fit did not see.

    A row has no prediction if one of `spec.expressions()` lacks a value. Under unseen="nan", it also has none
    if its level of one of the `factors` or of an absorbed group is unseen. Under "base" that level counts as
    the factor's base, or the group's first. An unseen level of a random group always adds zero.
    """

    encoding: Encoding
    family: Family
    coefficients: Array  # the family's own parameters, and then each linear predictor's slopes
    effects: tuple[Array, ...]  # for each of `encoding.groups`, levels by effects
    on_link_scale: bool = False
    unseen: str = "raise"  # or "nan", or "base"

    @classmethod
    def of(cls, record: Record, kind: str = "response", unseen: str = "raise") -> "Plan":
        """Return a model's plan for new rows, with the options of `Model.predict`."""
        check_choice("kind", kind, ("response", "link"))
        check_choice("unseen", unseen, ("raise", "nan", "base"))
        encoding = replace(record.encoding, spec=record.encoding.spec.for_prediction())
        coefficients = np.nan_to_num(record.coefficients)
        return cls(encoding, record.family, coefficients, record.effects, kind == "link", unseen)

    @property
    def spec(self) -> Spec:
        """What is read from each row. Its roles include any offset and exposure."""
        return self.encoding.spec

    @property
    def ancillary(self) -> Array:
        """The family's own parameters, such as an ordinal model's thresholds."""
        return self.coefficients[: self.family.n_parameters]

    @property
    def slopes(self) -> Array:
        """The coefficients of the design, as linear predictors by columns."""
        shape = (self.family.n_predictors, self.encoding.width)
        return self.coefficients[self.family.n_parameters :].reshape(shape)

    @cached_property
    def outputs(self) -> list[str]:
        """The names of the values that a row gets: "prediction", or one for each class."""
        if not self.family.has_classes:
            return ["prediction"]
        classes = list(getattr(self.family, "classes", ()))
        if not self.on_link_scale:
            return classes
        # A multinomial has a linear predictor for each class but the base. An ordinal model has only one.
        return classes[1:] if self.family.has_intercept else ["prediction"]

    @cached_property
    def factors(self) -> dict[Variable, Factor]:
        """Every predictor that has levels, even one whose only level is its base and so has no addend."""
        factors = {}
        for variable in self.spec.formula.predictors:
            levels = self.encoding.levels_of(variable)
            if levels:
                factors[variable] = Factor(variable, levels, base_of(variable, levels))
        return factors

    @cached_property
    def addends(self) -> tuple[Addend, ...]:
        """The parts of the linear predictors: those of the terms in order, and then those of the groups."""
        addends = list(self._addends_of(self.encoding.runs, self.slopes, None))
        for group, effects in zip(self.encoding.groups, self.effects, strict=True):
            addends += self._addends_of(group.runs, effects[None], group)
        return tuple(addends)

    def mean(self, eta: Array) -> Array:
        """Return the means as 1 by rows, or the probabilities as classes by rows, at these predictors."""
        if self.family.link == "log":  # a fit keeps the mean above zero, but no exposure means no events
            return np.asarray(np.exp(eta))
        return self.family.mean(eta, self.ancillary)

    def _addends_of(self, runs: Sequence[ColumnRun], values: Array, group: Group | None) -> Iterator[Addend]:
        """Yield an addend for each set of runs that differ only in which column of a basis they take.

        The last axis of `values` has a coefficient for each column of the runs.
        """
        alike: dict[object, list[ColumnRun]] = {}
        for run in runs:
            numeric = tuple(column.variable for column in run.numeric)
            coded = tuple((coding.variable, coding.has_base) for coding in run.codings)
            alike.setdefault((run.term, numeric, coded), []).append(run)
        for same in alike.values():
            yield self._addend(same, values, group)

    def _addend(self, runs: Sequence[ColumnRun], values: Array, group: Group | None) -> Addend:
        """Return the addend of runs that have the same variables."""
        codings = runs[0].codings
        variables = [column.variable for column in runs[0].numeric]
        contrasts = self.encoding.contrasts
        contrasted = [variable for variable in variables if variable in contrasts]
        curves = [Curve(v, self.encoding.bases[v]) for v in variables if v.is_basis]

        # Until the contrasts are multiplied out, their columns run along an axis as a curve's do.
        widths = {variable: len(contrasts[variable]) for variable in contrasted}
        widths |= {curve.variable: curve.basis.width for curve in curves}
        columns = np.full((*(len(coding.levels) for coding in codings), *widths.values()), -1)
        for run in runs:
            place = {column.variable: column.number or 0 for column in run.numeric}
            cells: Any = (..., *(place[variable] for variable in widths))
            columns[cells] = _column_of_each_level(run)
        table = np.where(columns < 0, 0.0, values[..., columns])
        matrices = tuple(contrasts[variable] for variable in contrasted)
        for axis, matrix in enumerate(matrices, values.ndim - 1 + len(codings)):
            table = np.moveaxis(np.moveaxis(table, axis, -1) @ matrix, -1, axis)

        factors = tuple(self.factors[v] for v in (*(coding.variable for coding in codings), *contrasted))
        numbers = tuple(variable for variable in variables if variable not in widths)
        return Addend(runs[0].term, group, factors, tuple(curves), numbers, table, columns, matrices)


def _column_of_each_level(run: ColumnRun) -> Array:
    """Return the run's columns with an axis for each factor, and −1 for each level that has no column."""
    widths = [coding.width for coding in run.codings]
    columns = np.arange(run.start, run.start + run.width).reshape(widths, order="F")  # the first is fastest
    for axis, coding in enumerate(run.codings):
        padded = np.insert(columns, coding.width, -1, axis)
        columns = padded.take(coding.positions, axis)  # the position of such a level is −1
    return columns
