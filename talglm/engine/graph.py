"""The one map-reduce: a task for each chunk, and a tree that adds their sums in a fixed order."""

import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from talglm.kernels.sums import Sums, merge

Work = Callable[[int, Any, Sums], Iterator[int]]
"""Adds chunk number n to the sums, yielding the rows read after each batch."""

READ = "rows read"
_MOST_TICKS = 200


class _OneBlasThread:
    """Dask already runs a task on each core. The limit is the whole process's, so count who needs it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _OneBlasThread()


class Watch:
    """Lets tasks in the driver's own process report each batch, and stop when told. Elsewhere it is inert."""

    def __init__(self, report: Callable[[int, int], None] | None = None) -> None:
        self._report, self.is_stopped = report, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Watch, ()

    def batch(self, number: int, rows: int) -> None:
        if self.is_stopped:
            raise CancelledError
        if self._report:
            self._report(number, rows)


@dataclass(frozen=True)
class Job:
    work: Work
    watch: Watch
    encode: Callable[[int, Any], Iterable[Any]] | None = None  # for chunks that are to be kept


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, and every batch's temporaries are faulted in anew.

    It raises its threshold for that to the size of the largest block freed, so free a large one once.
    """
    np.empty(30 << 20, np.uint8)


def _map(job: Job, number: int, chunk: Any) -> Sums:
    _keep_freed_memory()
    sums = Sums({READ: 0})
    with one_blas_thread, np.errstate(all="ignore"):
        for rows in job.work(number, chunk, sums):
            sums.add(READ, rows)
            job.watch.batch(number, rows)
    return sums.settled()


def _keep(job: Job, number: int, chunk: Any) -> "Encoded":
    assert job.encode
    blocks = []
    with one_blas_thread, np.errstate(all="ignore"):
        for block in job.encode(number, chunk):
            blocks.append(block)
            job.watch.batch(number, 0)
    return Encoded(blocks)


@dataclass(frozen=True)
class Encoded:
    """A chunk that is already blocks."""

    blocks: list[Any]

    def __sizeof__(self) -> int:
        return sum(block.__sizeof__() for block in self.blocks)


def _rows_read(sums: Sums) -> int:
    return int(sums[READ])


@dataclass(frozen=True)
class Plan:
    graph: dict[Hashable, Any]
    result: Hashable
    kept: dict[int, Hashable]
    ticks: list[Hashable]  # tiny results that show a cluster's progress without pinning any sums


def plan(job: Job, items: Mapping[int, Any], keep: Iterable[int], fan_in: int) -> Plan:
    token = uuid.uuid4().hex
    graph: dict[Hashable, Any] = {}

    def add(name: str, number: int, function: Any, *arguments: Any) -> Any:
        key = (f"talglm-{name}-{token}", number)
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    shared = TaskRef(f"talglm-job-{token}")  # one copy of the coefficients, however many tasks
    graph[shared.key] = DataNode(shared.key, job)
    kept = {number: add("keep", number, _keep, shared, number, items[number]) for number in keep}
    level = [
        add("map", number, _map, shared, number, kept.get(number, item)) for number, item in items.items()
    ]
    ticks: list[Any] = []
    while True:
        if not ticks and len(level) <= _MOST_TICKS:
            ticks = [add("tick", number, _rows_read, node) for number, node in enumerate(level)]
        if len(level) == 1:
            return Plan(
                graph, level[0].key, {n: node.key for n, node in kept.items()}, [t.key for t in ticks]
            )
        starts = range(0, len(level), fan_in)
        level = [add("sum", len(graph), merge, *level[start : start + fan_in]) for start in starts]
