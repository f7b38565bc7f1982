"""The compiled inner loops. `PlainDesign` says in NumPy what each one computes.

Throughout, `dense` is columns by rows, `codes` is factor terms by rows, and `values` has no rows
when every factor term is a plain indicator.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from talglm._types import Array

_STRIP = 2048  # rows of a vector that stay in the first-level cache


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk wherever there is a place to write."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[no-any-return]
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(**options)(function)  # type: ignore[no-any-return]


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _value(values: Array, term: int, row: int) -> float:
    return values[term, row] if len(values) else 1.0


@numba.njit  # type: ignore[untyped-decorator]
def _centred(x: float, centre: float) -> float:
    """Compiled without reassociation, which would multiply first and cancel afterwards."""
    return x - centre


@compiled
def dense_times(dense: Array, centre: Array, scale: Array, coefficients: Array, out: Array) -> None:
    for start in range(0, len(out), _STRIP):
        strip = out[start : start + _STRIP]
        for j in range(len(dense)):
            column, middle, slope = dense[j, start : start + _STRIP], centre[j], coefficients[j] * scale[j]
            for i in range(len(strip)):
                strip[i] += _centred(column[i], middle) * slope


@compiled
def dense_transposed_times(dense: Array, centre: Array, scale: Array, vector: Array) -> Array:
    out = np.empty(len(dense))
    for j in range(len(dense)):
        column, middle, total = dense[j], centre[j], 0.0
        for i in range(len(vector)):
            total += _centred(column[i], middle) * vector[i]
        out[j] = total * scale[j]
    return out


@compiled
def dense_moments(dense: Array, centre: Array, scale: Array) -> Array:
    out = np.empty((2, len(dense)))
    for j in range(len(dense)):
        column, middle, unit, squares, cubes = dense[j], centre[j], scale[j], 0.0, 0.0
        for i in range(len(column)):
            size = abs(_centred(column[i], middle) * unit)
            squares += size * size
            cubes += size * size * size
        out[0, j], out[1, j] = squares, cubes
    return out


@compiled
def fill_tile(dense: Array, centre: Array, scale: Array, roots: Array, start: int, tile: Array) -> None:
    for j in range(len(dense)):
        column, middle, unit, target = dense[j, start : start + len(roots)], centre[j], scale[j], tile[j]
        for i in range(len(roots)):
            target[i] = _centred(column[i], middle) * unit * roots[i]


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
def factors_gram(
    dense: Array, centre: Array, scale: Array, codes: Array, values: Array, weights: Array, half: Array
) -> Array:
    """Add the products of factors with factors to `half`, and return those with the dense columns."""
    crossed, row = np.zeros((len(half), len(dense))), np.empty(len(dense))
    for i in range(len(weights)):
        for j in range(len(dense)):
            row[j] = _centred(dense[j, i], centre[j]) * scale[j]
        for term in range(len(codes)):
            column, value = codes[term, i], _value(values, term, i)
            weight = weights[i] * value
            for j in range(len(dense)):
                crossed[column, j] += weight * row[j]
            half[column, column] += 0.5 * weight * value
            for earlier in range(term):
                half[codes[earlier, i], column] += weight * _value(values, earlier, i)
    return crossed


@compiled
def factors_quadratic(
    dense: Array, at: Array, codes: Array, values: Array, matrix: Array, out: Array
) -> None:
    for i in range(len(out)):
        for term in range(len(codes)):
            column, value = codes[term, i], _value(values, term, i)
            if column == len(matrix):
                continue
            total = 0.5 * matrix[column, column] * value
            for j in range(len(dense)):
                total += matrix[column, at[j]] * dense[j, i]
            for earlier in range(term):
                if codes[earlier, i] < len(matrix):
                    total += matrix[column, codes[earlier, i]] * _value(values, earlier, i)
            out[i] += 2 * total * value
