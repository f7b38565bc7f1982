"""Sums by the levels of a grouping. `values` has no rows where its only effect is an intercept.

The levels' tables are larger than the cache and are met in no order, so each loop asks for its rows ahead.
A row has so few numbers that counting them costs as much as adding them. So the usual counts have branches of
their own, in which the compiler knows them.
"""

import numba
import numpy as np

from talglm._types import Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import centred, column, compiled

_AHEAD = 32  # rows
_NARROW = 4  # columns; so few of one bucket of levels are in the cache without asking


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _ask_ahead(table: Array, levels: Array, row: int) -> None:
    """Have the processor fetch the part of the table that a later row will need."""
    size = np.uintp(table.strides[0])
    part = table.ctypes.data + size * np.uintp(levels[np.uintp(min(row + _AHEAD, len(levels) - 1))])
    lanes.prefetch(part)
    lanes.prefetch(part + size - np.uintp(1))


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _add_multiple(out: Array, at: int, factor: float, source: Array, start: int, count: int) -> None:
    """Add `factor` times some numbers of `source` to as many of `out`, by their flat indices."""
    done, four, one = np.uintp(0), np.uintp(4), np.uintp(1)
    while done + four <= count:
        term = lanes.load(source, start + done)
        lanes.store(out, at + done, lanes.fma(lanes.spread(factor), term, lanes.load(out, at + done)))
        done += four
    while done < count:
        out.flat[at + done] += factor * source.flat[start + done]
        done += one


@compiled
def add_by_level(levels: Array, values: Array, partners: Array, table: Array) -> None:
    """Add each row's values times its partners to the table, of shape (levels, effects, partners)."""
    if len(partners) == 1 and not len(values):
        for i in range(len(levels)):
            _ask_ahead(table, levels, i)
            table[np.uintp(levels[i]), 0, 0] += partners[0, i]
        return
    for i in range(len(levels)):
        _ask_ahead(table, levels, i)
        level = np.uintp(levels[i])  # an unsigned index needs no check for being negative
        if not len(values):
            for b in range(np.uintp(len(partners))):
                table[level, 0, b] += partners[b, i]
        for a in range(len(values)):
            for b in range(np.uintp(len(partners))):
                table[level, a, b] += values[a, i] * partners[b, i]


@compiled
def add_dense_by_level(
    dense: Array,
    centre: Array,
    scale: Array,
    weights: Array,
    levels: Array,
    values: Array,
    leading: Array,
    tile: Array,
    table: Array,
) -> None:
    """Do `add_by_level` for partners that are the `leading` ones, and then the weighted dense columns.

    The tile, of shape (some rows, partners), is room in which each row's partners are put side by side.
    """
    n_effects, width = np.uintp(table.shape[1]), np.uintp(table.shape[2])
    for start in range(0, len(levels), len(tile)):
        strip = weights[start : start + len(tile)]
        for b in range(len(leading)):
            partner = leading[b, start:]
            for i in range(np.uintp(len(strip))):
                tile[i, b] = partner[i]
        for j in range(len(dense)):
            x, middle, unit = column(dense, j, start, len(strip)), centre[j], scale[j]
            place = np.uintp(len(leading) + j)
            for i in range(np.uintp(len(strip))):
                tile[i, place] = centred(x[i], middle) * unit * strip[i]
        for i in range(len(strip)):
            _ask_ahead(table, levels, start + i)
            first = np.uintp(levels[start + i]) * n_effects
            for a in range(n_effects):
                value = values[a, start + i] if len(values) else 1.0
                _add_multiple(table, (first + a) * width, value, tile, np.uintp(i) * width, width)


@compiled
def add_by_row(levels: Array, values: Array, table: Array, out: Array) -> None:
    """Add each row's values times its level's part of the table to `out`, of shape (columns, rows)."""
    if len(out) == 1 and not len(values):
        for i in range(len(levels)):
            _ask_ahead(table, levels, i)
            if levels[i] >= 0:
                out[0, i] += table[np.uintp(levels[i]), 0, 0]
        return
    for i in range(len(levels)):
        _ask_ahead(table, levels, i)
        if levels[i] < 0:
            continue
        level = np.uintp(levels[i])
        if not len(values):
            for b in range(np.uintp(len(out))):
                out[b, i] += table[level, 0, b]
        for a in range(len(values)):
            for b in range(np.uintp(len(out))):
                out[b, i] += values[a, i] * table[level, a, b]


@compiled
def add_across(sources: Array, targets: Array, weights: Array, vectors: Array, out: Array) -> None:
    """Add a sparse matrix's product with some columns to `out`. Both are contiguous, with a row per level.

    The matrix is given entry by entry: each has a column in `sources`, a row in `targets` and a weight.
    """
    width = vectors.shape[1]
    if width == 1:
        _add_across(sources, targets, weights, vectors, out, np.uintp(1))
    elif width == 2:
        _add_across(sources, targets, weights, vectors, out, np.uintp(2))
    elif width == 4:
        _add_across(sources, targets, weights, vectors, out, np.uintp(4))
    else:
        _add_across(sources, targets, weights, vectors, out, np.uintp(width))


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _add_across(
    sources: Array, targets: Array, weights: Array, vectors: Array, out: Array, width: int
) -> None:
    """Do the work of `add_across`, for so many columns."""
    for i in range(len(weights)):
        if width > _NARROW:
            _ask_ahead(vectors, sources, i)
            _ask_ahead(out, targets, i)
        _add_multiple(
            out, np.uintp(targets[i]) * width, weights[i], vectors, np.uintp(sources[i]) * width, width
        )


@compiled
def add_probes(levels: Array, values: Array, probes: Array, moves: Array) -> None:
    """Add each row's values times its level's probes to its moves.

    Both are contiguous float32, of shapes (levels, effects, 2, 4) and (rows, 2, 4), which fill the lanes.
    """
    eight, n_effects = np.uintp(8), np.uintp(probes.shape[1])
    for i in range(len(levels)):
        _ask_ahead(probes, levels, i)
        total = lanes.load(moves, np.uintp(i) * eight)
        for a in range(n_effects):
            of_level = lanes.load(probes, (np.uintp(levels[i]) * n_effects + a) * eight)
            total = lanes.fma(lanes.spread(np.float32(values[a, i] if len(values) else 1)), of_level, total)
        lanes.store(moves, np.uintp(i) * eight, total)


@compiled
def count_buckets(levels: Array, shift: int, counts: Array) -> None:
    """Add each row to the count of its bucket, which is its level without the last `shift` bits."""
    for level in levels:
        counts[np.uintp(level >> shift)] += 1


@compiled
def fill_buckets(levels: Array, shift: int, values: Array, ends: Array, out: Array) -> None:
    """Append each row's value to its bucket's part of `out`. `ends` says how far each part is filled."""
    for i in range(np.uintp(len(levels))):
        bucket = np.uintp(levels[i] >> shift)
        out[np.uintp(ends[bucket])] = values[i]
        ends[bucket] += 1


@compiled
def join_trees(left: Array, right: Array, parents: Array) -> None:
    """Join the trees of the two ends of each edge, under the earlier of their roots (union-find)."""
    for i in range(len(left)):
        one, other = _root(left[i], parents), _root(right[i], parents)
        if one != other:
            parents[max(one, other)] = min(one, other)


@compiled
def _root(node: int, parents: Array) -> int:
    """Return the root of the node's tree, and halve the path to it."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
