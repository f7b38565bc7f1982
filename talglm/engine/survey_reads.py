"""The reads that come before a fit, for levels and knots. Those of several models share one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from talglm.data.encode.keys import Segment, splits
from talglm.data.source import Chunk, Source, Survey, Surveys, Types
from talglm.engine.runner import Runner
from talglm.errors import TalglmError
from talglm.kernels.request import Read
from talglm.kernels.sums import Fallible, Sums

T = TypeVar("T")


@dataclass(frozen=True)
class _Surveying:
    asked: Sequence[tuple[Survey, Segment | None]]

    @property
    def types(self) -> Types:
        return {column: kind for survey, _ in self.asked for column, kind in survey.types.items()}

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        key = next((segment.key for _, segment in self.asked if segment), None)
        for place, split in splits(chunk, self.types, key):
            for owner, (survey, segment) in enumerate(self.asked):
                own = sums.setdefault(owner, Fallible(is_alone=len(self.asked) == 1))
                with own.guarded():
                    if not own.error and (rows := split.of(segment)).num_rows:
                        survey.add(place, rows, own.sums)
            yield split.n_rows


def survey(
    source: Source, runner: Runner, scans: Sequence[tuple[Surveys[T], Segment | None, list[Read]]]
) -> list[T | TalglmError]:
    """Each scan's result, or the error that ended it. Its reads are added to its history."""
    outcomes: dict[int, T | TalglmError] = {}
    replies: dict[int, Fallible | None] = dict.fromkeys(range(len(scans)))
    while True:
        asked = {}
        for owner, reply in replies.items():
            scan, segment, _ = scans[owner]
            try:
                asked[owner] = (scan.send(reply.result()) if reply else next(scan), segment)
            except StopIteration as stop:
                outcomes[owner] = stop.value
            except TalglmError as error:
                outcomes[owner] = error
        if not asked:
            return [outcomes[owner] for owner in range(len(scans))]
        work = _Surveying(list(asked.values()))
        before = len(runner.history)
        sums = runner.run(work, source.chunks(list(work.types)), "survey", is_pass=False)
        replies = {owner: sums.get(number, Fallible()) for number, owner in enumerate(asked)}
        for owner in asked:
            scans[owner][2].extend(runner.history[before:])
