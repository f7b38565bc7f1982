"""The compiled inner loops. `PlainDesign` says in NumPy what each one computes.

Throughout, `dense` holds the addresses of the dense columns, `codes` is factor terms by rows, and
`values` has no rows when every factor term is a plain indicator.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from talglm._types import Array

_STRIP = 2048  # rows of one vector that stay in the first-level cache
_CROSSED_STRIP = 128


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk wherever there is a place to write."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[no-any-return]
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(**options)(function)  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(address), generate


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _column(dense: Array, j: int, start: int, rows: int) -> Any:
    return numba.carray(_pointer(dense[j] + np.uintp(8 * start)), rows)


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _value(values: Array, term: int, row: int) -> Any:
    return values[term, row] if len(values) else 1.0


@numba.njit(fastmath=False)  # type: ignore[untyped-decorator]
def _centred(x: float, centre: float) -> float:
    """Compiled without reassociation, which could multiply first and cancel afterwards."""
    return x - centre


@compiled
def dense_times(dense: Array, centre: Array, scale: Array, coefficients: Array, out: Array) -> None:
    for start in range(0, len(out), _STRIP):
        strip = out[start : start + _STRIP]
        for j in range(len(dense)):
            column = _column(dense, j, start, len(strip))
            middle = centre[j]
            slope = coefficients[j] * scale[j]
            for i in range(len(strip)):
                strip[i] += _centred(column[i], middle) * slope


@compiled
def dense_transposed_times(dense: Array, centre: Array, scale: Array, vector: Array) -> Array:
    out = np.empty(len(dense))
    for j in range(len(dense)):
        column, middle, total = _column(dense, j, 0, len(vector)), centre[j], 0.0
        for i in range(len(vector)):
            total += _centred(column[i], middle) * vector[i]
        out[j] = total * scale[j]
    return out


@compiled
def dense_moments(dense: Array, centre: Array, scale: Array, rows: int) -> Array:
    out = np.empty((2, len(dense)))
    for j in range(len(dense)):
        column, middle, unit, squares, cubes = _column(dense, j, 0, rows), centre[j], scale[j], 0.0, 0.0
        for i in range(rows):
            size = abs(_centred(column[i], middle) * unit)
            squares += size * size
            cubes += size * size * size
        out[0, j], out[1, j] = squares, cubes
    return out


@compiled
def fill_tile(dense: Array, centre: Array, scale: Array, roots: Array, start: int, tile: Array) -> None:
    """The rows from `start`, each times its root. The tile's last rows are zero if the roots run out."""
    for j in range(len(dense)):
        column, middle, unit, target = _column(dense, j, start, len(roots)), centre[j], scale[j], tile[j]
        for i in range(len(roots)):
            target[i] = _centred(column[i], middle) * unit * roots[i]
        for i in range(len(roots), len(target)):
            target[i] = 0.0


