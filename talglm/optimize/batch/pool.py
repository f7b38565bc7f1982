"""Many fits of one design that are wanted only for their coefficients and losses, such as those of a path.

Each runs in the usual loop. But a pass sums only their gradients, all at once, and each takes its steps with
a curvature that it borrows from a point nearby. A fit for which that serves badly goes over to its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.design import DesignReducer
from talglm.kernels.reducers.derivatives import EXPECTED, DerivativeRequest, Derivatives
from talglm.kernels.reducers.gradients import ByFold, Gradients, Outside, at_point
from talglm.kernels.request import Read, Reply, Request, Requests
from talglm.kernels.sums import Sums, merge
from talglm.optimize.after_pass import Iterate
from talglm.optimize.convergence import Status, StoppingRule
from talglm.optimize.line_search import LineSearch
from talglm.optimize.loop import minimise
from talglm.optimize.objective.curvature import Gram
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import ExactNewton, Memory, Proposal, bounded_newton
from talglm.optimize.state import Problem, State

T = TypeVar("T")
MOST_SUMS_BYTES = 64 << 20  # of the curvatures in one pass; fits that would need more wait for the next
_WAIT = Request((), "waiting")
_LEAST_ERROR = 0.02  # of a borrowed curvature, however well its last step went
# Steps that shrink by no more than this, or so many, cost more than a curvature.
_POOR, _MOST_BORROWED = 0.4, 7


class Point(NamedTuple):
    parameters: Array
    by_fold: dict[int, Sums]  # the loss and its gradient

    def outside(self, fold: int | None) -> Sums:
        return merge(*(sums for number, sums in self.by_fold.items() if number != fold))


@dataclass
class Pool:
    objective: Objective  # whose passes the fits share
    _summaries: dict[int | None, DataSummary] = field(default_factory=dict)
    _waiting: dict[int, tuple[Derivatives, int | None]] = field(default_factory=dict)
    _answers: dict[int, tuple[Point, Sums]] = field(default_factory=dict)

    def summary(self, without: int | None = None) -> DataSummary:
        return self._summaries[without]

    def read(
        self, points: Sequence[Array], extra: Sequence[DesignReducer] = (), n_matrices: int = 0
    ) -> Requests[tuple[list[Point], Sums]]:
        """One pass. The first also sums the summary of the rows outside each fold."""
        objective, distinct = self.objective, {point.tobytes(): point for point in points}
        gradients = ByFold("points", [Gradients(objective.layout, np.array([*distinct.values()]))])
        summing = ByFold("summary", [] if self._summaries else objective.summarising)
        sums = yield from objective.reduce([gradients, summing, *extra], "gradients", n_matrices=n_matrices)
        if not self._summaries:
            parts = summing.taken(sums)
            tallies = Sums({name: value for name, value in sums.items() if not isinstance(value, Sums)})
            self._summaries[None] = DataSummary.for_fitting(
                objective.coordinates, merge(tallies, *parts.values())
            )
            for fold in parts if len(parts) > 1 else ():
                others = (part for number, part in parts.items() if number != fold)
                self._summaries[fold] = DataSummary.of(objective.coordinates, merge(*others))
        by_fold = gradients.taken(sums)
        found = {
            key: Point(point, {fold: at_point(each, number) for fold, each in by_fold.items()})
            for number, (key, point) in enumerate(distinct.items())
        }
        return [found[point.tobytes()] for point in points], sums

    def wait(self, asked: Derivatives, fold: int | None) -> Requests[tuple[Point, Sums]]:
        """For a fit that `run` is running: its point, and any curvature that it asks for."""
        self._waiting[id(asked)] = asked, fold
        while id(asked) not in self._answers:
            yield _WAIT
        return self._answers.pop(id(asked))

    def run(self, fits: Sequence[Requests[T]]) -> Requests[list[T]]:
        results: dict[int, T] = {}
        reply: Reply | None = None
        while True:
            for number, fit in enumerate(fits):
                try:
                    if number not in results:
                        fit.send(reply)  # type: ignore[arg-type]
                except StopIteration as stop:
                    results[number] = stop.value
            if not self._waiting:
                return [results[number] for number in range(len(fits))]
            yield from self._serve()
            reply = Reply(Sums(), None)

    def _serve(self) -> Requests[None]:
        room = max(MOST_SUMS_BYTES // (8 * self.objective.layout.n_fixed**2), 1)
        counts = accumulate(bool(asked.request.curvatures) for asked, _ in self._waiting.values())
        served = {
            key: (asked, fold)
            for (key, (asked, fold)), count in zip(self._waiting.items(), counts, strict=True)
            if count <= room or not asked.request.curvatures
        }
        exact = [
            Outside(n, fold, asked)
            for n, (asked, fold) in enumerate(served.values())
            if asked.request.curvatures
        ]
        points, sums = yield from self.read(
            [asked.parameters for asked, _ in served.values()], exact, len(exact)
        )
        for number, (key, point) in enumerate(zip(served, points, strict=True)):
            self._answers[key] = point, sums.pop(number, Sums())
            del self._waiting[key]


@dataclass
class _PoolLoss:
    """Those outside a fold, as the pool evaluates them."""

    pool: Pool
    fold: int | None
    last: Point | None

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]:
        if not asked.request.curvatures:  # the gradients that are summed together try no other lengths
            asked = replace(asked, trial_steps=None)
        asked, own = asked.without_repeats(), Sums()
        if asked.request.curvatures or not (
            self.last and np.array_equal(self.last.parameters, asked.parameters)
        ):
            self.last, own = yield from self.pool.wait(asked, self.fold)
        objective.history.append(Read("pooled", True, 0, 0.0))
        return Evaluation(objective, asked, own or self.last.outside(self.fold), self.pool.summary(self.fold))

    def unseen_information(self, objective: Objective) -> Requests[Array]:
        raise NotImplementedError("Only the checks ask for it, and these fits have none.")


Borrowed = Callable[[float], Array]
"""A curvature, for a point at which the working weights add up to this."""


@dataclass(frozen=True)
class _Borrowing(ExactNewton):
    """Newton's method on a borrowed curvature, which BFGS's updates improve."""

    borrowed: Borrowed | None
    first_error: float  # relative, of that curvature, before any step has shown it
    errors: list[float] = field(default_factory=list)  # of each step

    sums_curvature = False

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return (
            DerivativeRequest()
            if self.borrowed and not memory.get("is_poor")
            else super().request(objective, memory)
        )

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        here = model.evaluation
        if here.has("expected") or not self.borrowed:
            self.errors.append(0.0)
            return super().propose(model, search, {"is_poor": True})._replace(error=0.0)
        hessian, pairs, before = self.borrowed(here.weight), memory.get("pairs", ()), search.accepted
        if before:
            pairs = (*pairs, (model.parameters - before.parameters, here.gradient - before.gradient))
        for step, change in pairs:
            pushed = hessian @ step
            if step @ change > 0 < step @ pushed:
                hessian = (
                    hessian
                    + np.outer(change, change / (step @ change))
                    - np.outer(pushed, pushed / (step @ pushed))
                )
        with_it = replace(
            here,
            asked=replace(here.asked, request=EXPECTED, by_qr=False),
            _curvatures={"expected": Gram(hessian)},
        )
        direction = bounded_newton(
            replace(model, evaluation=with_it), "expected", search.damped_steps_left > 0
        )
        error, is_poor = self.first_error, False
        if before:  # what the last step left, over its own length, is about the error of its curvature
            was_shortened = not np.allclose(pairs[-1][0], memory["direction"], 1e-6, 1e-12)
            error = (
                1.0
                if was_shortened
                else model.measure(direction).decrement / max(search.decrements[-1], TINY)
            )
            error = max(error, _LEAST_ERROR)
            is_poor = error > _POOR or len(pairs) >= _MOST_BORROWED
        self.errors.append(error)
        return Proposal(direction, {"pairs": pairs, "direction": direction, "is_poor": is_poor}, error=error)


class Pooled(NamedTuple):
    parameters: Array
    loss: float  # of the rows that it was fitted to, if it has no penalty
    last: Point  # from which it took a last step
    error: float  # of the borrowed curvature, as the second step shows it
    last_error: float  # relative, of the last step; infinite if that was too long to take
    dispersion: float
    has_converged: bool
    needs_own_curvature: bool  # the borrowed one has served it badly


def pooled(
    pool: Pool,
    objective: Objective,
    state: State,
    rule: StoppingRule,
    borrowed: Borrowed | None,
    *,
    error: float = 1.0,
    without: int | None = None,
    known: Point | None = None,
) -> Requests[Pooled]:
    """One of the fits for `Pool.run`, to the rows `without` that fold. `known` spares it a first pass."""
    rows, solver = _PoolLoss(pool, without, known), _Borrowing(borrowed, error)
    fit = Problem(replace(objective, history=[]), solver, rule, rows, is_pilot=True)
    last = yield from minimise(fit, state)
    assert rows.last
    model, verdict = last.model, last.verdict
    here = model.evaluation
    step = verdict.step.direction if verdict and verdict.is_reached else 0 * model.parameters
    return Pooled(
        model.parameters + step,
        here.loss - model.decrease(step) if here.is_valid else np.inf,
        rows.last,
        sum(solver.errors[1:2]) or error,
        min(solver.errors[-1] + verdict.step.weight_change, 1.0)
        if verdict and verdict.is_reached and solver.errors
        else np.inf,
        here.dispersion() if here.is_valid else 1.0,
        last.status is Status.CONVERGED and fit.passes_left > 0,
        here.has("expected"),
    )


def on_own_curvature(pool: Pool, objective: Objective, state: State, rule: StoppingRule) -> Requests[Iterate]:
    """Fit all the rows by Newton's method, for `Pool.run`, and return the last iterate with its curvature."""
    rows, solver = _PoolLoss(pool, None, None), _Borrowing(None, 1.0)
    return (
        yield from minimise(Problem(replace(objective, history=[]), solver, rule, rows, is_pilot=True), state)
    )
