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
from talglm.data.encode.encoder import Designs, Encoder
from talglm.data.encode.keys import grouped, splits
from talglm.data.encode.row_filter import filtered
from talglm.data.source import Chunk
from talglm.errors import DataError, TalglmError
from talglm.formula.expressions.evaluator import truth
from talglm.kernels.block import Block

_PARTITION_ROWS = 1 << 40  # more than any has, for numbering rows where the chunks' sizes are unknown


class EncodedPart(NamedTuple):
    """One encoder's block, or why it has none."""

    owner: int
    content: Block | TalglmError

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return self.content.__sizeof__()


@dataclass(frozen=True)
class Encoders:
    each: Sequence[Encoder]
    starts: Sequence[int] | None = None  # the place of each chunk's first row, if folds need it

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return {column: kind for encoder in self.each for column, kind in encoder.types.items()}

    @cached_property
    def alike(self) -> list[list[int]]:
        """The encoders that make the same columns from the same rows."""
        groups: dict[Hashable, list[int]] = {}
        for owner, encoder in enumerate(self.each):
            groups.setdefault(encoder.design, []).append(owner)
        return list(groups.values())

    def parts(
        self, number: int, chunk: Chunk, wanted: Collection[int] | None = None
    ) -> Iterator[EncodedPart | int]:
        """After those of each batch comes its number of rows."""
        groups = [
            kept for group in self.alike if (kept := [n for n in group if wanted is None or n in wanted])
        ]
        key, made = next((each.segment.key for each in self.each if each.segment), None), Counter[int]()
        start = self.starts[number] if self.starts else number * _PARTITION_ROWS
        for place, split in splits(chunk, self.types, key):
            for group in groups:
                rows = split.of(self.each[group[0]].segment)
                step = min(self.each[n].batch_rows for n in group)
                for at in range(0, rows.num_rows, step):
                    for owner, content in self._encoded(group, place, rows.slice(at, step), start + at):
                        if isinstance(content, Block):
                            content = replace(content, identity=(number, made[owner]))
                            made[owner] += 1
                        yield EncodedPart(owner, content)
            start += split.n_rows
            yield split.n_rows

    def _encoded(
        self, group: list[int], place: str, whole: pa.RecordBatch, start: int
    ) -> Iterator[EncodedPart]:
        designs, batch = Designs(), None
        for owner in group:
            encoder = self.each[owner]
            try:
                if batch is None:
                    batch = filtered(encoder.encoding.spec, self._narrowed(whole, group))
                block, kept = encoder.encode(place, batch, designs)
                block = replace(block, n_read=whole.num_rows)
                blocks = _by_fold(encoder, place, block, whole, kept, start) if encoder.folds else [block]
            except TalglmError as error:
                if len(self.each) == 1:  # nobody else needs the rest of the read
                    raise
                yield EncodedPart(owner, error)
            else:
                yield from (EncodedPart(owner, block) for block in blocks)

    def _narrowed(self, batch: pa.RecordBatch, group: list[int]) -> pa.RecordBatch:
        """So that a filter copies no other model's columns."""
        columns = dict.fromkeys(column for owner in group for column in self.each[owner].types)
        return batch.select(list(columns)) if 0 < len(columns) < batch.num_columns else batch


def _by_fold(
    encoder: Encoder, place: str, block: Block, whole: pa.RecordBatch, kept: Array, start: int
) -> list[Block]:
    """Return a block for each fold. The first also has the counts of the rows that were read and dropped."""
    folds, condition = encoder.folds, encoder.encoding.spec.roles.get("filter")
    assert folds
    rows = (
        np.flatnonzero(truth(condition, whole).fill_null(False))[kept] if condition else np.flatnonzero(kept)
    )
    if encoder.shares_out_counts:
        assert block.frequency is not None
        parts = [_with_counts(block, counts) for counts in folds.shares(start + rows, block.frequency)]
    else:
        keys = whole.select(folds.expression.columns if folds.expression else []).take(rows)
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
    n_read = block.n_read - sum(each.n_read for each in blocks[1:])
    blocks[0] = replace(blocks[0], tally=block.tally, n_read=n_read)
    return blocks


def _with_counts(block: Block, counts: Array) -> Block:
    """Return the rows with these counts in place of their own, leaving out those that have none."""
    rows = np.flatnonzero(counts)
    part = block.take(rows)
    assert part.frequency is not None
    return replace(part, weight=part.weights / part.frequency * counts[rows], frequency=counts[rows])
