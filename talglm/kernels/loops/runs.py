"""Merges sorted runs of keyed sums."""

from talglm._types import Array
from talglm.kernels.loops.compiling import compiled


@compiled
def count_union(keys: Array, other_keys: Array) -> int:
    """Return how many distinct keys two sorted runs have between them."""
    i = j = count = 0
    while i < len(keys) and j < len(other_keys):
        i, j, count = i + (keys[i] <= other_keys[j]), j + (keys[i] >= other_keys[j]), count + 1
    return count + len(keys) - i + len(other_keys) - j


@compiled
def merge(
    keys: Array, rows: Array, other_keys: Array, other_rows: Array, merged_keys: Array, merged_rows: Array
) -> None:
    """Write two sorted runs as one, with the rows of equal keys added. `merged_rows` starts as zeros."""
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
