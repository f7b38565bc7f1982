"""Draws the pilot sample: seeded, spread over the data, and bounded in bytes."""

import math
from collections.abc import Sequence

import numpy as np

from talglm._types import Array
from talglm.engine.dataset import Dataset
from talglm.engine.graph import READ
from talglm.engine.scanner import spread
from talglm.engine.settings import LOCAL_CACHE_BYTES
from talglm.kernels.block import Block, repack
from talglm.kernels.design import ColumnScaling
from talglm.kernels.reducers.sketches import UniformDraw
from talglm.kernels.request import Request, Requests
from talglm.kernels.sample import ENOUGH_CHUNKS, Sample
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import missing_counts, no_rows

_SHARE, _USUAL_ROWS, _ROWS_PER_COLUMN = 1 / 8, 250_000, 300  # a larger sample costs more than it saves
_MOST_BYTES = 160 << 20
_PLENTY_OF_CHUNKS = 512  # more would only cost the driver, which holds a block of each
_CHUNKS_PER_READ, _MOST_READ = 32, 64  # so few cost little beside a pass, though they are read again
_BLOCK_ROWS = 4096
_FAR_ORIGIN = 30  # times a column's spread
_DWARFED = 1e-6  # of a column's mean. With such values it has a huge range, and zero is a natural origin


def _scaling(dataset: Dataset, blocks: list[Block], *, may_mix: bool) -> ColumnScaling:
    """Centres and scales that keep sums accurate whatever the columns' units and origins."""
    encoder = dataset.encoder
    dense = np.hstack(
        [blocks[n].dense.take(np.array(spread(256, len(blocks[n])))).matrix() for n in spread(4, len(blocks))]
    )
    centre = np.zeros(len(dense))
    encoding = encoder.encoding
    if encoding.starts_with_intercept or (may_mix and encoding.constant_columns):
        origin = dense[:, :1]  # taken out first, so that a constant column centres to exactly zero
        centre = origin[:, 0] + (dense - origin).mean(axis=1)
        centre[np.isin(encoder.dense_at, encoding.constant_columns)] = 0.0
    size = np.abs(dense - centre[:, None]).mean(axis=1)
    centre[_would_lose_digits(blocks[0], centre)] = 0.0
    if encoding.spec.formula.absorbed:  # the effects take up a near origin without loss
        centre[np.abs(centre) < _FAR_ORIGIN * size] = 0.0
    size = np.where(size > 0, size, np.where(centre != 0, np.abs(centre), 1.0))
    scale = np.exp2(-np.round(np.log2(np.clip(size, 1e-300, 1e300))))  # powers of two lose no digit
    return ColumnScaling(encoder.width, encoder.dense_at, centre, scale, compiled=not dataset.is_small)


def _would_lose_digits(block: Block, centre: Array) -> Array:
    """Return which columns have values so far below their centre that centring would blur them together."""
    sizes = np.abs(block.dense.take(slice(_BLOCK_ROWS)).matrix())
    return np.asarray(((sizes > 0) & (sizes < _DWARFED * np.abs(centre)[:, None])).any(axis=1))


def draw_sample(
    dataset: Dataset, seed: int, wanted: int | None = None, *, may_mix: bool = True, for_start: bool = True
) -> Requests[Sample]:
    """The same rows on any scheduler and with any cache.

    Unless `may_mix`, only an intercept absorbs centring. Unless it is `for_start`, it need only give
    centres and scales, which a few rows from anywhere do.
    """
    scanner, width = dataset.scanner, dataset.encoder.width
    row_bytes = dataset.encoder.row_bytes * dataset.n_sharing  # all that share the reads share the memory
    total, n_chunks = max(dataset.n_rows, 1), len(dataset.chunks)
    fewest = max(2000, min(20 * width, 2 * _MOST_BYTES // row_bytes))
    usual = int(min(total * _SHARE, max(_USUAL_ROWS, _ROWS_PER_COLUMN * width), _MOST_BYTES / row_bytes))
    wanted = wanted or max(usual * for_start, fewest)

    def draw(numbers: Sequence[int], chance: float) -> Requests[tuple[Sums, list[Block]]]:
        sums, _ = yield Request([UniformDraw(chance, seed)], "sample", chunks=tuple(numbers))
        return sums, [block for block in sums.get("sample", ()) if len(block)]

    # Reading part of a row group costs nearly as much as all of it, so read few chunks, and whole.
    # What the default cache keeps costs nothing, since the first pass would have read it anyway.
    own = scanner.share_of(dataset.encoder)
    sizes, free = [own * size for size in scanner.sizes], own * (LOCAL_CACHE_BYTES // scanner.row_bytes)
    plenty = total * _PLENTY_OF_CHUNKS // max(n_chunks, 1)
    rows_read = max(wanted, min(total if total <= free else free // 3, plenty))
    first = max(math.ceil(n_chunks * rows_read / total), min(n_chunks // _CHUNKS_PER_READ, _MOST_READ), 2)
    for count in (first, ENOUGH_CHUNKS):  # if a few seem sorted, more may do without a whole pass
        chosen = spread(count, n_chunks)
        sums, blocks = yield from draw(chosen, chance := wanted / max(sum(sizes[n] for n in chosen), 1))
        if not (
            count < ENOUGH_CHUNKS <= n_chunks / 2 and for_start and blocks and _is_lopsided(blocks, count)
        ):
            break
    used = total * sums.get("rows", 0) / max(sums[READ], 1)  # a filter may leave few of the rows
    is_partial = len(chosen) < n_chunks
    is_too_few = sum(map(len, blocks)) < min(fewest, used) / 2 or (is_partial and not blocks)
    if is_too_few or (is_partial and for_start and _is_lopsided(blocks, len(chosen))):
        # If only some chunks were seen, the rows that pass the filter may all be in the others.
        chance = min(wanted, max(used * _SHARE, fewest)) / max(used, total / 4 * is_partial, 1)
        sums, blocks = yield from draw(chosen := list(range(n_chunks)), chance)
        used = sums.get("rows", 0)
        if used and not blocks:
            sums, blocks = yield from draw(chosen, chance := fewest / used)
    if not blocks:
        raise no_rows(dataset.encoder.encoding.spec, list(missing_counts(sums)))
    blocks = repack(blocks, _BLOCK_ROWS)
    share = 1.0 if chance >= 1 and sums[READ] >= total else min(sum(map(len, blocks)) / used, 1.0)
    return Sample(blocks, share, chosen, _scaling(dataset, blocks, may_mix=may_mix))


def _is_lopsided(blocks: list[Block], n_chosen: int) -> bool:
    """Whether the chunks seem sorted, so that a read of them all costs less than a poor start would."""
    y = np.concatenate([block.y for block in blocks])
    if y.min() == y.max():
        return True
    if n_chosen >= ENOUGH_CHUNKS:
        return False
    chunk = np.concatenate([np.full(len(block), block.identity[0]) for block in blocks])
    means = np.bincount(chunk, y) / np.maximum(np.bincount(chunk), 1)
    return bool(means[chunk].std() > 0.5 * y.std())
