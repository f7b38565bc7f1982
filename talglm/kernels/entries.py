"""A factor's rows as Arrow gives them: each is the number of an *entry* in a dictionary.

NumPy would first widen the numbers to 64 bits, which takes longer than the work itself.
"""

import numpy as np

from talglm._types import Array
from talglm.errors import DataError
from talglm.kernels.machine_code import loops


def entry_counts(entries: Array, n_entries: int, compiled: bool) -> Array:
    """Return how many rows have each entry, and refuse a row whose number is outside the dictionary."""
    counts = np.zeros(n_entries, np.int64)
    if compiled:
        loops.factors.count(entries, counts)
    else:
        counts = np.bincount(entries[entries >= 0].astype(np.intp), minlength=n_entries)[:n_entries]
    if counts.sum() < len(entries):
        raise DataError("A categorical column is damaged: it has a code for which there is no category.")
    return counts


def looked_up(table: Array, entries: Array, compiled: bool) -> Array:
    """Return the table's value for each row's entry. `entry_counts` must have checked the entries."""
    if not compiled:
        return table.take(entries)
    values = np.empty(len(entries), table.dtype)
    loops.factors.look_up(table, entries, values)
    return values
