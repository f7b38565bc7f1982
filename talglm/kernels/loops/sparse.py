"""Products among sparse columns, which cost each row the square of its nonzeros.

The rows are compressed as in scipy's CSR: row i has `values[a]` in `columns[a]`, for each a from `starts[i]`
up to `starts[i + 1]`. No column comes twice in a row.
"""

import numpy as np

from talglm._types import Array
from talglm.kernels.loops.compiling import compiled


@compiled
def gram(
    starts: Array, columns: Array, values: Array, entries: Array, rows: Array, weights: Array, half: Array
) -> None:
    """Add the weighted products among the columns to the half of a Gram matrix.

    Each entry is multiplied by those before it in its row. `entries` are the numbers of all of them, in the
    order in which to take them, and `rows` are their rows.
    """
    for k in range(len(entries)):
        a, i = np.uintp(entries[k]), np.uintp(rows[k])
        sums, weighted = half[columns[a]], weights[i] * values[a]
        for b in range(np.uintp(starts[i]), a):
            sums[np.uintp(columns[b])] += weighted * values[b]
        sums[columns[a]] += 0.5 * weighted * values[a]


@compiled
def quadratic(starts: Array, columns: Array, values: Array, matrix: Array, out: Array) -> None:
    """Add each row's x' A x to `out`, where the matrix A is symmetric."""
    for i in range(len(out)):
        for a in range(starts[i], starts[i + 1]):
            cells = matrix[columns[a]]
            total = 0.5 * cells[columns[a]] * values[a]
            for b in range(starts[i], a):
                total += cells[columns[b]] * values[b]
            out[i] += 2 * total * values[a]
