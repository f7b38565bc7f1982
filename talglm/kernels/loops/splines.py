"""Evaluates piecewise polynomials."""

import numpy as np

from talglm._types import Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import compiled_in_order, scratch

_STRIP = 512  # rows whose pieces, distances and four columns stay in the first-level cache
_FOUR_STRIPS = 4 * _STRIP


@compiled_in_order
def evaluate(breaks: Array, coefficients: Array, x: Array, out: Array) -> None:
    """Fill `out` with a cubic spline's columns at x, as `Spline.__call__` gives them, four at a time.

    `coefficients` has the shape (fours, pieces, powers, 4), and `out` the shape (columns, rows).
    """
    pieces, distances, rows = scratch(_STRIP).view(np.int64), scratch(_STRIP), scratch(_FOUR_STRIPS)
    for start in range(0, len(x), _STRIP):
        strip = x[start : start + _STRIP]
        _locate(breaks, strip, pieces, distances)
        for four in range(len(coefficients)):
            table = coefficients[four]
            for i in range(len(strip)):
                at, t = 16 * pieces[i], lanes.spread(distances[i])
                # Horner's rule, with each power's four coefficients in one vector.
                value = lanes.fma(lanes.load(table, at + 12), t, lanes.load(table, at + 8))
                value = lanes.fma(lanes.fma(value, t, lanes.load(table, at + 4)), t, lanes.load(table, at))
                lanes.store(rows, 4 * i, value)
            for k in range(min(4, len(out) - 4 * four)):
                target, source = out[4 * four + k][start:], rows[k:]
                for i in range(len(strip)):
                    target[i] = source[4 * i]


@compiled_in_order
def add_powers(breaks: Array, x: Array, weights: Array, sums: Array) -> None:
    """Add w, w t, w t² and w t³ to the sums of each row's piece, where t is its distance from the break.

    `sums` has the shape (pieces, 4).
    """
    pieces, distances = scratch(_STRIP).view(np.int64), scratch(_STRIP)
    for start in range(0, len(x), _STRIP):
        strip = x[start : start + _STRIP]
        _locate(breaks, strip, pieces, distances)
        for i in range(len(strip)):
            piece, t, term = np.uintp(pieces[i]), distances[i], weights[start + i]
            for power in range(4):
                sums[piece, power] += term
                term *= t


@compiled_in_order
def _locate(breaks: Array, x: Array, pieces: Array, distances: Array) -> None:
    """Fill in each row's piece, and how far the row is from that piece's break."""
    pieces[:] = 0
    for k in range(len(breaks)):
        edge = breaks[k]
        for i in range(len(x)):
            pieces[i] += x[i] >= edge
    for i in range(len(x)):
        distances[i] = x[i] - breaks[np.uint64(max(pieces[i] - 1, 0))]
