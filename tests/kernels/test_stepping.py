"""Generators that ask questions, run alone and together."""

import weakref

import pytest

from talglm.kernels.stepping import Stepper, answered_by, result_or_error, rounds


def adding(*questions):
    total = 0
    for question in questions:
        total += yield question
    return total


def test_rounds_go_on_until_all_are_done_and_an_unanswered_one_waits():
    steppers = [Stepper(adding()), Stepper(adding(1, 2)), Stepper(adding(3))]
    asked = []
    for waiting in rounds(steppers):
        asked.append([stepper.question for stepper in waiting])
        waiting[0].send(10 * waiting[0].question)
    assert asked == [[1, 3], [2, 3], [3]]
    assert [stepper.outcome for stepper in steppers] == [0, 30, 30]


def test_only_the_questions_that_are_passed_on_are_seen_outside():
    def answer_odd(question):
        if question % 2:
            return question
        return (yield question)

    stepper = Stepper(answered_by(adding(1, 2, 3), answer_odd))
    assert stepper.question == 2
    stepper.send(100)
    assert (stepper.is_done, stepper.outcome) == (True, 104)


def test_an_answer_is_not_held_while_the_next_question_waits():
    class Large:
        pass

    def asking_twice():
        yield
        yield

    def passing_on(question):
        return (yield question)

    stepper, answer = Stepper(answered_by(asking_twice(), passing_on)), Large()
    held = weakref.ref(answer)
    stepper.send(answer)
    del answer
    assert held() is None


def test_only_the_named_errors_become_outcomes():
    caught, raised = (Stepper(result_or_error(adding(1), (kind,))) for kind in (TypeError, KeyError))
    caught.send("no number")
    assert isinstance(caught.outcome, TypeError)
    with pytest.raises(TypeError):
        raised.send("no number")
