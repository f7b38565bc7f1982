"""Sums over rows that a fit holds in memory, such as its pilot sample. They stay on the driver's threads."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from talglm.data.source import Chunks
from talglm.engine.runner import WORTH_THREADS_BYTES, Runner
from talglm.engine.scanner import add_block
from talglm.kernels.block import Block
from talglm.kernels.request import Read, Reply, Request
from talglm.kernels.sums import Reducer, Sums

_FEWEST_TASKS = 2
_MOST_TASKS = 8
_ROWS_OVER_SUMS = 4  # in bytes; a task with fewer rows spends its time on clearing and adding its sums


def sum_held_rows(request: Request) -> Reply:
    """Answer a request whose `sample` holds the rows. Few rows are summed on this thread."""
    blocks = request.sample or ()
    rows_bytes = sum(block.__sizeof__() for block in blocks)
    if rows_bytes < WORTH_THREADS_BYTES:
        started = time.perf_counter()
        sums = Sums()
        for block in blocks:
            add_block(block, request.reducers, sums)
        return Reply(sums.settled(), Read(request.purpose, True, 0, time.perf_counter() - started))

    worthwhile_tasks = rows_bytes // (_ROWS_OVER_SUMS * request.sums_bytes + 1)
    n_tasks = min(max(worthwhile_tasks // 2 * 2, _FEWEST_TASKS), _MOST_TASKS)  # an even number
    per_task = math.ceil(len(blocks) / n_tasks)
    chunks = Chunks([_HeldBlocks(blocks[at : at + per_task]) for at in range(0, len(blocks), per_task)], None)
    runner = Runner()
    sums, _ = runner.run_keeping(
        partial(_add_blocks, request.reducers),
        chunks,
        dict(enumerate(chunks.items)),
        request.purpose,
        is_pass=True,
        sums_bytes=request.sums_bytes,
    )
    return Reply(sums, runner.history[-1])


@dataclass(frozen=True)
class _HeldBlocks:
    """One task's share of the rows, which stands where a chunk of the data would."""

    blocks: Sequence[Block]


def _add_blocks(reducers: Sequence[Reducer], number: int, held: Any, sums: Sums) -> Iterator[int]:
    """Add one task's blocks to the sums. They count as no rows read."""
    for block in held.blocks:
        add_block(block, reducers, sums)
        yield 0
