"""Encoded rows, as the kernels take them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.kernels.columns import Columns, ones

# A block's plain arrays.
_BY_ROW = ("y", "codes", "values", "weight", "frequency", "offset", "clusters", "chance", "eta_as_read")


class GroupRows(NamedTuple):
    """Each row's level in one grouping, and the values that multiply that level's effects."""

    levels: Array  # each row's level number; -1 for one that the model has not seen
    values: Array  # effects by rows; no effects at all if the only one is an intercept

    @property
    def filled(self) -> Array:
        """The values, of shape (effects, rows), with the ones of a lone intercept written out."""
        return self.values if len(self.values) else ones(len(self.levels))[None]


@dataclass(frozen=True)
class Block:
    """One batch of encoded rows: the response, the design, and what the options say of each row.

    Rows run along the last axis of every array, so that each column is contiguous. A factor is not written
    out as dummies: each row fills at most one of a factor term's columns, and `codes` says which.
    Nor are the zeros of a sparse matrix: its columns that are mostly zero are in `sparse`, and not `dense`.
    """

    y: Array
    dense: Columns  # the numeric columns, in their own units
    codes: Array  # for each factor term, the column that the row fills; one past the last for a base level
    values: Array  # what the row fills that column with; no rows at all if that is always 1
    weight: Array | None = None  # precision weight times frequency
    frequency: Array | None = None
    offset: Array | None = None
    clusters: Array | None = None  # clusterings by rows
    groups: tuple[GroupRows, ...] = ()
    identity: tuple[int, int] = (0, 0)  # chunk and batch: seeds sampling, wherever the block is computed
    n_read: int = 0  # the rows of the batch, before any were filtered out or dropped
    fold: int = 0  # of a cross-validation
    tally: Mapping[tuple[str, str], Array | int] = field(default_factory=dict)  # rows dropped, levels seen
    sparse: Any = None  # CSR, of rows by all the design's columns, with no entry repeated
    # An importance sample has each row's chance of being kept, and its channels where it was read.
    chance: Array | None = None
    eta_as_read: Array | None = None  # linear predictors by rows
    ancillary_as_read: Array | None = None  # the family's own parameters, which all the rows share

    def __len__(self) -> int:
        return len(self.y)

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        of_groups = [array for group in self.groups for array in group]
        of_sparse = () if self.sparse is None else compressed(self.sparse)
        arrays = (*self._arrays().values(), *of_groups, *of_sparse)
        return int(self.dense.nbytes + sum(array.nbytes for array in arrays))

    @property
    def weights(self) -> Array:
        """Each row's weight, which is 1 if the model has none."""
        return ones(len(self)) if self.weight is None else self.weight

    @property
    def precision(self) -> Array:
        """Each row's precision weight, without its frequency."""
        return self.weights if self.frequency is None else self.weights / self.frequency

    def weigh(self, values: Array) -> Array:
        """Return the values times the rows' weights."""
        return values if self.weight is None else values * self.weight

    def total(self, values: Array) -> float:
        """Return the weighted sum of a value for each row."""
        return float(self.weigh(values).sum())

    def take(self, rows: Array | slice) -> "Block":
        """Return a block of these rows, without the tally."""

        def part(array: Array) -> Array:
            if isinstance(rows, slice):
                return np.ascontiguousarray(array[..., rows])
            return array.take(rows, -1)

        arrays: dict[str, Any] = {name: part(array) for name, array in self._arrays().items()}
        groups = tuple(GroupRows(part(levels), part(values)) for levels, values in self.groups)
        sparse = None if self.sparse is None else self.sparse[rows]
        return replace(self, **arrays, dense=self.dense.take(rows), sparse=sparse, groups=groups, tally={})

    def _arrays(self) -> dict[str, Array]:
        """Return those of the plain arrays that the block has, by their fields' names."""
        return {name: getattr(self, name) for name in _BY_ROW if getattr(self, name) is not None}

    def reweighted(self, factor: Array) -> "Block":
        """Return the same rows, each standing for `factor` times as many."""
        frequency = factor if self.frequency is None else factor * self.frequency
        return replace(self, weight=self.weigh(factor), frequency=frequency)


def compressed(matrix: Any) -> tuple[Array, Array, Array]:
    """Return a CSR matrix's arrays: where each row's entries start, their columns, and their values."""
    return matrix.indptr, matrix.indices, matrix.data


def repack(blocks: Sequence[Block], rows: int) -> list[Block]:
    """Return the blocks joined, in order, into ones of at least `rows` rows. Groupings are left out."""
    batches: list[list[Block]] = [[]]
    filled = 0
    for block in blocks:
        if filled >= rows:
            batches.append([])
            filled = 0
        batches[-1].append(block)
        filled += len(block)
    return [_joined(batch) for batch in batches if batch]


def _joined(blocks: list[Block]) -> Block:
    """Return one block of all these rows, without their groupings."""
    if len(blocks) == 1:
        return replace(blocks[0], groups=())
    arrays: dict[str, Any] = {}
    for name in blocks[0]._arrays():
        arrays[name] = np.concatenate([getattr(block, name) for block in blocks], axis=-1)
    if blocks[0].sparse is not None:
        arrays["sparse"] = scipy.sparse.vstack([block.sparse for block in blocks], "csr")
    return replace(blocks[0], **arrays, dense=Columns.joined([block.dense for block in blocks]), groups=())
