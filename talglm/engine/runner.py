"""Runs map-reduces on threads or on the active cluster, and keeps the record of what was read."""

import sys
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import dask.threaded
from dask.base import get_scheduler

from talglm.data.source import Chunks, Source
from talglm.engine import settings
from talglm.engine.graph import READ, Job, Watch, Work, one_blas_thread, plan
from talglm.engine.history import Read
from talglm.engine.logbook import Logbook
from talglm.engine.progress import Advance, Progress
from talglm.kernels.sums import Sums
from talglm.storage import Location

if TYPE_CHECKING:
    from talglm.engine.cluster import Cluster


# A graph costs the driver and the scheduler memory and time for each task, so past this many
# a task takes several chunks. There are still enough to keep every thread busy to the end.
_MOST_TASKS, _TASKS_PER_THREAD = 512, 16


@dataclass
class Runner:
    cluster: "Cluster | None" = None
    get: Any = dask.threaded.get
    progress: Progress = field(default_factory=Progress)
    history: list[Read] = field(default_factory=list)
    logbook: Logbook | None = None
    n_threads: int = 1  # of the cluster, when the work began

    @classmethod
    def for_source(cls, source: Source, progress: Progress, outputs: Sequence[Location] = ()) -> "Runner":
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

        cluster = Cluster(client, [*source.landmarks(), *outputs])
        return cls(cluster, progress=progress, n_threads=cluster.n_threads())

    @property
    def n_passes(self) -> int:
        return sum(read.is_pass for read in self.history)

    def cache_bytes(self) -> int:
        if (chosen := settings.cache_bytes()) is not None:
            return chosen
        return self.cluster.cache_bytes() if self.cluster else settings.LOCAL_CACHE_BYTES

    def note(self, **facts: Any) -> None:
        """Add to the record of the last read."""
        self.history[-1] = replace(self.history[-1], **facts)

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
        fan_in: int = 8,
    ) -> tuple[Sums, dict[int, Any]]:
        """Reduce these items. Those in `keep` come back encoded, to stand in for them from now on."""
        if not items:
            return Sums({READ: 0}), {}
        if self.logbook:
            self.logbook.secure()
        title = f"pass {self.n_passes + 1} ({purpose})" if is_pass else purpose
        started = time.perf_counter()
        with self.progress.reading(title) as advance:
            rows = chunks.sizes and sum(chunks.sizes[number] for number in items)
            watch = _watch(advance, rows, len(items))
            most_tasks = max(_MOST_TASKS, _TASKS_PER_THREAD * self.n_threads)
            tasks = plan(Job(work, watch, encode), items, keep, fan_in, -(-len(items) // most_tasks))
            tasks.graph.update(chunks.graph)
            if self.cluster:
                sums, encoded = self.cluster.run(
                    tasks, lambda share: advance(share, int(share * (rows or 0)))
                )
            else:
                try:
                    with one_blas_thread:
                        sums, *encoded = self.get(tasks.graph, [tasks.result, *tasks.kept])
                finally:
                    watch.is_stopped = True  # after an error or Ctrl-C, running tasks end at their next batch
        self.history.append(Read(purpose, is_pass, sums[READ], time.perf_counter() - started))
        self.progress.finished(title, sums[READ], self.history[-1].seconds)
        pairs = zip(tasks.kept.values(), encoded, strict=True)
        return sums, {number: each for numbers, each in pairs for number in numbers}


def _watch(advance: Advance, total_rows: Any, n_chunks: int) -> Watch:
    begun: set[int] = set()

    def report(number: int, rows: int) -> None:
        advance(rows / total_rows if total_rows else (number not in begun) / n_chunks, rows)
        begun.add(number)

    return Watch(report)
