"""Products with a grouping's design Z: from rows to a table of its levels, and from such a table to rows.

A table has the shape (levels, effects, k), and the rows' side the shape (k, rows).
"""

from itertools import product

import numpy as np

from talglm._types import Array
from talglm.kernels.block import GroupRows
from talglm.kernels.machine_code import loops


def add_by_level(table: Array, group: GroupRows, partners: Array, compiled: bool) -> None:
    """Add Z' partners to the table: each row's values times its partners go to its level's part."""
    if compiled:
        loops.group_products.add_by_level(*group, partners, table)
        return
    for (a, values), (b, partner) in product(enumerate(group.filled), enumerate(partners)):
        table[:, a, b] += np.bincount(group.levels, values * partner, len(table))


def add_by_row(out: Array, group: GroupRows, table: Array, compiled: bool) -> None:
    """Add Z table to `out`: each row gets its values times its level's part. An unseen level adds nothing."""
    if compiled:
        loops.group_products.add_by_row(*group, np.ascontiguousarray(table), out)
        return
    by_row = table.take(group.levels, axis=0)
    moves = np.einsum("iak,ai->ki", by_row, group.values) if len(group.values) else by_row[:, 0].T
    out += moves * (group.levels >= 0)
