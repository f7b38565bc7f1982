"""Products with the dense columns. Memory limits these, so each sweep over the rows does all that it can."""

from typing import Any

import numpy as np

from talglm._types import Array
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import centred, column, compiled, four_columns

_STRIP = 16_384  # rows of one vector that stay in the second-level cache
_SHORT_STRIP = 2048  # rows of four columns and of several results that do
_LINE = 64  # bytes


@compiled
def times(dense: Array, centre: Array, slopes: Array, out: Array) -> None:
    """Add (X − centre) b to a row of `out`, for each row b of the slopes.

    It takes a multiple of four columns.
    """
    step = _STRIP if len(slopes) == 1 else _SHORT_STRIP
    for start in range(0, out.shape[1], step):
        for j in range(0, len(dense), 4):
            x0, x1, x2, x3 = four_columns(dense, j, start, min(step, out.shape[1] - start))
            c0, c1, c2, c3 = centre[j], centre[j + 1], centre[j + 2], centre[j + 3]
            for k in range(len(slopes)):
                strip = out[k][start : start + step]
                b0, b1, b2, b3 = slopes[k, j], slopes[k, j + 1], slopes[k, j + 2], slopes[k, j + 3]
                for i in range(len(strip)):
                    strip[i] += centred(x0[i], c0) * b0 + centred(x1[i], c1) * b1
                    strip[i] += centred(x2[i], c2) * b2 + centred(x3[i], c3) * b3


@compiled
def add_sums(dense: Array, centre: Array, scale: Array, vector: Array, sums: Array) -> None:
    """Add the sums of z × vector, of z² and of |z|³, for each centred and scaled column z.

    `sums` has the shape (3, columns).
    """
    for j in range(len(dense)):
        x, middle, unit = column(dense, j, 0, len(vector)), centre[j], scale[j]
        product = squares = cubes = 0.0
        for i in range(len(vector)):
            z = centred(x[i], middle) * unit
            product, squares, cubes = product + z * vector[i], squares + z * z, cubes + z * z * abs(z)
        sums[0, j], sums[1, j], sums[2, j] = sums[0, j] + product, sums[1, j] + squares, sums[2, j] + cubes


@compiled
def fill_tile(
    dense: Array,
    centre: Array,
    scale: Array,
    vector: Array,
    sums: Array,
    roots: Array,
    start: int,
    tile: Array,
) -> None:
    """Fill the tile with the centred and scaled rows from `start` on, each times its root.

    The tile has the shape (columns, rows), and ends in zeros if the rows run out. The rows' part of
    `add_sums` is added too, while they are at hand.
    """
    vector, roots = vector[start:], roots[start : start + tile.shape[1]]
    for j in range(len(dense)):
        x, middle, unit, target = column(dense, j, start, len(roots)), centre[j], scale[j], tile[j]
        product = squares = cubes = 0.0
        for i in range(len(roots)):
            z = centred(x[i], middle) * unit
            product, squares, cubes = product + z * vector[i], squares + z * z, cubes + z * z * abs(z)
            target[i] = z * roots[i]
        sums[0, j], sums[1, j], sums[2, j] = sums[0, j] + product, sums[1, j] + squares, sums[2, j] + cubes
        target[len(roots) :] = 0.0


@compiled
def gram(
    dense: Array,
    centre: Array,
    scale: Array,
    vector: Array,
    sums: Array,
    roots: Array,
    tile: Array,
    lower: Array,
) -> None:
    """Add Z' diag(roots²) Z to the lower triangle, a tile at a time.

    The tile has columns of zeros to make a multiple of three. Above the diagonal the result is not to be
    used.
    """
    columns, rows = tile.shape
    squares = (columns // 3) * (columns // 3 + 1) // 2
    lines = 8 * rows // _LINE  # of the cache, in one column of a tile
    for start in range(0, len(roots), rows):
        fill_tile(dense, centre, scale, vector, sums, roots, start, tile)
        j = line = 0
        for a in range(0, columns, 3):
            for b in range(0, a + 1, 3):
                for _ in range(len(dense) * lines // squares + 1):  # the next tile arrives meanwhile
                    if j < len(dense):
                        lanes.prefetch(dense[j] + np.uintp(8 * (start + rows) + _LINE * line))
                        j, line = (j, line + 1) if line + 1 < lines else (j + 1, 0)
                _add_square(tile, a, b, lower)


@compiled
def _add_square(tile: Array, a: int, b: int, lower: Array) -> None:
    """Add the products of three columns from a on with three from b on. Nine sums fit in registers."""
    rows = tile.shape[1]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = lanes.widest_zeros(tile)
    for i in range(0, rows, lanes.WIDEST_BYTES // tile.itemsize):
        x0, x1, x2 = _three_columns(tile, a * rows + i)
        y0, y1, y2 = _three_columns(tile, b * rows + i)
        s00, s01, s02 = lanes.fma(x0, y0, s00), lanes.fma(x0, y1, s01), lanes.fma(x0, y2, s02)
        s10, s11, s12 = lanes.fma(x1, y0, s10), lanes.fma(x1, y1, s11), lanes.fma(x1, y2, s12)
        s20, s21, s22 = lanes.fma(x2, y0, s20), lanes.fma(x2, y1, s21), lanes.fma(x2, y2, s22)
    for k, products in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
        lower[a + k // 3, b + k % 3] += lanes.total(products)


@compiled
def _three_columns(tile: Array, at: int) -> tuple[Any, Any, Any]:
    """Return the lanes at a flat index of the tile, and those of the same rows in the next two columns."""
    rows = tile.shape[1]
    return (
        lanes.load_widest(tile, at),
        lanes.load_widest(tile, at + rows),
        lanes.load_widest(tile, at + 2 * rows),
    )
