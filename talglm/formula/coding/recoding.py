"""The columns that R gives a model, where talglm's span the same space but belong to other terms.

In `0 + flag + g`, talglm keeps `flag` a 0/1 number and gives `g` every level. R gives both columns to `flag`,
and `g` a base. The fits are one. But a test of a term asks about that term's columns, so it needs R's.

To relate the two, each column is written as a sum of *monomials*. A monomial is a product of numbers and of
the indicators of levels other than the first, since a first level's indicator is 1 less the others.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from talglm._types import Array
from talglm.formula.coding.column_runs import Coding, Column, ColumnRun
from talglm.formula.coding.encoding import Encoding

_Sum = list[tuple[Hashable, float]]
"""One variable's part in a column: each number or indicator with its multiple. None stands for 1."""


def change_of_coding(old: Encoding, new: Encoding) -> Any:
    """Return the sparse matrix that takes coefficients of `old` to those of `new`, which spans as much."""
    rows: dict[frozenset[Hashable], int] = {}
    old_matrix = _in_monomials(old, rows)
    new_matrix = _in_monomials(new, rows)
    old_matrix.resize(new_matrix.shape)
    return scipy.sparse.csr_array(scipy.sparse.linalg.spsolve(new_matrix, old_matrix))


def _in_monomials(encoding: Encoding, rows: dict[frozenset[Hashable], int]) -> Any:
    """Return the columns' multiples of the monomials, as a sparse matrix of monomials by columns.

    `rows` numbers the monomials, and gains those that are new.
    """
    entries = []
    columns = (parts for run in encoding.runs for parts in _columns_of(run, encoding))
    for number, parts in enumerate(columns):
        for choice in itertools.product(*parts):
            monomial = frozenset(key for key, _ in choice if key is not None)
            multiple = math.prod(share for _, share in choice)
            row = rows.setdefault(monomial, len(rows))
            entries.append((float(multiple), row, number))
    values, row_numbers, column_numbers = zip(*entries, strict=True)
    return scipy.sparse.csc_array((values, (row_numbers, column_numbers)), (len(rows), len(encoding.names)))


def _columns_of(run: ColumnRun, encoding: Encoding) -> Iterator[list[_Sum]]:
    """Yield each column as the sums whose product it is. The first coding varies fastest."""
    numbers = [_numeric_sum(column, encoding) for column in run.numeric]
    for levels in itertools.product(*map(_indicators, reversed(run.codings))):
        yield [*numbers, *levels]


def _numeric_sum(column: Column, encoding: Encoding) -> _Sum:
    """Return the sum for a numeric column, which may be a factor's contrast or a 0/1 boolean."""
    variable = column.variable
    if variable.contrasts != "treatment":
        return _by_level(variable, encoding.contrasts[variable][column.number])
    if variable.name in encoding.booleans:
        return [((variable, 1), 1.0)]  # the indicator of its second level
    return [(column, 1.0)]


def _indicators(coding: Coding) -> list[_Sum]:
    """Return the sum for the indicator of each level that has a column."""
    levels = np.arange(len(coding.levels))
    with_columns = levels[coding.positions >= 0]
    if coding.variable.codes_itself:
        return [[((coding.variable, level), 1.0)] for level in with_columns]
    return [_by_level(coding.variable, 1.0 * (levels == level)) for level in with_columns]


def _by_level(variable: Hashable, values: Array) -> _Sum:
    """Return the sum that has these values at a factor's levels."""
    steps = values - values[0]
    constant: _Sum = [(None, values[0])] if values[0] else []
    return constant + [((variable, level), steps[level]) for level in np.flatnonzero(steps)]
