"""Runs the one read that CSV and streams need before their types and sizes are known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from talglm.data.known_text import KnownText
from talglm.data.source import Load, Loaded
from talglm.engine.graph import Watch, plan_loads
from talglm.engine.runner import ReadInProgress, Runner
from talglm.kernels.request import Read
from talglm.storage.spill import Spill


def load(
    source: Loaded,
    columns: Sequence[str],
    labelled: Mapping[str, KnownText],
    runner: Runner,
    spill: Spill | None,
) -> Read:
    """Have the source read and hold these columns, and return the record of that read."""
    with runner.reading("load", 0, 1, is_pass=False) as reading:
        source.load([*dict.fromkeys(columns)], _RunnerLoader(runner, reading, spill), labelled)
        reading.rows_read = source.n_rows or 0
    source.is_loaded = True
    return runner.history[-1]


@dataclass(frozen=True)
class _RunnerLoader:
    runner: Runner
    reading: ReadInProgress
    spill: Spill | None

    def tick(self, rows: int) -> None:
        self.reading.advance(0.0, rows)

    def map(self, loads: Sequence[Load]) -> list[tuple[Any, Any]]:
        self.reading.n_chunks, watch = len(loads), Watch(self.reading.batch)
        advance: Callable[[float], None] = lambda share: self.reading.advance(share, 0)  # noqa: E731
        reports, held = self.runner.computed(plan_loads(loads, watch, self.spill), watch, advance)
        return list(zip(reports, held, strict=True))
