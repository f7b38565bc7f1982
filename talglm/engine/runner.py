"""Runs map-reduces on threads or on the active cluster, and keeps the record of what was read."""

import sys
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import dask.threaded
from dask.base import get_scheduler

from talglm.data.source import Chunks
from talglm.engine import settings
from talglm.engine.graph import READ, Job, Watch, Work, one_blas_thread, plan
from talglm.engine.progress import Advance, Progress
from talglm.kernels.sums import Sums
from talglm.storage import Location

if TYPE_CHECKING:
    from talglm.engine.cluster import Cluster


@dataclass(frozen=True)
class Read:
    """One row of a fit's history."""

    purpose: str
    is_pass: bool  # all rows of all the model's columns
    rows: int
    seconds: float
    objective: float = float("nan")
    step: float = float("nan")


@dataclass
class Runner:
    cluster: "Cluster | None" = None
    get: Any = dask.threaded.get
    progress: Progress = field(default_factory=Progress)
    history: list[Read] = field(default_factory=list)

    @classmethod
    def for_chunks(cls, chunks: Chunks, landmarks: Sequence[Location], progress: Progress) -> "Runner":
        """Use the scheduler that any Dask collection would."""
        # Asking imports distributed, which is slow. If it is not loaded, there is no client.
        is_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
        get = (get_scheduler() if is_chosen else None) or dask.threaded.get
        client = getattr(get, "__self__", None)
        if client is None:
            return cls(None, get, progress)
        if chunks.in_memory:
            return cls(progress=progress)
        from talglm.engine.cluster import Cluster

        cluster = Cluster(client)
        cluster.check(landmarks)
        return cls(cluster, progress=progress)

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
        title = f"pass {self.n_passes + 1} ({purpose})" if is_pass else purpose
        started = time.perf_counter()
        with self.progress.reading(title) as advance:
            rows = chunks.sizes and sum(chunks.sizes[number] for number in items)
            watch = _watch(advance, rows, len(items))
            tasks = plan(Job(work, watch, encode), items, keep, fan_in)
            tasks.graph.update(chunks.graph)
            if self.cluster:
                sums, kept = self.cluster.run(tasks, lambda share: advance(share, int(share * (rows or 0))))
            else:
                try:
                    with one_blas_thread:
                        sums, *encoded = self.get(tasks.graph, [tasks.result, *tasks.kept.values()])
                finally:
                    watch.is_stopped = True  # after an error or Ctrl-C, running tasks end at their next batch
                kept = dict(zip(tasks.kept, encoded, strict=True))
        self.history.append(Read(purpose, is_pass, sums[READ], time.perf_counter() - started))
        self.progress.finished(title, sums[READ], self.history[-1].seconds)
        return sums, kept


def _watch(advance: Advance, total_rows: Any, n_chunks: int) -> Watch:
    begun: set[int] = set()

    def report(number: int, rows: int) -> None:
        advance(rows / total_rows if total_rows else (number not in begun) / n_chunks, rows)
        begun.add(number)

    return Watch(report)