@compiled
def dense_gram(dense: Array, centre: Array, scale: Array, roots: Array, tile: Array) -> Array:
    """The lower triangle, three columns by three so that nine sums stay in registers.

    The tile has zero columns at its end, to make a multiple of three.
    """
    gram, zero = np.zeros((len(tile), len(tile))), tile.dtype.type(0)
    for start in range(0, len(roots), tile.shape[1]):
        fill_tile(dense, centre, scale, roots[start : start + tile.shape[1]], start, tile)
        for a in range(0, len(tile), 3):
            x0, x1, x2 = tile[a], tile[a + 1], tile[a + 2]
            for b in range(0, a + 1, 3):
                y0, y1, y2 = tile[b], tile[b + 1], tile[b + 2]
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero
                for i in range(tile.shape[1]):
                    s00, s01, s02 = s00 + x0[i] * y0[i], s01 + x0[i] * y1[i], s02 + x0[i] * y2[i]
                    s10, s11, s12 = s10 + x1[i] * y0[i], s11 + x1[i] * y1[i], s12 + x1[i] * y2[i]
                    s20, s21, s22 = s20 + x2[i] * y0[i], s21 + x2[i] * y1[i], s22 + x2[i] * y2[i]
                for k, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                    gram[a + k // 3, b + k % 3] += total
    return gram


@compiled
def factors_times(codes: Array, values: Array, coefficients: Array, out: Array) -> None:
    for term in range(len(codes)):
        for i in range(len(out)):
            out[i] += coefficients[codes[term, i]] * _value(values, term, i)


@compiled
def factors_transposed_times(codes: Array, values: Array, vector: Array, out: Array) -> None:
    for i in range(len(vector)):
        for term in range(len(codes)):
            out[codes[term, i]] += vector[i] * _value(values, term, i)


@compiled
def factors_gram(codes: Array, values: Array, weights: Array, half: Array) -> None:
    squares = np.zeros(len(half))
    for term in range(len(codes)):
        for i in range(len(weights)):
            squares[codes[term, i]] += weights[i] * _value(values, term, i) ** 2
        for earlier in range(term):  # one pair of terms at a time, so that its cells stay in the cache
            for i in range(len(weights)):
                product = _value(values, term, i) * _value(values, earlier, i)
                half[codes[earlier, i], codes[term, i]] += weights[i] * product
    for column in range(len(half)):
        half[column, column] += 0.5 * squares[column]


@compiled
def factors_by_dense(
    dense: Array, centre: Array, scale: Array, codes: Array, values: Array, weights: Array, out: Array
) -> None:
    """Add each row, weighted, to the sums of the columns that it fills. `out` is a multiple of four wide."""
    rows = np.zeros((_CROSSED_STRIP, out.shape[1]))
    for start in range(0, len(weights), _CROSSED_STRIP):
        strip = weights[start : start + _CROSSED_STRIP]
        for j in range(len(dense)):
            column, middle, unit = _column(dense, j, start, len(strip)), centre[j], scale[j]
            for i in range(len(strip)):
                rows[i, j] = _centred(column[i], middle) * unit * strip[i]
        for term in range(len(codes)):
            filled = codes[term, start:]
            for i in range(len(strip)):
                at, value = filled[i], _value(values, term, start + i)
                for quad in range(out.shape[1] // 4):  # too short a loop for the compiler to vectorise
                    a, one = np.uintp(4 * quad), np.uintp(1)
                    b, c, d = a + one, a + one + one, a + one + one + one
                    out[at, a], out[at, b], out[at, c], out[at, d] = (
                        out[at, a] + value * rows[i, a],
                        out[at, b] + value * rows[i, b],
                        out[at, c] + value * rows[i, c],
                        out[at, d] + value * rows[i, d],
                    )


@compiled
def factors_quadratic(
    centred: Array, at: Array, codes: Array, values: Array, matrix: Array, out: Array
) -> None:
    for i in range(len(out)):
        for term in range(len(codes)):
            column, value = codes[term, i], _value(values, term, i)
            if column == len(matrix):
                continue
            total = 0.5 * matrix[column, column] * value
            for j in range(len(centred)):
                total += matrix[column, at[j]] * centred[j, i]
            for earlier in range(term):
                if codes[earlier, i] < len(matrix):
                    total += matrix[column, codes[earlier, i]] * _value(values, earlier, i)
            out[i] += 2 * total * value


@compiled
def count_union(keys: Array, other_keys: Array) -> int:
    i = j = count = 0
    while i < len(keys) and j < len(other_keys):
        i, j, count = i + (keys[i] <= other_keys[j]), j + (keys[i] >= other_keys[j]), count + 1
    return count + len(keys) - i + len(other_keys) - j


@compiled
def merge_runs(
    keys: Array, rows: Array, other_keys: Array, other_rows: Array, merged_keys: Array, merged_rows: Array
) -> None:
    """Two sorted runs as one, with the rows of equal keys added. `merged_rows` starts as zeros."""
    i = j = 0
    for at in range(len(merged_keys)):
        is_left = j == len(other_keys) or (i < len(keys) and keys[i] <= other_keys[j])
        is_right = i == len(keys) or (j < len(other_keys) and keys[i] >= other_keys[j])
        if is_left:
            merged_keys[at] = keys[i]
            for k in range(rows.shape[1]):
                merged_rows[at, k] = rows[i, k]
        if is_right:
            merged_keys[at] = other_keys[j]
            for k in range(rows.shape[1]):
                merged_rows[at, k] += other_rows[j, k]
        i, j = i + is_left, j + is_right
