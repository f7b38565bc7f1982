"""Runs fits: it answers their requests, and serves all that wait for a pass from one read."""

import contextlib
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from talglm.engine.dataset import Dataset
from talglm.engine.held_rows import sum_held_rows
from talglm.engine.scanner import Asked, Scanner
from talglm.engine.tasks import one_blas_thread
from talglm.errors import TalglmError
from talglm.kernels.request import Reply, Request, Requests, Stages
from talglm.kernels.stepping import Stepper, answered_by, result_or_error, rounds
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import LevelsVanishedError, missing_counts

T = TypeVar("T")
_MOST_SUMS_BYTES = 128 << 20  # that one task returns for several fits; more of them wait for another read
_WORTH_THREADS = 1500  # columns; threads only slow a smaller factorisation, and then spin during a pass
_ERRORS_OF_ONE_FIT: tuple[type[Exception], ...] = (TalglmError, LevelsVanishedError)


def drive(fits: Sequence[tuple[Requests[T], Dataset]]) -> list[T | Exception]:
    """Run the fits together, and return each one's result, or the error that ended it.

    Their datasets must have one scanner. An error in reading ends them all, and is raised.
    """
    is_narrow = all(dataset.encoder.width < _WORTH_THREADS for _, dataset in fits)
    blas_threads = one_blas_thread if is_narrow else contextlib.nullcontext()
    # Trials may overflow, which the fits look for themselves. They could not keep this set across a yield.
    with np.errstate(all="ignore"), blas_threads:
        running = [_RunningFit(requests, dataset) for requests, dataset in fits]
        for waiting in rounds(running):
            _serve(_next_to_read(waiting), waiting[0].dataset.scanner)
    return [fit.outcome for fit in running]


def run(fit: Requests[T], dataset: Dataset) -> T:
    """Run one fit, and return its result or raise its error."""
    (outcome,) = drive([(fit, dataset)])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


class _RunningFit(Stepper[Request, Reply, Any]):
    """A fit that stops only where it needs the data. Its outcome is its result or its error."""

    def __init__(self, requests: Requests[Any], dataset: Dataset) -> None:
        self.dataset = dataset
        super().__init__(result_or_error(answered_by(requests, _answer_if_held), _ERRORS_OF_ONE_FIT))


def _answer_if_held(request: Request) -> Requests[Reply]:
    """Sum the rows that a fit holds in memory at once, and pass any other request on."""
    if request.sample is not None:
        return sum_held_rows(request)
    return (yield request)


def _next_to_read(waiting: list[_RunningFit]) -> list[_RunningFit]:
    """Choose the fits that share the next read. Samples and stages go first, so the rest stay in step."""

    def kind_of_read(fit: _RunningFit) -> tuple[bool, Stages]:
        return fit.question.chunks is not None, fit.question.stages

    first_kind = max(map(kind_of_read, waiting))
    alike = [fit for fit in waiting if kind_of_read(fit) == first_kind]
    totals = accumulate(fit.question.sums_bytes for fit in alike)
    affordable = [fit for fit, total in zip(alike, totals, strict=True) if total <= _MOST_SUMS_BYTES]
    return affordable or alike[:1]


def _serve(fits: list[_RunningFit], scanner: Scanner) -> None:
    """Make one read for these fits, add it to their histories, and send each its sums."""
    purpose = ", ".join(dict.fromkeys(fit.question.purpose for fit in fits))
    stages = fits[0].question.stages
    answers = _read_in_stages(fits, scanner, purpose, stages) if stages else _read(fits, scanner, purpose)
    read = scanner.runner.history[-1] if len(scanner.chunks) else None
    if read:
        histories = {id(fit.dataset.history): fit.dataset.history for fit in fits}  # fits may share one
        for history in histories.values():
            history.append(read)
    while answers:  # nothing here may hold a fit's sums once it has them
        fit, sums = answers.pop(0)
        fit.send(Reply(sums, read))


def _read_in_stages(
    fits: list[_RunningFit], scanner: Scanner, purpose: str, stages: Stages
) -> list[tuple[_RunningFit, Sums]]:
    """Make one pass in stages, and return the last stage's sums. Between stages, the fits take a step."""
    answers: list[tuple[_RunningFit, Sums]] = []
    with scanner.in_stages(purpose) as tallies:
        for chunks in stages:
            for fit, sums in answers:
                fit.send(Reply(sums, None))
            answers = _read([fit for fit in fits if not fit.is_done], scanner, purpose, chunks)
            for fit, sums in answers:
                missing = {("missing", name): count for name, count in missing_counts(sums).items()}
                tallies.setdefault(fit.dataset.owner, Sums()).update(missing)
    return answers


def _read(
    fits: list[_RunningFit], scanner: Scanner, purpose: str, stage: Sequence[int] | None = None
) -> list[tuple[_RunningFit, Sums]]:
    """Return the fits with their sums and the encoder's tallies. One whose rows cannot be encoded ends."""
    asked = [Asked(fit.dataset.owner, fit.question.reducers, stage or fit.question.chunks) for fit in fits]
    sums_bytes = sum(fit.question.sums_bytes for fit in fits)
    answers = []
    for fit, outcome in zip(fits, scanner.read(asked, purpose, sums_bytes), strict=True):
        if isinstance(outcome, TalglmError):
            fit.end(outcome)
        else:
            answers.append((fit, outcome))
    return answers
