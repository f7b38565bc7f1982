"""Chooses, from the pilot sample, the centre and the scale in which each dense column is summed."""

import numpy as np

from talglm._types import Array
from talglm.engine.dataset import Dataset
from talglm.engine.scanner import spread
from talglm.kernels.block import Block
from talglm.kernels.design import ColumnScaling

# The centres and scales come from so many rows of each of so many blocks.
_N_BLOCKS = 4
_ROWS_PER_BLOCK = 256
_FAR_ORIGIN = 30  # times a column's spread
_DWARFED = 1e-6  # of a column's mean. With such values it has a huge range, and zero is a natural origin
_ROWS_SEARCHED = 4096  # for such values


def choose_scaling(dataset: Dataset, blocks: list[Block], *, may_mix: bool) -> ColumnScaling:
    """Return centres and scales that keep sums accurate, whatever the columns' units and origins.

    Columns are centred only if an intercept takes up the shift, or with `may_mix` a full set of dummies.
    """
    encoder = dataset.encoder
    encoding = encoder.encoding
    dense = np.hstack([_some_rows(blocks[n]) for n in spread(_N_BLOCKS, len(blocks))])  # columns by rows
    centre = np.zeros(len(dense))
    if encoding.starts_with_intercept or (may_mix and encoding.constant_columns):
        origin = dense[:, :1]  # taken out first, so that a constant column centres to exactly zero
        centre = origin[:, 0] + (dense - origin).mean(axis=1)
        centre[np.isin(encoder.dense_at, encoding.constant_columns)] = 0.0
    size = np.abs(dense - centre[:, None]).mean(axis=1)
    centre[_would_lose_digits(blocks[0], centre)] = 0.0
    if encoding.spec.formula.absorbed:  # the effects take up a near origin without loss
        centre[np.abs(centre) < _FAR_ORIGIN * size] = 0.0
    size_if_constant = np.where(centre != 0, np.abs(centre), 1.0)
    size = np.where(size > 0, size, size_if_constant)
    scale = np.exp2(-np.round(np.log2(np.clip(size, 1e-300, 1e300))))  # powers of two lose no digit
    return ColumnScaling(encoder.width, encoder.dense_at, centre, scale, compiled=not dataset.is_small)


def _some_rows(block: Block) -> Array:
    """Return the dense columns at evenly spaced rows of the block, as columns by rows."""
    return block.dense.take(np.array(spread(_ROWS_PER_BLOCK, len(block)))).matrix()


def _would_lose_digits(block: Block, centre: Array) -> Array:
    """Return which columns have values so far below their centre that centring would blur them together."""
    sizes = np.abs(block.dense.take(slice(_ROWS_SEARCHED)).matrix())
    return np.asarray(((sizes > 0) & (sizes < _DWARFED * np.abs(centre)[:, None])).any(axis=1))
