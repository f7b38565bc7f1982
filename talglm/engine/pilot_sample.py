"""Draws the *pilot* sample: rows held in memory, which give a fit its start and its columns' scaling.

It is seeded, spread over the data, and bounded in bytes.
"""

import math
from typing import NamedTuple

import numpy as np

from talglm.engine.column_scaling import choose_scaling
from talglm.engine.dataset import Dataset
from talglm.engine.scanner import spread
from talglm.engine.settings import LOCAL_CACHE_BYTES
from talglm.engine.tasks import READ
from talglm.kernels.block import Block, repack
from talglm.kernels.reducers.sketches import UniformDraw
from talglm.kernels.request import Request, Requests
from talglm.kernels.sample import ENOUGH_CHUNKS, Sample
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import missing_counts, no_rows

# The usual size of the sample. A larger one costs more than it saves.
_SHARE = 1 / 8  # of the rows, at most
_USUAL_ROWS = 250_000
_ROWS_PER_COLUMN = 300  # if that is more
_MOST_BYTES = 160 << 20
# Its least size, even where it is wanted only for centres and scales.
_FEWEST_ROWS = 2000
_FEWEST_ROWS_PER_COLUMN = 20  # if that is more, and takes at most twice _MOST_BYTES

_PLENTY_OF_CHUNKS = 512  # more would only cost the driver, which holds a block of each
# So few chunks cost little beside a pass, though they are read again.
_CHUNKS_PER_READ = 32  # one in so many
_MOST_READ = 64  # and no more than so many
_BLOCK_ROWS = 4096
_SORTED_SPREAD = 0.5  # of the response's own: chunks whose means vary by more seem to be sorted


class _Sizes(NamedTuple):
    """How many rows the data has, and how many the sample is to have."""

    total: int
    wanted: int
    fewest: int


class _PilotDraw(NamedTuple):
    """One try at a sample."""

    chunks: list[int]  # the numbers of those that were read
    chance: float  # that each of their rows had
    sums: Sums
    blocks: list[Block]

    @property
    def n_rows(self) -> int:
        """Return how many rows were drawn."""
        return sum(map(len, self.blocks))


def draw_sample(
    dataset: Dataset, seed: int, wanted: int | None = None, *, may_mix: bool = True, for_start: bool = True
) -> Requests[Sample]:
    """Draw about `wanted` rows, or the usual number. They are the same on any scheduler and with any cache.

    may_mix: whether a factor's dummies may take up the centring of other columns, as an intercept does.
    for_start: whether it will be fitted. If not, it only gives centres and scales, as any few rows do.
    """
    sizes = _sizes(dataset, wanted, for_start=for_start)
    n_chunks = len(dataset.chunks)
    count = _n_chunks_to_read(dataset, sizes)
    drawn = yield from _draw_from_some(dataset, count, sizes, seed)
    may_read_more = count < ENOUGH_CHUNKS <= n_chunks / 2
    if may_read_more and for_start and drawn.blocks and _is_lopsided(drawn.blocks, count):
        # If a few chunks seem sorted, more may do without a whole pass.
        drawn = yield from _draw_from_some(dataset, ENOUGH_CHUNKS, sizes, seed)

    n_usable = sizes.total * drawn.sums.get("rows", 0) / max(drawn.sums[READ], 1)  # a filter may leave few
    is_partial = len(drawn.chunks) < n_chunks
    is_too_few = drawn.n_rows < min(sizes.fewest, n_usable) / 2 or (is_partial and not drawn.blocks)
    if is_too_few or (is_partial and for_start and _is_lopsided(drawn.blocks, len(drawn.chunks))):
        drawn = yield from _draw_from_all(n_chunks, sizes, n_usable, seed, was_partial=is_partial)
        n_usable = drawn.sums.get("rows", 0)
    if not drawn.blocks:
        raise no_rows(dataset.encoder.encoding.spec, list(missing_counts(drawn.sums)))

    has_every_row = drawn.chance >= 1 and drawn.sums[READ] >= sizes.total
    share = 1.0 if has_every_row else min(drawn.n_rows / n_usable, 1.0)
    blocks = repack(drawn.blocks, _BLOCK_ROWS)
    return Sample(blocks, share, drawn.chunks, choose_scaling(dataset, blocks, may_mix=may_mix))


