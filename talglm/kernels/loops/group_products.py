"""Sums by the levels of a grouping. `values` has no rows where its only effect is an intercept.

The levels' tables are larger than the cache and are met in no order, so each loop asks for its rows ahead.
"""

import numpy as np

from talglm._types import Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import compiled

_AHEAD = 24  # rows


@compiled
def add_by_level(levels: Array, values: Array, partners: Array, table: Array) -> None:
    """Add each row's values times its partners to the table, of shape (levels, effects, partners)."""
    first, size, last = table.ctypes.data, np.uintp(table.strides[0]), len(levels) - 1
    for i in range(len(levels)):
        ahead = first + size * np.uintp(levels[min(i + _AHEAD, last)])
        lanes.prefetch(ahead)
        lanes.prefetch(ahead + size - np.uintp(1))
        level = np.uintp(levels[i])  # an unsigned index needs no check for being negative
        if not len(values):
            for b in range(np.uintp(len(partners))):
                table[level, 0, b] += partners[b, i]
        for a in range(len(values)):
            for b in range(np.uintp(len(partners))):
                table[level, a, b] += values[a, i] * partners[b, i]


@compiled
def add_across(sources: Array, targets: Array, weights: Array, vectors: Array, out: Array) -> None:
    """Add a sparse matrix's product with one column, or with four, to `out`.

    The matrix is given entry by entry: each has a column in `sources`, a row in `targets` and a weight.
    """
    reading, writing, last = vectors.ctypes.data, out.ctypes.data, len(weights) - 1
    if vectors.shape[1] == 1:
        for i in range(np.uintp(len(weights))):
            out[np.uintp(targets[i]), 0] += weights[i] * vectors[np.uintp(sources[i]), 0]
        return
    for i in range(len(weights)):
        ahead, four = np.uintp(min(i + _AHEAD, last)), np.uintp(4)
        lanes.prefetch(reading + np.uintp(lanes.BYTES) * np.uintp(sources[ahead]))
        lanes.prefetch(writing + np.uintp(lanes.BYTES) * np.uintp(targets[ahead]))
        at = four * np.uintp(targets[np.uintp(i)])
        row = lanes.load(vectors, four * np.uintp(sources[np.uintp(i)]))
        lanes.store(out, at, lanes.fma(lanes.spread(weights[np.uintp(i)]), row, lanes.load(out, at)))


@compiled
def places_in_buckets(levels: Array, shift: int, starts: Array, places: Array) -> None:
    """Fill in where each row goes in a counting sort by its level's high bits. `starts` begins as zeros."""
    for level in levels:
        starts[np.uintp((level >> shift) + 1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(levels)):
        own = np.uintp(levels[i] >> shift)
        places[i] = starts[own]
        starts[own] += 1
