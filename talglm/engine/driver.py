"""Runs fits: it answers their requests, and serves all that wait for a pass from one read."""

import contextlib
from collections.abc import Sequence
from itertools import accumulate
from typing import Generic, TypeVar

import numpy as np

from talglm.engine.dataset import Dataset, of_held_rows
from talglm.engine.graph import one_blas_thread
from talglm.engine.scanner import Asked, Scanner
from talglm.errors import TalglmError, clear_frames
from talglm.kernels.request import Reply, Request, Requests
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import LevelsVanishedError, missing_counts

T = TypeVar("T")
_MOST_SUMS_BYTES = 128 << 20  # that one task returns for several fits; more of them wait for another read
_WORTH_THREADS = 1500  # columns; threads only slow a smaller factorisation, and then spin during a pass


def drive(fits: Sequence[tuple[Requests[T], Dataset]]) -> list[T | Exception]:
    """Each fit's result, or the error that ended it. An error in reading ends them all, and is raised.

    Their datasets have one scanner.
    """
    is_narrow = all(dataset.encoder.width < _WORTH_THREADS for _, dataset in fits)
    # Trials may overflow, which the fits look for themselves. They could not keep this set across a yield.
    with np.errstate(all="ignore"), one_blas_thread if is_narrow else contextlib.nullcontext():
        running = [_RunningFit(*each) for each in fits]
        while waiting := [fit for fit in running if not fit.is_done]:
            _serve(_companions(waiting), waiting[0].dataset.scanner)
    return [fit.outcome for fit in running]


def run(fit: Requests[T], dataset: Dataset) -> T:
    """One fit's result."""
    (outcome,) = drive([(fit, dataset)])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


class _RunningFit(Generic[T]):
    request: Request
    outcome: T | Exception

    def __init__(self, requests: Requests[T], dataset: Dataset) -> None:
        self._requests, self.dataset, self.is_done = requests, dataset, False
        self.resume(None)

    def resume(self, reply: Reply | None) -> None:
        """Until it next needs the data. The rows that it holds are summed at once."""
        try:
            self.request = self._requests.send(reply)  # type: ignore[arg-type]
            while self.request.sample is not None:
                self.request = self._requests.send(of_held_rows(self.request))
        except StopIteration as stop:
            self.end(stop.value)
        except (TalglmError, LevelsVanishedError) as error:
            clear_frames(error)  # or the error would hold the fit's rows and matrices
            self.end(error)

    def end(self, outcome: T | Exception) -> None:
        self.outcome, self.is_done = outcome, True
        self._requests.close()
        vars(self).pop("request", None)


def _companions(waiting: list[_RunningFit[T]]) -> list[_RunningFit[T]]:
    """Those that can share the next read. Samples and stages go first, so that the rest stay in step."""

    def kind(fit: _RunningFit[T]) -> tuple[object, ...]:
        return fit.request.chunks is not None, fit.request.stages

    first = max(map(kind, waiting))
    alike = [fit for fit in waiting if kind(fit) == first]
    sizes = accumulate(fit.request.sums_bytes for fit in alike)
    return [fit for fit, size in zip(alike, sizes, strict=True) if size <= _MOST_SUMS_BYTES] or alike[:1]


def _serve(fits: list[_RunningFit[T]], scanner: Scanner) -> None:
    purpose, stages = ", ".join(dict.fromkeys(fit.request.purpose for fit in fits)), fits[0].request.stages
    if not stages:
        answers = _read(fits, scanner, purpose, None)
    else:
        with scanner.in_stages(purpose) as tallies:
            answers = []
            for chunks in stages:
                for fit, sums in answers:
                    fit.resume(Reply(sums, None))
                answers = _read([fit for fit in fits if not fit.is_done], scanner, purpose, chunks)
                for fit, sums in answers:
                    missing = {("missing", name): count for name, count in missing_counts(sums).items()}
                    tallies.setdefault(fit.dataset.owner, Sums()).update(missing)
    read = scanner.runner.history[-1] if len(scanner.chunks) else None
    for history in {id(fit.dataset.history): fit.dataset.history for fit in fits}.values():
        history.extend([read] if read else [])
    while answers:  # nothing here may hold a fit's sums once it has them
        fit, sums = answers.pop(0)
        fit.resume(Reply(sums, read))


def _read(
    fits: list[_RunningFit[T]], scanner: Scanner, purpose: str, stage: Sequence[int] | None
) -> list[tuple[_RunningFit[T], Sums]]:
    """The sums of each fit whose rows could be encoded, with the encoder's tallies among them."""
    asked = [Asked(fit.dataset.owner, fit.request.reducers, stage or fit.request.chunks) for fit in fits]
    answers = list(
        zip(fits, scanner.read(asked, purpose, sum(f.request.sums_bytes for f in fits)), strict=True)
    )
    for fit, error in answers:
        if isinstance(error, TalglmError):
            fit.end(error)
    return [(fit, sums) for fit, sums in answers if isinstance(sums, Sums)]
