"""The encoded rows as one model sees them, though it may share its reads with others."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from talglm.data.encode.encoder import Encoder
from talglm.data.source import Chunks
from talglm.engine.runner import WORTH_THREADS_BYTES, Runner
from talglm.engine.scanner import Scanner, add_block
from talglm.engine.settings import LOCAL_CACHE_BYTES
from talglm.kernels.block import Block
from talglm.kernels.request import Read, Reply, Request
from talglm.kernels.sums import Reducer, Sums

_MOST_HELD_TASKS = 8
_ROWS_OVER_SUMS = 4  # in bytes; a task with fewer rows spends its time on clearing and adding its sums
_SMALL_JOB = 2e8  # rows × columns²: at most a few milliseconds for a Gram matrix with dummies written out


def is_small(rows: int, width: int) -> bool:
    """Whether a pass costs next to nothing, even with dummies written out."""
    return rows * max(width, 30) ** 2 <= _SMALL_JOB


@dataclass(frozen=True)
class Dataset:
    scanner: Scanner
    owner: int  # which of its encoders
    history: list[Read]  # the reads that this model has had a part in

    @property
    def encoder(self) -> Encoder:
        return self.scanner.encoders.each[self.owner]

    @property
    def chunks(self) -> Chunks:
        return self.scanner.chunks

    @property
    def n_sharing(self) -> int:
        return len(self.scanner.encoders.each)

    @property
    def n_rows(self) -> int:
        """Before any are filtered out or dropped."""
        return self.encoder.segment.n_rows if self.encoder.segment else self.scanner.n_rows

    @property
    def is_small(self) -> bool:
        return is_small(self.scanner.n_rows, self.encoder.width)

    @property
    def is_cached_segment(self) -> bool:
        """A pass for all segments then costs less than work on a sample of each one's short blocks.

        It goes by the default cache, so that no setting of the machine changes a result.
        """
        fits = self.scanner.n_rows * self.scanner.row_bytes <= LOCAL_CACHE_BYTES
        return fits and self.encoder.segment is not None

    def replayed(self, read: Read) -> None:
        """Add a pass that a checkpoint has answered to the history."""
        self.history.append(read)
        if self.n_sharing == 1:  # so that the passes shown are numbered on from there
            self.scanner.runner.history.append(read)


def of_held_rows(request: Request) -> Reply:
    """The sums over rows that a fit holds. They stay on the driver's threads."""
    blocks = request.sample or ()
    if (size := sum(block.__sizeof__() for block in blocks)) < WORTH_THREADS_BYTES:
        sums, started = Sums(), time.perf_counter()
        for block in blocks:
            add_block(block, request.reducers, sums)
        return Reply(sums.settled(), Read(request.purpose, True, 0, time.perf_counter() - started))
    worth = size // (_ROWS_OVER_SUMS * request.sums_bytes + 1)
    step = -(-len(blocks) // min(max(worth // 2 * 2, 2), _MOST_HELD_TASKS))
    chunks = Chunks([_HeldBlocks(blocks[at : at + step]) for at in range(0, len(blocks), step)], None)
    runner = Runner()
    items, work = dict(enumerate(chunks.items)), partial(_add_held, request.reducers)
    sums, _ = runner.run_keeping(
        work, chunks, items, request.purpose, is_pass=True, sums_bytes=request.sums_bytes
    )
    return Reply(sums, runner.history[-1])


@dataclass(frozen=True)
class _HeldBlocks:
    blocks: Sequence[Block]


def _add_held(reducers: Sequence[Reducer], number: int, held: Any, sums: Sums) -> Iterator[int]:
    for block in held.blocks:
        add_block(block, reducers, sums)
        yield 0
