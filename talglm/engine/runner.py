"""Runs map-reduces on threads or on the active cluster, and keeps the record of what was read."""

import contextlib
import sys
import time
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import dask.system
import dask.threaded
from dask.base import get_scheduler

from talglm.data.source import Chunks, Source
from talglm.engine import settings
from talglm.engine.graph import READ, SharedWork, TaskGraph, Watch, Work, one_blas_thread, plan, run_here
from talglm.engine.pieces import OfPieces, Scattered, each_held
from talglm.engine.progress import Advance, Progress
from talglm.kernels.request import Read
from talglm.kernels.sums import Sums
from talglm.storage import Location
from talglm.storage.spill import Spill

if TYPE_CHECKING:
    from talglm.engine.cluster import Cluster


# A graph costs the driver and the scheduler memory and time for each task, so past this many
# a task takes several chunks. There are still enough to keep every thread busy to the end.
_MOST_TASKS, _TASKS_PER_THREAD = 512, 16
_SUMS_HELD_BYTES = 64 << 20  # by a task that adds up others' results
_LARGE_SUMS_BYTES, _ALL_SUMS_BYTES = 8 << 20, 128 << 20  # of one task; and then of all, on short data
_SUMS_BYTES_PER_ROW = 16  # on long data. A task's piece is then about as large as its sums
_GUESSED_CHUNK_ROWS = 100_000
_HELD_SHARE = 0.5  # of the cache's budget, and beside it
WORTH_THREADS_BYTES = 2 << 20  # of rows; fewer are summed before a graph would be scheduled


