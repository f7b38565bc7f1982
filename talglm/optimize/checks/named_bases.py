"""Makes a base level that the user named the one to go, where a factor has a column too many.

`C(year, base=2003):treated` has a column for every year, because `treated` is not a term. Beside an effect
for each unit those columns are collinear, and the order of the formula would alias the last year. Any of
them would serve, since the fit is the same. So the base changes places with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.formula.coding.column_runs import Coding, ColumnRun
from talglm.optimize.objective.coordinates import Coordinates

_INVOLVED = 1e-4  # of a null vector's entry for its own column; a smaller entry may be rounding


class Series(NamedTuple):
    """The parameters of a run that differ only in the level of one factor, whose base was named."""

    run: ColumnRun
    coding: Coding
    base: int | None  # None if the coding gives the base no column
    others: Array  # the other levels' parameters


def series_of(coordinates: Coordinates) -> Iterator[Series]:
    """Yield every series of every linear predictor."""
    layout = coordinates.layout
    for predictor in range(layout.family.n_predictors):
        first = layout.span(layout.family.n_parameters + predictor).start
        for run in coordinates.encoding.runs:
            if not any(variable.is_smooth for variable in run.term):
                yield from _series_in(run, first)


def _series_in(run: ColumnRun, first: int) -> Iterator[Series]:
    """Yield the series of one run. `first` is the parameter of the design's first column."""
    widths = [coding.width for coding in run.codings]
    parameters = (first + run.start + np.arange(run.width)).reshape(widths, order="F")
    for axis, coding in enumerate(run.codings):
        if coding.variable.base is None:
            continue
        for row in np.moveaxis(parameters, axis, -1).reshape(-1, coding.width):
            if coding.has_base:
                yield Series(run, coding, None, row)
            else:
                yield Series(run, coding, int(row[coding.base]), np.delete(row, coding.base))


def with_bases_aliased(coordinates: Coordinates, aliased: Array, vectors: Array) -> tuple[Array, Array]:
    """Return the aliased parameters and their null vectors, with each named base in another level's place.

    `vectors` has a column for each aliased parameter, which is 1 there and 0 at the other aliased ones.
    The result has the same form, and spans the same null space.
    """
    if not aliased.any():
        return aliased, vectors
    owners = np.flatnonzero(aliased)  # the parameter of each vector
    for series in series_of(coordinates):
        if series.base is None or series.base in owners:
            continue
        can_swap = np.isin(owners, series.others) & (np.abs(vectors[series.base]) > _INVOLVED)
        if can_swap.any():
            swapped = int(can_swap.argmax())
            vectors = pivoted(vectors, series.base, swapped)
            owners[swapped] = series.base
    return np.isin(np.arange(len(aliased)), owners), vectors[:, np.argsort(owners)]


def pivoted(vectors: Array, row: int, column: int) -> Array:
    """Return vectors, of shape (fixed, k), with the same span. Their `row` is 1 in `column`, and else 0."""
    pivot = vectors[:, column] / vectors[row, column]
    eliminated = vectors - np.outer(pivot, vectors[row])
    eliminated[:, column] = pivot
    return np.asarray(eliminated)
