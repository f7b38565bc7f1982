"""Relates two codings of one model: R's and talglm's, or those for two sets of levels.

In `0 + flag + g`, talglm keeps `flag` a 0/1 number and gives `g` every level. R gives both columns to `flag`,
and `g` a base. The fits are one. But a test of a term asks about that term's columns, so it needs R's.

To relate two codings, each column is written as a sum of *monomials*. A monomial is a product of numbers
and of the indicators of levels other than the first, as a first level's indicator is 1 less the others.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from talglm._types import Array
from talglm.formula.coding.column_runs import Coding, Column, ColumnRun
from talglm.formula.coding.encoding import Encoding
from talglm.formula.notation.variables import Variable

_Sum = list[tuple[Hashable, float]]
"""One variable's part in a column: each number or indicator with its multiple. None stands for 1."""
_Chosen = Mapping[str, Array]
"""For some factors, by name, the numbers of the only levels that matter."""

_ROUNDING = 1e-10  # of a multiple of a column


class Combination(NamedTuple):
    """Some columns in terms of others: they are constant + others @ matrix."""

    constant: Array  # (columns,): zero, unless the model's thresholds stand for its intercept
    matrix: Any  # sparse, of shape (others, columns)


def change_of_coding(old: Encoding, new: Encoding) -> Any:
    """Return the sparse matrix that takes coefficients of `old` to those of `new`, which spans as much."""
    rows: dict[frozenset[Hashable], int] = {}
    old_matrix = _in_monomials(old, rows, {})
    new_matrix = _in_monomials(new, rows, {})
    old_matrix.resize(new_matrix.shape)
    return scipy.sparse.csr_array(scipy.sparse.linalg.spsolve(new_matrix, old_matrix))


def shared_levels(old: Encoding, new: Encoding) -> dict[str, tuple[Array, Array]]:
    """Return, for each factor, the numbers that the levels which both encodings have bear in each."""
    shared = {}
    for name in {variable.name for variable in new.spec.formula.variables} & new.factors.keys():
        in_old = {label: number for number, label in enumerate(old.factors[name].labels)}
        labels = new.factors[name].labels
        pairs = [(in_old[label], number) for number, label in enumerate(labels) if label in in_old]
        old_numbers, new_numbers = np.array(pairs, np.intp).reshape(-1, 2).T
        shared[name] = old_numbers, new_numbers
    return shared


def columns_in_terms_of(old: Encoding, new: Encoding) -> Combination | None:
    """Return the new columns as combinations of the old, in rows that have only shared levels; or else None.

    They are none if the levels decide more than the coding, as when i() leaves out whichever comes first.
    """
    shared = shared_levels(old, new)
    if not all(len(numbers) for numbers, _ in shared.values()):
        return None
    rows: dict[frozenset[Hashable], int] = {frozenset(): 0}
    old_matrix = _in_monomials(old, rows, {name: numbers for name, (numbers, _) in shared.items()})
    wanted = _in_monomials(new, rows, {name: numbers for name, (_, numbers) in shared.items()}).toarray()
    old_matrix.resize((len(rows), old.width))
    constant = np.eye(len(rows), 1) * (not old.has_intercept_column)
    given = np.hstack([constant, old_matrix.toarray()])
    multiples = np.linalg.lstsq(given, wanted, rcond=_ROUNDING)[0]
    # Dummies then stay exactly 0 or 1, and a column that is in both stays as it is.
    multiples = np.where(np.abs(multiples - multiples.round()) < _ROUNDING, multiples.round(), multiples)
    if not np.allclose(given @ multiples, wanted):
        return None
    return Combination(multiples[0], scipy.sparse.csr_array(multiples[1:]))


def _in_monomials(encoding: Encoding, rows: dict[frozenset[Hashable], int], chosen: _Chosen) -> Any:
    """Return the columns' multiples of the monomials, as a sparse matrix of monomials by columns.

    `rows` numbers the monomials, and gains those that are new.
    """
    entries = []
    columns = (parts for run in encoding.runs for parts in _columns_of(run, encoding, chosen))
    for number, parts in enumerate(columns):
        for choice in itertools.product(*parts):
            monomial = frozenset(key for key, _ in choice if key is not None)
            multiple = math.prod(share for _, share in choice)
            row = rows.setdefault(monomial, len(rows))
            entries.append((float(multiple), row, number))
    values, *places = np.reshape(entries, (-1, 3)).T
    return scipy.sparse.csc_array((values, np.array(places, np.intp)), (len(rows), len(encoding.names)))


def _columns_of(run: ColumnRun, encoding: Encoding, chosen: _Chosen) -> Iterator[list[_Sum]]:
    """Yield each column as the sums whose product it is. The first coding varies fastest."""
    numbers = [_numeric_sum(column, encoding, chosen) for column in run.numeric]
    for levels in itertools.product(*(_indicators(coding, chosen) for coding in reversed(run.codings))):
        yield [*numbers, *levels]


def _numeric_sum(column: Column, encoding: Encoding, chosen: _Chosen) -> _Sum:
    """Return the sum for a numeric column, which may be a factor's contrast or a 0/1 boolean."""
    variable = column.variable
    if variable.contrasts != "treatment":
        return _by_level(variable, encoding.contrasts[variable][column.number], chosen)
    if variable.name in encoding.booleans:
        return [((variable, 1), 1.0)]  # the indicator of its second level
    return [(column, 1.0)]


def _indicators(coding: Coding, chosen: _Chosen) -> list[_Sum]:
    """Return the sum for the indicator of each level that has a column."""
    levels = np.arange(len(coding.levels))
    with_columns = levels[coding.positions >= 0]
    if coding.variable.codes_itself and coding.variable.name not in chosen:
        return [[((coding.variable, level), 1.0)] for level in with_columns]
    return [_by_level(coding.variable, 1.0 * (levels == level), chosen) for level in with_columns]


def _by_level(variable: Variable, values: Array, chosen: _Chosen) -> _Sum:
    """Return the sum that has these values at a factor's levels, or at those that are chosen."""
    values = values[chosen.get(variable.name, slice(None))]
    steps = values - values[0]
    constant: _Sum = [(None, values[0])] if values[0] else []
    return constant + [((variable, level), steps[level]) for level in np.flatnonzero(steps)]