def _sizes(dataset: Dataset, wanted: int | None, *, for_start: bool) -> _Sizes:
    """Return the sizes for a sample of the dataset. A `wanted` size, if there is one, is taken as it is."""
    width = dataset.encoder.width
    row_bytes = dataset.encoder.row_bytes * dataset.n_sharing  # all that share the reads share the memory
    total = max(dataset.n_rows, 1)
    fewest = max(_FEWEST_ROWS, min(_FEWEST_ROWS_PER_COLUMN * width, 2 * _MOST_BYTES // row_bytes))
    usual = int(min(total * _SHARE, max(_USUAL_ROWS, _ROWS_PER_COLUMN * width), _MOST_BYTES / row_bytes))
    by_default = max(usual, fewest) if for_start else fewest
    return _Sizes(total, wanted or by_default, fewest)


def _n_chunks_to_read(dataset: Dataset, sizes: _Sizes) -> int:
    """Return how many chunks the first try draws from.

    Reading part of a row group costs nearly as much as all of it, so few chunks are read, and whole. What the
    default cache keeps costs nothing, since the first pass would have read it anyway.
    """
    scanner = dataset.scanner
    n_chunks = len(dataset.chunks)
    cached_rows = scanner.share_of(dataset.encoder) * (LOCAL_CACHE_BYTES // scanner.row_bytes)
    free_rows = sizes.total if sizes.total <= cached_rows else cached_rows // 3
    plenty_of_rows = sizes.total * _PLENTY_OF_CHUNKS // max(n_chunks, 1)
    rows_read = max(sizes.wanted, min(free_rows, plenty_of_rows))
    cheap_chunks = min(n_chunks // _CHUNKS_PER_READ, _MOST_READ)
    return max(math.ceil(n_chunks * rows_read / sizes.total), cheap_chunks, 2)


def _draw_from_some(dataset: Dataset, count: int, sizes: _Sizes, seed: int) -> Requests[_PilotDraw]:
    """Draw the wanted rows from so many evenly spaced chunks."""
    chunks = spread(count, len(dataset.chunks))
    chunk_rows = dataset.scanner.sizes
    share = dataset.scanner.share_of(dataset.encoder)
    rows = sum(share * chunk_rows[number] for number in chunks)
    return _draw(chunks, sizes.wanted / max(rows, 1), seed)


def _draw_from_all(
    n_chunks: int, sizes: _Sizes, n_usable: float, seed: int, *, was_partial: bool
) -> Requests[_PilotDraw]:
    """Draw from every chunk, after a try that suggests that `n_usable` rows are left to draw from."""
    chunks = list(range(n_chunks))
    wanted = min(sizes.wanted, max(n_usable * _SHARE, sizes.fewest))
    # If only some chunks were seen, the rows that pass the filter may all be in the others.
    presumed_rows = max(n_usable, sizes.total / 4) if was_partial else n_usable
    drawn = yield from _draw(chunks, wanted / max(presumed_rows, 1), seed)
    counted_rows = drawn.sums.get("rows", 0)
    if counted_rows and not drawn.blocks:
        drawn = yield from _draw(chunks, sizes.fewest / counted_rows, seed)
    return drawn


def _draw(chunks: list[int], chance: float, seed: int) -> Requests[_PilotDraw]:
    """Read these chunks, and keep each row with that chance."""
    sums, _ = yield Request([UniformDraw(chance, seed)], "sample", chunks=tuple(chunks))
    return _PilotDraw(chunks, chance, sums, [block for block in sums.get("sample", ()) if len(block)])


def _is_lopsided(blocks: list[Block], n_chosen: int) -> bool:
    """Return whether the chunks seem sorted, so that reading them all costs less than a poor start."""
    y = np.concatenate([block.y for block in blocks])
    if y.min() == y.max():
        return True
    if n_chosen >= ENOUGH_CHUNKS:
        return False
    chunk = np.concatenate([np.full(len(block), block.identity[0]) for block in blocks])
    means = np.bincount(chunk, y) / np.maximum(np.bincount(chunk), 1)
    return bool(means[chunk].std() > _SORTED_SPREAD * y.std())
