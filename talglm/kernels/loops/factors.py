"""Products with the factor terms, whose dummies are never written out."""

import numpy as np

from talglm._types import Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import centred, compiled, four_columns, scratch

_STRIP = 512  # rows of four columns that stay in the first-level cache
_FOUR_STRIPS = 4 * _STRIP


@compiled
def _value(values: Array, term: int, row: int) -> float:
    """Return what a row fills its column of the term with."""
    return float(values[term, row]) if len(values) else 1.0


@compiled
def count(entries: Array, counts: Array) -> None:
    """Add one to the count of each row's entry, if it has a count."""
    for entry in entries:
        if np.uintp(entry) < np.uintp(len(counts)):
            counts[np.uintp(entry)] += 1


@compiled
def look_up(table: Array, entries: Array, out: Array) -> None:
    """Fill `out` with the table's value for each row's entry."""
    for i in range(len(entries)):
        out[i] = table[np.uintp(entries[i])]


@compiled
def times(codes: Array, values: Array, coefficients: Array, out: Array) -> None:
    """Add the factors' part of X b to `out`. The coefficients end with a zero, for the base levels."""
    for term in range(len(codes)):
        for i in range(len(out)):
            out[i] += coefficients[codes[term, i]] * _value(values, term, i)


@compiled
def transposed_times(codes: Array, values: Array, vector: Array, out: Array) -> None:
    """Add the factors' part of X' vector to `out`, whose last entry takes the base levels."""
    for i in range(len(vector)):
        for term in range(len(codes)):
            out[codes[term, i]] += vector[i] * _value(values, term, i)


@compiled
def gram(codes: Array, values: Array, weights: Array, squares: Array, half: Array) -> None:
    """Add the weighted products among the dummies to the half of a Gram matrix.

    It takes one pair of terms at a time, so that its cells stay in the cache. `squares` starts as zeros,
    and takes the diagonal for the same reason.
    """
    for term in range(len(codes)):
        ours = codes[term]
        for i in range(len(weights)):
            squares[ours[i]] += weights[i] * _value(values, term, i) ** 2
        for earlier in range(term):
            theirs = codes[earlier]
            for i in range(len(weights)):
                half[theirs[i], ours[i]] += weights[i] * _value(values, term, i) * _value(values, earlier, i)
    for column in range(len(half)):
        half[column, column] += 0.5 * squares[column]


@compiled
def by_dense(
    dense: Array, centre: Array, scale: Array, codes: Array, values: Array, weights: Array, out: Array
) -> None:
    """Add each row's dense columns, weighted, to the sums of the dummies that it fills.

    It takes a multiple of four dense columns. `out` has the shape (fours, columns of the design + 1, 4).
    """
    rows = scratch(_FOUR_STRIPS)
    for j in range(0, len(dense), 4):
        c0, c1, c2, c3 = centre[j], centre[j + 1], centre[j + 2], centre[j + 3]
        u0, u1, u2, u3 = scale[j], scale[j + 1], scale[j + 2], scale[j + 3]
        sums = out[j // 4]
        for start in range(0, len(weights), _STRIP):
            strip = weights[start : start + _STRIP]
            x0, x1, x2, x3 = four_columns(dense, j, start, len(strip))
            for i in range(len(strip)):
                rows[4 * i], rows[4 * i + 1], rows[4 * i + 2], rows[4 * i + 3] = (
                    centred(x0[i], c0) * u0,
                    centred(x1[i], c1) * u1,
                    centred(x2[i], c2) * u2,
                    centred(x3[i], c3) * u3,
                )
            for term in range(len(codes)):
                filled = codes[term, start:]
                for i in range(len(strip)):
                    at, row = 4 * filled[i], lanes.load(rows, 4 * i)
                    weight = lanes.spread(strip[i] * _value(values, term, start + i))
                    lanes.store(sums, at, lanes.fma(weight, row, lanes.load(sums, at)))


@compiled
def quadratic(columns: Array, at: Array, codes: Array, values: Array, matrix: Array, out: Array) -> None:
    """Add to `out` the terms of each row's x' A x that involve a dummy.

    `columns` are the dense ones, and `at` their places in the matrix A.
    """
    for i in range(len(out)):
        for term in range(len(codes)):
            column, value = codes[term, i], _value(values, term, i)
            if column == len(matrix):
                continue
            total = 0.5 * matrix[column, column] * value
            for j in range(len(columns)):
                total += matrix[column, at[j]] * columns[j, i]
            for earlier in range(term):
                if codes[earlier, i] < len(matrix):
                    total += matrix[column, codes[earlier, i]] * _value(values, earlier, i)
            out[i] += 2 * total * value
