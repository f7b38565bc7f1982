"""Runs map-reduces on threads or on the active cluster, and keeps the record of what was read."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from talglm import lazy_dask
from talglm.data.source import Chunks, Source
from talglm.engine import settings
from talglm.engine.downloader import Downloader
from talglm.engine.graph import TaskGraph, add_in_a_tree, plan
from talglm.engine.pieces import OfPieces, PieceKey, Scattered, held_sums
from talglm.engine.progress import Advance, Progress
from talglm.engine.tasks import READ, Keep, SharedWork, Watch, Work, one_blas_thread, sum_chunks
from talglm.kernels.request import Read
from talglm.kernels.sums import Sums
from talglm.storage import Location
from talglm.storage.disk_cache import DiskCache
from talglm.storage.spill import Spill

if TYPE_CHECKING:
    from talglm.engine.cluster import Cluster

_LOG = logging.getLogger(__name__)

# A graph costs the driver and the scheduler memory and time for each task, so past this many
# a task takes several chunks.
_MOST_TASKS = 512
_TASKS_PER_THREAD = 16  # a large cluster gets more, to keep every thread busy to the end
_SUMS_HELD_BYTES = 64 << 20  # by a task that adds up others' results
_MOST_FAN_IN = 8  # results that such a task adds up, however small they are
_SMALL_SUMS_BYTES = 16 << 10
_LARGE_SUMS_BYTES = 8 << 20  # of one task; sums that are larger get fewer tasks
_ALL_SUMS_BYTES = 128 << 20  # that all those tasks may then make, on short data
_SUMS_BYTES_PER_ROW = 16  # and on long data. A task's piece is then about as large as its sums
_GUESSED_CHUNK_ROWS = 100_000  # where the chunks' sizes are unknown
_HELD_SHARE = 0.5  # of the cache's budget: what pieces and loaded columns may take in memory, beside it
WORTH_THREADS_BYTES = 2 << 20  # of rows; fewer are summed before a graph would be scheduled


@dataclass
class Runner:
    """Runs one session's map-reduces, shows their progress, and lists them in its `history`."""

    cluster: "Cluster | None" = None
    # Dask's scheduler, where there is no cluster.
    get: Any = field(default_factory=lambda: lazy_dask.get_on_threads)
    progress: Progress = field(default_factory=Progress)
    history: list[Read] = field(default_factory=list)
    n_threads: int = 1  # of the cluster, when the work began
    _reading: "ReadInProgress | None" = None
    _downloader: Downloader | None = None
    _scattered: WeakSet[Scattered] = field(default_factory=WeakSet)

    @classmethod
    def for_source(cls, source: Source, progress: Progress) -> "Runner":
        """Return a runner with the scheduler that any Dask collection would use.

        Data that is in this process's memory stays on its threads, even if there is a cluster.
        """
        # Asking imports distributed, which is slow. If it is not loaded, there is no client.
        is_chosen = "distributed" in sys.modules or lazy_dask.config.get("scheduler", None)
        get = (lazy_dask.get_scheduler() if is_chosen else None) or lazy_dask.get_on_threads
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
        """Return how many of the reads so far took in all the rows and columns."""
        return sum(read.is_pass for read in self.history)

    @property
    def most_tasks(self) -> int:
        """Return how many tasks may sum the chunks of one read."""
        return max(_MOST_TASKS, _TASKS_PER_THREAD * self.n_threads)

    @property
    def fewest_tasks(self) -> int:
        """Return how few tasks are worth a graph of their own. Only a large cluster raises this."""
        return self.n_threads if self.most_tasks > _MOST_TASKS else 2

    def cache_bytes(self) -> int:
        """Return the budget for keeping encoded chunks: the user's, or one that suits the machines."""
        chosen = settings.cache_bytes()
        if chosen is not None:
            return chosen
        return self.cluster.cache_bytes() if self.cluster else settings.LOCAL_CACHE_BYTES

    def new_disk_cache(self) -> DiskCache | None:
        """Return a cache on the disk of each process that runs tasks, unless they end with each read."""
        has_lasting_processes = self.cluster or self.get in (lazy_dask.get_on_threads, lazy_dask.get_sync)
        budget = settings.disk_bytes()
        return DiskCache(budget) if has_lasting_processes and budget else None

    def close_disk_cache(self, disk: DiskCache) -> None:
        """Close the cache in every process. A worker may refer to its own long after its last task."""
        disk.close()
        if self.cluster:
            self.cluster.tidy_workers(disk.close)

    def new_spill(self) -> Spill | None:
        """Return a store that overflows to disk, or None on a cluster, whose workers have their own."""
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
        """Do the work on all the chunks, and return the sums."""
        return self.run_keeping(work, chunks, dict(enumerate(chunks.items)), purpose, is_pass=is_pass)[0]

    def run_keeping(
        self,
        work: Work,
        chunks: Chunks,
        items: Mapping[int, Any],
        purpose: str,
        *,
        is_pass: bool,
        keep: Keep | None = None,
        sums_bytes: int = 0,
        holds: bool = False,
    ) -> tuple[Sums, dict[int, Any]]:
        """Do the work on some chunks, and return the sums, and by number the chunks that were kept.

        items: by number, the chunks to read, or what an earlier read has kept in their place.
        keep: which of them come back encoded, to stand in for them from now on.
        sums_bytes: about how large one task's result is.
        holds: whether the work makes `Held` sums. They stay with their tasks, and come back as `Pieces`.
        """
        if not items:
            return Sums({READ: 0}), {}
        n_rows = sum(chunks.sizes[number] for number in items) if chunks.sizes else 0
        with self.reading(purpose, n_rows, len(items), is_pass=is_pass) as reading:
            spill = self.new_spill() if holds else None
            job = SharedWork(work, Watch(reading.batch), keep, holds, spill)
            n_tasks = self._n_tasks(sums_bytes, n_rows or _GUESSED_CHUNK_ROWS * len(items))
            per_task = math.ceil(len(items) / n_tasks)
            runs_on = f"a cluster of {self.n_threads} threads" if self.cluster else "this machine"
            _LOG.debug("%s: %d chunks, %d to a task, on %s", purpose, len(items), per_task, runs_on)
            # Chunks that a graph makes lie where Dask has put them.
            places = {} if chunks.graph else {number: number / len(chunks) for number in items}
            tasks = plan(job, self._downloading(chunks, items), _fan_in(sums_bytes), per_task, places)
            tasks.graph.update(chunks.graph)
            sums: Sums
            sums, staying = self.compute(tasks, job.watch, lambda share: reading.chunks(share * len(items)))
            reading.rows_read += sums[READ]
        n_kept = len(tasks.kept)
        if holds:
            of_pieces = {number: tasks.places[key] for number, key in enumerate(tasks.held) if places}
            self._attach_pieces(sums, Scattered(staying[n_kept:], spill), of_pieces)
        kept: dict[int, Any] = {}
        for numbers, encoded in zip(tasks.kept.values(), staying[:n_kept], strict=True):
            kept |= dict.fromkeys(numbers, encoded)
        return sums, kept

    def _downloading(self, chunks: Chunks, items: Mapping[int, Any]) -> Mapping[int, Any]:
        """Begin to download any remote chunks, and return the items which then read the copies."""
        if not chunks.remote_columns:
            return items
        if self._downloader is None:
            disk = self.new_disk_cache()
            if disk is None:
                return items
            self._downloader = Downloader(disk, self.cluster)
        not_kept = [number for number, item in items.items() if item is chunks.items[number]]
        return {**items, **self._downloader.begin(chunks, not_kept)}

    def _attach_pieces(self, sums: Sums, scattered: Scattered, places: Mapping[int, float]) -> None:
        """Put in place of each held sum what lets its fit reduce over the pieces."""
        self._scattered.add(scattered)
        for fit, fit_sums, name, held in held_sums(sums):
            fit_sums[name] = _ScatteredPieces(self, scattered, places, (fit, name), held.n_rows)

    def _n_tasks(self, sums_bytes: int, n_rows: int) -> int:
        """Return how many tasks a read may have.

        Large sums take time to clear and to add, and memory while they wait, so they get fewer tasks.
        """
        if sums_bytes <= _LARGE_SUMS_BYTES:
            return self.most_tasks
        threads = self.n_threads if self.cluster else lazy_dask.CPU_COUNT
        affordable = max(_ALL_SUMS_BYTES, _SUMS_BYTES_PER_ROW * n_rows) // sums_bytes
        return min(max(affordable // threads, 1) * threads, self.most_tasks)

    def compute(
        self, tasks: TaskGraph, watch: Watch, advance: Callable[[float], None]
    ) -> tuple[Any, list[Any]]:
        """Run a graph, and return its result and what stays of it: the kept chunks, and then the pieces."""
        if self.cluster:
            return self.cluster.run(tasks, advance)
        options = _in_order_of(tasks.places) if self._downloader else {}
        # Handing a lone task to another thread gains nothing, and costs a small fit a quarter of its time.
        is_lone = len(set(tasks.places.values())) == 1 and not self._downloader
        get = lazy_dask.get_sync if is_lone and self.get is lazy_dask.get_on_threads else self.get
        try:
            with one_blas_thread:
                sums, *staying = get(tasks.graph, [tasks.result, *tasks.kept, *tasks.held], **options)
        finally:
            watch.is_stopped = True  # after an error or Ctrl-C, running tasks end at their next batch
        return sums, staying

    def over_pieces(
        self, work: Work, pieces: Sequence[Any], places: Mapping[int, float], sums_bytes: int
    ) -> Sums:
        """Do the work on these pieces, and return the sums. It is not recorded as a read."""
        job = SharedWork(work, Watch())
        items = dict(enumerate(pieces))
        if not self.cluster and sum(piece.nbytes for piece in pieces) < WORTH_THREADS_BYTES:
            by_piece = [sum_chunks(job, [number], piece) for number, piece in items.items()]
            return add_in_a_tree(by_piece, _fan_in(sums_bytes))
        # On a cluster each piece has its own task, so that none has to travel. Threads add in the same order,
        # and so get the same bits, unless clearing and adding so many sums would slow them.
        is_one_each = self.cluster or sums_bytes <= _SMALL_SUMS_BYTES
        per_task = 1 if is_one_each else math.ceil(len(items) / lazy_dask.CPU_COUNT)
        tasks = plan(job, items, _fan_in(sums_bytes), per_task, places)
        sums, _ = self.compute(tasks, job.watch, lambda share: None)
        return Sums(sums)

    def release_pieces(self) -> None:
        """Release any pieces that are left. They go when their fit lets go, unless a traceback holds on."""
        for scattered in list(self._scattered):
            scattered.release()

    def close(self) -> None:
        """Stop any downloads, and give back their disk."""
        if self._downloader:
            self._downloader.forget()
            self.close_disk_cache(self._downloader.disk)
            self._downloader = None


def _in_order_of(places: Mapping[Hashable, float]) -> dict[str, Any]:
    """Return options for Dask's local scheduler, by which tasks run in the order that their bytes arrive."""

    def sort_ready(graph: Any, state: dict[str, Any]) -> None:
        state["ready"].sort(key=lambda key: places.get(key, 0.0), reverse=True)  # the last is taken first

    return {"callbacks": [*lazy_dask.Callback.active, (None, sort_ready, None, None, None)]}


def _fan_in(sums_bytes: int) -> int:
    """Return how many results of this size one task adds up."""
    return min(max(_SUMS_HELD_BYTES // (sums_bytes + 1), 2), _MOST_FAN_IN)


@dataclass(frozen=True)
class _ScatteredPieces:
    """One held sum of a pass, as the `Pieces` that its fit is given."""

    runner: Runner
    scattered: Scattered
    places: Mapping[int, float]  # of the pieces, by their numbers
    key: PieceKey
    n_rows: int

    def reduce(self, add: Callable[[Any, Sums], None], sums_bytes: int) -> Sums:
        return self.runner.over_pieces(
            OfPieces(self.key, add), self.scattered.pieces, self.places, sums_bytes
        )


@dataclass
class ReadInProgress:
    """Turns what a read's tasks report into the share of it that is done."""

    advance: Advance
    n_rows: int  # zero if unknown
    n_chunks: int
    rows_read: int = 0
    _begun: set[int] = field(default_factory=set)  # the chunks that have reported a batch

    def batch(self, number: int, rows: int) -> None:
        """Show one batch of a chunk. If the rows are unknown, a chunk counts in full at its first batch."""
        if self.n_rows:
            self.advance(rows / self.n_rows, rows)
        else:
            self.advance(0.0 if number in self._begun else 1 / self.n_chunks, rows)
        self._begun.add(number)

    def chunks(self, count: float) -> None:
        """Show that so many more chunks are done, which is all that a cluster reports."""
        self.advance(count / self.n_chunks, int(self.n_rows * count / self.n_chunks))
