"""One chunk for several models: each batch is decoded once, and encoded once for each distinct design."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.encoder import Encoder, SharedPredictors
from talglm.data.encode.keys import grouped, splits
from talglm.data.encode.row_filter import filtered
from talglm.data.source import Chunk
from talglm.errors import DataError, TalglmError
from talglm.formula.expressions.evaluator import truth
from talglm.kernels.block import Block

_PARTITION_ROWS = 1 << 40  # more than any has, for numbering rows where the chunks' sizes are unknown


class EncodedPart(NamedTuple):
    """One encoder's block, or why it has none."""

    owner: int  # the encoder's number
    content: Block | TalglmError

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return self.content.__sizeof__()


@dataclass(frozen=True)
class Encoders:
    """The encoders of all the models that share a read."""

    each: Sequence[Encoder]
    starts: Sequence[int] | None = None  # the place of each chunk's first row, if folds need it

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        """The columns that any of them reads, with their types."""
        return {column: kind for encoder in self.each for column, kind in encoder.types.items()}

    @cached_property
    def alike(self) -> list[list[int]]:
        """The encoders' numbers, in groups that make the same columns from the same rows."""
        groups: dict[Hashable, list[int]] = {}
        for owner, encoder in enumerate(self.each):
            groups.setdefault(encoder.design, []).append(owner)
        return list(groups.values())

    def parts(
        self, number: int, chunk: Chunk, wanted: Collection[int] | None = None
    ) -> Iterator[EncodedPart | int]:
        """Yield the blocks of the chunk with this number, for the `wanted` encoders or else for all.

        After the blocks of each batch comes the number of rows that it had.
        """
        groups = self._wanted_groups(wanted)
        key = next((encoder.segment.key for encoder in self.each if encoder.segment), None)
        n_blocks = Counter[int]()  # so far, by owner
        start = self.starts[number] if self.starts else number * _PARTITION_ROWS
        for place, split in splits(chunk, self.types, key):
            for group in groups:
                rows = split.of(self.each[group[0]].segment)
                for owner, content in self._encode_in_slices(group, place, rows, start):
                    if isinstance(content, Block):
                        content = replace(content, identity=(number, n_blocks[owner]))
                        n_blocks[owner] += 1
                    yield EncodedPart(owner, content)
            start += split.n_rows
            yield split.n_rows

    def _wanted_groups(self, wanted: Collection[int] | None) -> list[list[int]]:
        """Return the groups of `alike` with only the wanted encoders, and without any that is then empty."""
        if wanted is None:
            return self.alike
        groups = ([owner for owner in group if owner in wanted] for group in self.alike)
        return [group for group in groups if group]

    def _encode_in_slices(
        self, group: list[int], place: str, rows: pa.RecordBatch, start: int
    ) -> Iterator[EncodedPart]:
        """Yield a group's blocks, for as many rows at a time as all its encoders can take."""
        step = min(self.each[owner].batch_rows for owner in group)
        for first in range(0, rows.num_rows, step):
            yield from self._encode(group, place, rows.slice(first, step), start + first)

    def _encode(
        self, group: list[int], place: str, unfiltered: pa.RecordBatch, start: int
    ) -> Iterator[EncodedPart]:
        """Yield a group's blocks for one batch, whose first row is at `start` in the data.

        The filter and the predictors are evaluated once for all. One model's error does not stop the others.
        """
        shared: SharedPredictors = {}
        batch = None
        for owner in group:
            encoder = self.each[owner]
            try:
                if batch is None:
                    batch = filtered(encoder.encoding.spec, self._columns_for(group, unfiltered))
                block, kept = encoder.encode(place, batch, shared)
                blocks = [replace(block, n_read=unfiltered.num_rows)]
                if encoder.folds:
                    blocks = _by_fold(encoder, place, blocks[0], unfiltered, kept, start)
            except TalglmError as error:
                if len(self.each) == 1:  # nobody else needs the rest of the read
                    raise
                yield EncodedPart(owner, error)
            else:
                for block in blocks:
                    yield EncodedPart(owner, block)

    def _columns_for(self, group: list[int], batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return only the columns that the group reads, so that its filter copies no other model's."""
        columns = dict.fromkeys(column for owner in group for column in self.each[owner].types)
        return batch.select(list(columns)) if 0 < len(columns) < batch.num_columns else batch


def _by_fold(
    encoder: Encoder, place: str, block: Block, unfiltered: pa.RecordBatch, kept: Array, start: int
) -> list[Block]:
    """Return a block for each fold. The first also has the counts of the rows that were read and dropped.

    `kept` is a mask of the rows that passed the filter, and `start` is the batch's place in the data.
    """
    folds = encoder.folds
    assert folds
    condition = encoder.encoding.spec.roles.get("filter")
    # The place of each of the block's rows in the unfiltered batch.
    if condition:
        rows = np.flatnonzero(truth(condition, unfiltered).fill_null(False))[kept]
    else:
        rows = np.flatnonzero(kept)
    if encoder.shares_out_counts:
        assert block.frequency is not None
        parts = [_with_counts(block, counts) for counts in folds.shares(start + rows, block.frequency)]
    else:
        keys = unfiltered.select(folds.expression.columns if folds.expression else []).take(rows)
        try:
            order, bounds = grouped(folds.numbers(keys, start + rows), folds.count)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None
        parts = [block.take(order[low:high]) for low, high in pairwise(bounds)]
    # The rows that were read are counted once in all, though a counted row may be in every block.
    n_copies = max(sum(map(len, parts)), 1)
    blocks = [
        replace(part, fold=fold, n_read=len(part) * len(block) // n_copies) for fold, part in enumerate(parts)
    ]
    n_read = block.n_read - sum(later.n_read for later in blocks[1:])
    blocks[0] = replace(blocks[0], tally=block.tally, n_read=n_read)
    return blocks


def _with_counts(block: Block, counts: Array) -> Block:
    """Return the rows with these counts in place of their own, leaving out those that have none."""
    rows = np.flatnonzero(counts)
    part = block.take(rows)
    assert part.frequency is not None
    return replace(part, weight=part.weights / part.frequency * counts[rows], frequency=counts[rows])
