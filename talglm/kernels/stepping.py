"""Runs work that is written as a generator: it yields a question, is sent the answer, and returns a result.

A fit asks for sums over rows in this way, and so does a survey. Since none reads by itself, one read can
answer many. `Stepper` runs one such generator, and `rounds` joins several:

    steppers = [Stepper(work) for work in works]
    for waiting in rounds(steppers):
        answers = read_once([stepper.question for stepper in waiting])
        for stepper, answer in zip(waiting, answers):
            stepper.send(answer)
    results = [stepper.outcome for stepper in steppers]
"""

from collections.abc import Callable, Collection, Generator, Iterator
from typing import Any, Generic, TypeVar

from talglm.errors import clear_frames

Question = TypeVar("Question")
Answer = TypeVar("Answer")
T = TypeVar("T")
Error = TypeVar("Error", bound=Exception)
AnyStepper = TypeVar("AnyStepper", bound="Stepper[Any, Any, Any]")


class Stepper(Generic[Question, Answer, T]):
    """A generator that has been run up to its next `question`; or, once it `is_done`, to its `outcome`."""

    question: Question
    outcome: T

    def __init__(self, work: Generator[Question, Answer, T]) -> None:
        self._work = work
        self.is_done = False
        self.send(None)  # type: ignore[arg-type]  # which is how a generator is started

    def send(self, answer: Answer) -> None:
        """Answer the question, and run on to the next one or to the end."""
        try:
            self.question = self._work.send(answer)
        except StopIteration as stop:
            self.end(stop.value)

    def end(self, outcome: T) -> None:
        """End the work with this outcome, and let go of all that it holds."""
        self.outcome = outcome
        self.is_done = True
        self._work.close()
        vars(self).pop("question", None)


def rounds(steppers: Collection[AnyStepper]) -> Iterator[list[AnyStepper]]:
    """Yield the steppers that are waiting for an answer, again and again, until all are done.

    The caller answers at least one of them each time. The others wait for a later round.
    """
    while waiting := [stepper for stepper in steppers if not stepper.is_done]:
        yield waiting


def answered_by(
    work: Generator[Question, Answer, T], answer: Callable[[Question], Generator[Question, Answer, Answer]]
) -> Generator[Question, Answer, T]:
    """Run the work with each question put to `answer` first, which may reply at once or yield it on."""
    stepper = Stepper(work)
    while not stepper.is_done:
        reply = yield from answer(stepper.question)
        stepper.send(reply)
        del reply  # it may be large, and is not to be held during the next read
    return stepper.outcome


def result_or_error(
    work: Generator[Question, Answer, T], kinds: tuple[type[Error], ...]
) -> Generator[Question, Answer, T | Error]:
    """Run the work, and return an error of these kinds as its result, so that it stops no other work."""
    try:
        return (yield from work)
    except kinds as error:
        clear_frames(error)  # or the error would hold the work's rows and matrices
        return error
