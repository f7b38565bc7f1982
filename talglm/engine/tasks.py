"""What runs inside one task of a map-reduce, in this process or on a worker."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from talglm.data.source import Load
from talglm.engine.pieces import take_piece
from talglm.kernels.sums import Sums
from talglm.storage.spill import Spill, Stored

Work = Callable[[int, Any, Sums], Iterator[int]]
"""Takes a chunk's number, the chunk, and the sums to add it to. It yields the rows of each batch it reads."""

READ = "rows read"  # the name of their count in the sums


class _OneBlasThread:
    """Limits BLAS to one thread within a `with` block, since Dask already runs a task on each core.

    The limit is the whole process's, so it is lifted only when the last thread that needs it has left.
    threadpoolctl ignores all other threads from when one changes a limit until that one leaves a `with` block
    of threadpoolctl's. So each change here ends by leaving one, and any thread can make the next.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
                with _blas().limit(limits=None):  # this changes no limit
                    pass
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._limit:  # leaving it restores the limits
                    pass


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _OneBlasThread()


class Watch:
    """Lets tasks in the driver's own process report each batch, and stop when told."""

    def __init__(self, report: Callable[[int, int], None] | None = None) -> None:
        self._report = report
        self.is_stopped = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _WorkerWatch, ()

    def batch(self, number: int, rows: int) -> None:
        """Report a batch of the chunk with that number, or end the task if the read has been stopped."""
        if self.is_stopped:
            raise CancelledError
        if self._report:
            self._report(number, rows)


class _WorkerWatch(Watch):
    """What a watch becomes in another process. Dask cannot stop a task that has begun, so it looks itself."""

    def batch(self, number: int, rows: int) -> None:
        """End the task if its worker has marked it as cancelled."""
        distributed = sys.modules.get("distributed")
        if distributed is None:
            return
        try:
            worker = distributed.get_worker()
        except ValueError:  # this process is no worker
            return
        task = worker.state.tasks.get(worker.get_current_task())
        if task and task.state == "cancelled":
            raise distributed.Reschedule  # unlike an error, harmless if it is wanted again just now


class Keep(Protocol):
    """Which chunks a read is to keep, and how."""

    def __contains__(self, number: int) -> bool:
        """Return whether the chunk with this number is to be kept."""

    def encode(self, chunks: Mapping[int, Any], watch: Watch) -> Any:
        """Return what stands in for each of these chunks from now on."""


@dataclass(frozen=True)
class SharedWork:
    """What all the tasks of one map-reduce have in common."""

    work: Work
    watch: Watch
    keep: Keep | None = None
    holds: bool = False  # some of the sums stay with their tasks
    spill: Spill | None = None  # for those, in the driver's process


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing freed memory back, after which every batch's temporaries are faulted in anew.

    It raises its threshold for that to the size of the largest block freed, so free a large one once.
    """
    np.empty(30 << 20, np.uint8)


def sum_chunks(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> Sums:
    """Do the work on the chunks with these numbers, in order, and return their sums and the rows read."""
    _keep_freed_memory()
    sums = Sums({READ: 0})
    with one_blas_thread, np.errstate(all="ignore"):
        for number, chunk in zip(numbers, chunks, strict=True):
            for rows in job.work(number, chunk, sums):
                sums.add(READ, rows)
                job.watch.batch(number, rows)
    return sums.settled()


def sum_chunks_holding(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> tuple[Sums, Stored]:
    """Sum the chunks, and return the sums that are sent back apart from the piece that stays."""
    sums = sum_chunks(job, numbers, *chunks)
    return sums, take_piece(sums, job.spill)


def encode_chunks(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> Any:
    """Encode the chunks with these numbers, for the cache."""
    assert job.keep
    _keep_freed_memory()
    with one_blas_thread, np.errstate(all="ignore"):
        return job.keep.encode(dict(zip(numbers, chunks, strict=True)), job.watch)


def run_load(load: Load, watch: Watch, spill: Spill | None, number: int) -> Any:
    """Load one part of a CSV file or a stream, and return its report and what it has stored."""
    _keep_freed_memory()
    return load(spill, partial(watch.batch, number))
