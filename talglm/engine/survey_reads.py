"""Makes the reads that come before a fit, for levels and knots. Those of several models share one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from talglm.data.encode.keys import Segment, splits
from talglm.data.source import Chunk, Source, Survey, Surveys, Types
from talglm.engine.runner import Runner
from talglm.errors import TalglmError
from talglm.kernels.request import Read
from talglm.kernels.stepping import Stepper, result_or_error, rounds
from talglm.kernels.sums import Fallible, Sums

T = TypeVar("T")


def survey(
    source: Source, runner: Runner, scans: Sequence[tuple[Surveys[T], Segment | None, list[Read]]]
) -> list[T | TalglmError]:
    """Run the models' scans together, and return each one's result, or the error that ended it.

    Each scan comes with its model's segment, if it has one, and with the history that its reads are added to.
    """
    running = [_RunningScan(*scan) for scan in scans]
    for waiting in rounds(running):
        work = _SharedSurvey([(scan.question, scan.segment) for scan in waiting])
        n_earlier_reads = len(runner.history)
        sums = runner.run(work, source.chunks(list(work.types)), "survey", is_pass=False)
        for number, scan in enumerate(waiting):
            scan.history.extend(runner.history[n_earlier_reads:])
            answer = sums.get(number, Fallible())
            if answer.error:
                scan.end(answer.error)
            else:
                scan.send(answer.sums)
    return [scan.outcome for scan in running]


class _RunningScan(Stepper[Survey, Sums, Any]):
    """One model's surveys, run up to the next read. Its outcome is their result or their error."""

    def __init__(self, surveys: Surveys[Any], segment: Segment | None, history: list[Read]) -> None:
        self.segment = segment
        self.history = history
        super().__init__(result_or_error(surveys, (TalglmError,)))


@dataclass(frozen=True)
class _SharedSurvey:
    """The work of one read: each survey sums its segment's rows, under its own place in `asked`."""

    asked: Sequence[tuple[Survey, Segment | None]]

    @property
    def types(self) -> Types:
        """Return the types of all the columns that any of the surveys reads."""
        return {column: kind for survey, _ in self.asked for column, kind in survey.types.items()}

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        key = next((segment.key for _, segment in self.asked if segment), None)  # all segments have one key
        for place, split in splits(chunk, self.types, key):
            for owner, (survey, segment) in enumerate(self.asked):
                answer = sums.setdefault(owner, Fallible(is_alone=len(self.asked) == 1))
                if answer.error:
                    continue
                with answer.guarded():
                    rows = split.of(segment)
                    if rows.num_rows:
                        survey.add(place, rows, answer.sums)
            yield split.n_rows
