"""The one map-reduce: tasks that sum chunks, and a tree that adds their sums in a fixed order."""

import sys
import threading
import uuid
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache, partial
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from talglm.data.source import Load
from talglm.engine.pieces import take_piece
from talglm.kernels.sums import Sums, merge
from talglm.storage.spill import Spill, Stored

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
    """Lets tasks in the driver's own process report each batch, and stop when told."""

    def __init__(self, report: Callable[[int, int], None] | None = None) -> None:
        self._report, self.is_stopped = report, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _WorkerWatch, ()

    def batch(self, number: int, rows: int) -> None:
        if self.is_stopped:
            raise CancelledError
        if self._report:
            self._report(number, rows)


class _WorkerWatch(Watch):
    """What a watch becomes in another process. Dask cannot stop a task that has begun, so it looks itself."""

    def batch(self, number: int, rows: int) -> None:
        if distributed := sys.modules.get("distributed"):
            try:
                worker = distributed.get_worker()
            except ValueError:
                return
            task = worker.state.tasks.get(worker.get_current_task())
            if task and task.state == "cancelled":
                raise distributed.Reschedule  # unlike an error, harmless if it is wanted again just now


@dataclass(frozen=True)
class SharedWork:
    work: Work
    watch: Watch
    encode: Callable[[int, Any], Iterable[Any]] | None = None  # for chunks that are to be kept
    holds: bool = False  # some of the sums stay with their tasks
    spill: Spill | None = None  # for those, in the driver's process


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, and every batch's temporaries are faulted in anew.

    It raises its threshold for that to the size of the largest block freed, so free a large one once.
    """
    np.empty(30 << 20, np.uint8)


def run_here(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> Sums:
    """One task."""
    _keep_freed_memory()
    sums = Sums({READ: 0})
    with one_blas_thread, np.errstate(all="ignore"):
        for number, chunk in zip(numbers, chunks, strict=True):
            for rows in job.work(number, chunk, sums):
                sums.add(READ, rows)
                job.watch.batch(number, rows)
    return sums.settled()


def _run_holding(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> tuple[Sums, Stored]:
    sums = run_here(job, numbers, *chunks)
    return sums, take_piece(sums, job.spill)


def _keep(job: SharedWork, numbers: Sequence[int], *chunks: Any) -> "Encoded":
    assert job.encode
    blocks: dict[int, list[Any]] = {number: [] for number in numbers}
    with one_blas_thread, np.errstate(all="ignore"):
        for number, chunk in zip(numbers, chunks, strict=True):
            for block in job.encode(number, chunk):
                blocks[number].append(block)
                job.watch.batch(number, 0)
    return Encoded(blocks)


@dataclass(frozen=True)
class Encoded:
    """Stands in for each of some chunks, which are already blocks."""

    blocks: Mapping[int, Sequence[Any]]  # by the chunk's number

    def __sizeof__(self) -> int:
        return sum(block.__sizeof__() for each in self.blocks.values() for block in each)


def _rows_read(sums: Sums) -> int:
    return int(sums[READ])


@dataclass(frozen=True)
class TaskGraph:
    graph: dict[Hashable, Any]
    result: Hashable
    kept: dict[Hashable, list[int]]  # the chunks that each of these tasks encodes
    held: list[Hashable]  # the pieces
    ticks: list[Hashable]  # tiny results that show a cluster's progress without pinning any sums


def plan(
    job: SharedWork, items: Mapping[int, Any], keep: Collection[int], fan_in: int, per_task: int
) -> TaskGraph:
    token = uuid.uuid4().hex
    graph: dict[Hashable, Any] = {}

    def add(name: str, number: int, function: Any, *arguments: Any) -> Any:
        key = (f"talglm-{name}-{token}", number)
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    shared = TaskRef(f"talglm-job-{token}")  # one copy of the coefficients, however many tasks
    graph[shared.key] = DataNode(shared.key, job)
    order, level, kept, held = list(items), [], {}, []
    for start in range(0, len(order), per_task):
        run = {number: items[number] for number in order[start : start + per_task]}
        if numbers := [number for number in run if number in keep]:
            encoded = add("keep", numbers[0], _keep, shared, numbers, *(run[n] for n in numbers))
            kept[encoded.key] = numbers
            run |= dict.fromkeys(numbers, encoded)
        mapped = add(
            "map", order[start], _run_holding if job.holds else run_here, shared, [*run], *run.values()
        )
        if job.holds:
            held.append(add("piece", order[start], getitem, mapped, 1).key)
            mapped = add("sums", order[start], getitem, mapped, 0)
        level.append(mapped)
    ticks: list[Any] = []
    while True:
        if not ticks and len(level) <= _MOST_TICKS:
            ticks = [add("tick", number, _rows_read, node) for number, node in enumerate(level)]
        if len(level) == 1:
            return TaskGraph(graph, level[0].key, kept, held, [tick.key for tick in ticks])
        starts = range(0, len(level), fan_in)
        level = [add("sum", len(graph), merge, *level[start : start + fan_in]) for start in starts]


def _load(load: Load, watch: Watch, spill: Spill | None, number: int) -> Any:
    _keep_freed_memory()
    return load(spill, partial(watch.batch, number))


def _listed(*values: Any) -> list[Any]:
    return list(values)


def plan_loads(loads: Sequence[Load], watch: Watch, spill: Spill | None) -> TaskGraph:
    """The result lists their reports, and what each has stored is held."""
    token, graph = uuid.uuid4().hex, dict[Hashable, Any]()
    for number, load in enumerate(loads):
        key = (f"talglm-load-{token}", number)
        graph[key] = Task(key, partial(_load, load, watch, spill, number))
        for place, name in enumerate(("report", "piece")):
            own = (f"talglm-{name}-{token}", number)
            graph[own] = Task(own, getitem, TaskRef(key), place)
    reports, held = (
        [(f"talglm-{name}-{token}", n) for n in range(len(loads))] for name in ("report", "piece")
    )
    graph[token] = Task(token, _listed, *map(TaskRef, reports))
    return TaskGraph(graph, token, {}, [*held], [*reports[:: -(-len(loads) // _MOST_TICKS)]])
