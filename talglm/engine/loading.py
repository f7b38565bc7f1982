"""Runs the one read that CSV and streams need before their types and sizes are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from talglm.data.known_text import KnownText
from talglm.data.source import Load, Loaded
from talglm.engine.graph import plan_loads
from talglm.engine.runner import ReadInProgress, Runner
from talglm.engine.tasks import Watch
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
        reading.rows_read = source.n_rows_loaded
    source.is_loaded = True
    return runner.history[-1]


@dataclass(frozen=True)
class _RunnerLoader:
    """What a source loads itself with: it runs the source's tasks, and shows their progress."""

    runner: Runner
    reading: ReadInProgress
    spill: Spill | None

    def tick(self, rows: int) -> None:
        """Show that the source has read some rows itself, of a number that is not known."""
        self.reading.advance(0.0, rows)

    def map(self, loads: Sequence[Load]) -> list[tuple[Any, Any]]:
        """Run the loads as tasks, and return each one's report with what it has stored."""
        self.reading.n_chunks = len(loads)
        watch = Watch(self.reading.batch)
        tasks = plan_loads(loads, watch, self.spill)
        reports, held = self.runner.compute(tasks, watch, lambda share: self.reading.advance(share, 0))
        return list(zip(reports, held, strict=True))
