"""Plans the one map-reduce: tasks that sum chunks, and a tree that adds their sums in a fixed order.

The fixed order is why a result does not depend on which task happens to finish first.

A chunk's *place* is how far through the data it lies, from 0 up to 1. It decides which worker reads the
chunk, and when, but not the result.
"""

import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import getitem
from typing import Any

from talglm import lazy_dask
from talglm.data.source import Load
from talglm.engine.tasks import (
    READ,
    SharedWork,
    Watch,
    encode_chunks,
    run_load,
    sum_chunks,
    sum_chunks_holding,
)
from talglm.kernels.sums import Sums, merge
from talglm.storage.spill import Spill

_MOST_TICKS = 200


@dataclass(frozen=True)
class TaskGraph:
    """A Dask graph, and the keys of the results that are wanted from it."""

    graph: dict[Hashable, Any]
    result: Hashable
    kept: dict[Hashable, list[int]]  # the chunks that each of these tasks encodes
    held: list[Hashable]  # the pieces
    ticks: list[Hashable]  # tiny results that show a cluster's progress without pinning any sums
    places: Mapping[Hashable, float] = field(default_factory=dict)  # of the tasks that have one


class _GraphBuilder:
    """Collects tasks, under keys that no other graph has."""

    def __init__(self) -> None:
        self.token = uuid.uuid4().hex
        self.graph: dict[Hashable, Any] = {}
        self.place: float | None = None  # of the tasks that are added next
        self.places: dict[Hashable, float] = {}

    def add(self, name: str, number: int, function: Any, *arguments: Any) -> Any:
        """Add a task, and return the reference by which others take its result."""
        key = (f"talglm-{name}-{self.token}", number)
        self.graph[key] = lazy_dask.Task(key, function, *arguments)
        if self.place is not None:
            self.places[key] = self.place
        return lazy_dask.TaskRef(key)


def plan(
    job: SharedWork, items: Mapping[int, Any], fan_in: int, per_task: int, places: Mapping[int, float]
) -> TaskGraph:
    """Return the graph that sums these chunks, which are given by number.

    Those that the job keeps are first encoded by tasks of their own, whose results stay.

    fan_in: how many tasks' sums one task adds up.
    per_task: how many chunks one task sums.
    places: by number, those of the chunks. Without them, Dask chooses where and when a task runs.
    """
    builder = _GraphBuilder()
    # There is one copy of the coefficients, however many tasks there are.
    shared = lazy_dask.TaskRef(f"talglm-job-{builder.token}")
    builder.graph[shared.key] = lazy_dask.DataNode(shared.key, job)
    order = list(items)
    kept = {}
    held = []
    leaves = []
    for start in range(0, len(order), per_task):
        first = order[start]
        chunks = {number: items[number] for number in order[start : start + per_task]}
        to_keep = [number for number in chunks if job.keep and number in job.keep]
        builder.place = places.get(first)
        if to_keep:
            raw = [chunks[number] for number in to_keep]
            encoded = builder.add("keep", to_keep[0], encode_chunks, shared, to_keep, *raw)
            kept[encoded.key] = to_keep
            chunks |= dict.fromkeys(to_keep, encoded)
        if job.holds:
            both = builder.add("map", first, sum_chunks_holding, shared, [*chunks], *chunks.values())
            held.append(builder.add("piece", first, getitem, both, 1).key)
            leaves.append(builder.add("sums", first, getitem, both, 0))
        else:
            leaves.append(builder.add("map", first, sum_chunks, shared, [*chunks], *chunks.values()))
    builder.place = None
    result, ticks = _add_tree(builder, leaves, fan_in)
    return TaskGraph(builder.graph, result, kept, held, ticks, builder.places)


def _add_tree(builder: _GraphBuilder, level: list[Any], fan_in: int) -> tuple[Hashable, list[Hashable]]:
    """Add the tasks that add up these sums, level by level, and return the keys of the total and the ticks.

    The ticks follow the first level that has few enough tasks.
    """
    ticks: list[Hashable] = []
    while True:
        if not ticks and len(level) <= _MOST_TICKS:
            ticks = [builder.add("tick", number, _rows_read, sums).key for number, sums in enumerate(level)]
        if len(level) == 1:
            return level[0].key, ticks
        groups = [level[start : start + fan_in] for start in range(0, len(level), fan_in)]
        level = [builder.add("sum", len(builder.graph), merge, *group) for group in groups]


def add_in_a_tree(level: list[Sums], fan_in: int) -> Sums:
    """Return the total at once, added in the order that a graph would take, so that it has the same bits."""
    while len(level) > fan_in:
        level = [merge(*level[start : start + fan_in]) for start in range(0, len(level), fan_in)]
    return merge(*level)


def _rows_read(sums: Sums) -> int:
    return int(sums[READ])


def plan_loads(loads: Sequence[Load], watch: Watch, spill: Spill | None) -> TaskGraph:
    """Return the graph that runs the loads. Its result lists their reports, and what each stores is held."""
    builder = _GraphBuilder()
    reports = []
    held = []
    for number, load in enumerate(loads):
        both = builder.add("load", number, partial(run_load, load, watch, spill, number))
        reports.append(builder.add("report", number, getitem, both, 0))
        held.append(builder.add("piece", number, getitem, both, 1).key)
    builder.graph[builder.token] = lazy_dask.Task(builder.token, _listed, *reports)
    ticks = [report.key for report in reports[:: math.ceil(len(loads) / _MOST_TICKS)]]
    return TaskGraph(builder.graph, builder.token, {}, held, ticks)


def _listed(*values: Any) -> list[Any]:
    return list(values)