@dataclass
class Runner:
    cluster: "Cluster | None" = None
    get: Any = dask.threaded.get
    progress: Progress = field(default_factory=Progress)
    history: list[Read] = field(default_factory=list)
    n_threads: int = 1  # of the cluster, when the work began
    _reading: "ReadInProgress | None" = None
    _scattered: WeakSet[Scattered] = field(default_factory=WeakSet)

    @classmethod
    def for_source(cls, source: Source, progress: Progress) -> "Runner":
        """Use the scheduler that any Dask collection would."""
        # Asking imports distributed, which is slow. If it is not loaded, there is no client.
        is_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
        get = (get_scheduler() if is_chosen else None) or dask.threaded.get
        client = getattr(get, "__self__", None)
        if client is None:
            return cls(None, get, progress)
        if source.in_memory:
            return cls(progress=progress)
        from talglm.engine.cluster import Cluster

        cluster = Cluster(client, source.landmarks())
        return cls(cluster, progress=progress, n_threads=cluster.n_threads())

    def require_visible(self, location: Location) -> None:
        """Raise an error unless every worker can see this file, as it must to write beside it."""
        if self.cluster:
            self.cluster.add_landmark(location)

    @property
    def n_passes(self) -> int:
        return sum(read.is_pass for read in self.history)

    @property
    def most_tasks(self) -> int:
        return max(_MOST_TASKS, _TASKS_PER_THREAD * self.n_threads)

    @property
    def fewest_tasks(self) -> int:
        """That are worth a graph of their own. Only a large cluster changes this, or `most_tasks`."""
        return self.n_threads if self.most_tasks > _MOST_TASKS else 2

    def cache_bytes(self) -> int:
        if (chosen := settings.cache_bytes()) is not None:
            return chosen
        return self.cluster.cache_bytes() if self.cluster else settings.LOCAL_CACHE_BYTES

    def new_spill(self) -> Spill | None:
        """A cluster's workers have their own."""
        return None if self.cluster else Spill(int(_HELD_SHARE * self.cache_bytes()))

    @contextlib.contextmanager
    def reading(
        self, purpose: str, n_rows: int, n_chunks: int, *, is_pass: bool
    ) -> Iterator["ReadInProgress"]:
        """Show and record one read. Any that are made meanwhile count as parts of it."""
        if self._reading:
            yield self._reading
            return
        title = f"pass {self.n_passes + 1} ({purpose})" if is_pass else purpose
        started = time.perf_counter()
        with self.progress.reading(title) as advance:
            self._reading = reading = ReadInProgress(advance, n_rows, n_chunks)
            try:
                yield reading
            finally:
                self._reading = None
        self.history.append(Read(purpose, is_pass, reading.rows_read, time.perf_counter() - started))
        self.progress.finished(title, reading.rows_read, self.history[-1].seconds)

    def run(self, work: Work, chunks: Chunks, purpose: str, *, is_pass: bool) -> Sums:
        return self.run_keeping(work, chunks, dict(enumerate(chunks.items)), purpose, is_pass=is_pass)[0]

    def run_keeping(
        self,
        work: Work,
        chunks: Chunks,
        items: Mapping[int, Any],
        purpose: str,
        *,
        is_pass: bool,
        keep: Collection[int] = (),
        encode: Any = None,
        sums_bytes: int = 0,
        holds: bool = False,
    ) -> tuple[Sums, dict[int, Any]]:
        """Reduce these items. Those in `keep` come back encoded, to stand in for them from now on.

        `sums_bytes` is about how large one task's result is. If the work `holds`, those sums become pieces.
        """
        if not items:
            return Sums({READ: 0}), {}
        n_rows = sum(chunks.sizes[number] for number in items) if chunks.sizes else 0
        with self.reading(purpose, n_rows, len(items), is_pass=is_pass) as reading:
            spill = self.new_spill() if holds else None
            job = SharedWork(work, Watch(reading.batch), encode, holds, spill)
            n_tasks = self._n_tasks(sums_bytes, n_rows or _GUESSED_CHUNK_ROWS * len(items))
            tasks = plan(job, items, keep, _fan_in(sums_bytes), -(-len(items) // n_tasks))
            tasks.graph.update(chunks.graph)
            sums: Sums
            sums, staying = self.computed(tasks, job.watch, lambda share: reading.chunks(share * len(items)))
            reading.rows_read += sums[READ]
        if holds:
            self._scattered.add(scattered := Scattered(staying[len(tasks.kept) :], spill))
            for fit, own, name, held in each_held(sums):
                own[name] = _ScatteredPieces(self, scattered, (fit, name), held.n_rows)
        pairs = zip(tasks.kept.values(), staying, strict=False)
        return sums, {number: each for numbers, each in pairs for number in numbers}

    def _n_tasks(self, sums_bytes: int, n_rows: int) -> int:
        """Large sums take time to clear and to add, and memory while they wait, so they get fewer tasks."""
        if sums_bytes <= _LARGE_SUMS_BYTES:
            return self.most_tasks
        threads = self.n_threads if self.cluster else dask.system.CPU_COUNT
        worth = max(_ALL_SUMS_BYTES, _SUMS_BYTES_PER_ROW * n_rows) // sums_bytes
        return min(max(worth // threads, 1) * threads, self.most_tasks)

    def computed(
        self, tasks: TaskGraph, watch: Watch, advance: Callable[[float], None]
    ) -> tuple[Any, list[Any]]:
        """With what stays of the tasks: the kept chunks, and then the pieces."""
        if self.cluster:
            return self.cluster.run(tasks, advance)
        try:
            with one_blas_thread:
                sums, *staying = self.get(tasks.graph, [tasks.result, *tasks.kept, *tasks.held])
        finally:
            watch.is_stopped = True  # after an error or Ctrl-C, running tasks end at their next batch
        return sums, staying

    def over_pieces(self, work: Work, pieces: Sequence[Any], sums_bytes: int) -> Sums:
        """On a cluster each piece has its own task, so that none has to travel."""
        job, items = SharedWork(work, Watch()), dict(enumerate(pieces))
        if not self.cluster and sum(piece.nbytes for piece in pieces) < WORTH_THREADS_BYTES:
            return run_here(job, list(items), *pieces)
        per_task = 1 if self.cluster else -(-len(items) // dask.system.CPU_COUNT)
        tasks = plan(job, items, (), _fan_in(sums_bytes), per_task)
        return Sums(self.computed(tasks, job.watch, lambda share: None)[0])

    def release_pieces(self) -> None:
        """Those of a pass go when the fit lets go of them, unless a traceback holds on."""
        for scattered in list(self._scattered):
            scattered.release()


def _fan_in(sums_bytes: int) -> int:
    return min(max(_SUMS_HELD_BYTES // (sums_bytes + 1), 2), 8)


@dataclass(frozen=True)
class _ScatteredPieces:
    runner: Runner
    scattered: Scattered
    key: tuple[Hashable, Hashable]
    n_rows: int

    def reduce(self, add: Callable[[Any, Sums], None], sums_bytes: int) -> Sums:
        return self.runner.over_pieces(OfPieces(self.key, add), self.scattered.pieces, sums_bytes)


@dataclass
class ReadInProgress:
    advance: Advance
    n_rows: int  # zero if unknown
    n_chunks: int
    rows_read: int = 0
    _begun: set[int] = field(default_factory=set)

    def batch(self, number: int, rows: int) -> None:
        self.advance(rows / self.n_rows if self.n_rows else (number not in self._begun) / self.n_chunks, rows)
        self._begun.add(number)

    def chunks(self, count: float) -> None:
        self.advance(count / self.n_chunks, int(self.n_rows * count / self.n_chunks))
