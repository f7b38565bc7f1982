"""Fits that run in a pool, and step with a curvature that they borrow from a point nearby.

A gradient costs far less than a curvature, so such a fit asks only for gradients. If it converges slowly,
it goes over to computing its own curvature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.request import Requests
from talglm.optimize.batch.pool import Point, Pool, PooledLoss
from talglm.optimize.convergence import Status, StoppingRule
from talglm.optimize.line_search import LineSearch
from talglm.optimize.loop import minimise
from talglm.optimize.newton_step import bounded_newton, newton_direction
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.pilot_fit import unchecked_fit
from talglm.optimize.procedure import Iterate
from talglm.optimize.solver import EXACT, Proposal, Solver
from talglm.optimize.state import Problem, State

_LEAST_ERROR = 0.02  # of a borrowed curvature, however well its last step went
_POOR_ERROR = 0.4  # steps that shrink by no more than this cost more than a curvature
_MOST_BORROWED_STEPS = 7  # and so do this many steps

Borrowed = Callable[[float], Array]
"""Takes the sum of the working weights at a point, and returns a curvature for that point."""


class Pooled(NamedTuple):
    """The result of one fit in a pool."""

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
    """Fit the rows `without` a fold, or all rows. Give this to `Pool.run`.

    borrowed: the curvature to step with, or None if the fit is to compute its own.
    error: the relative error that the borrowed curvature is taken to have until a step shows it.
    known: the gradient at the start, which spares the fit a first pass.
    """
    loss = PooledLoss(pool, without, known)
    solver = _BorrowingNewton(borrowed, error)
    problem = _problem(objective, solver, rule)
    last = yield from minimise(problem, state, unchecked_fit(loss.evaluate))
    assert loss.last
    model, verdict = last.model, last.verdict
    evaluation = model.evaluation
    step = 0 * model.parameters
    last_error = np.inf
    if verdict and verdict.is_reached:
        step = verdict.step.direction
        if solver.errors:
            last_error = min(solver.errors[-1] + verdict.step.weight_change, 1.0)
    second_error = solver.errors[1] if len(solver.errors) > 1 else 0.0
    return Pooled(
        parameters=model.parameters + step,
        loss=evaluation.loss - model.decrease(step) if evaluation.is_valid else np.inf,
        last=loss.last,
        error=second_error or error,
        last_error=last_error,
        dispersion=evaluation.dispersion() if evaluation.is_valid else 1.0,
        has_converged=last.status is Status.CONVERGED and problem.passes_left > 0,
        needs_own_curvature=evaluation.has("expected"),
    )


def on_own_curvature(pool: Pool, objective: Objective, state: State, rule: StoppingRule) -> Requests[Iterate]:
    """Fit all the rows by Newton's method, for `Pool.run`, and return the last iterate with its curvature."""
    problem = _problem(objective, _BorrowingNewton(None, 1.0), rule)
    return (yield from minimise(problem, state, unchecked_fit(PooledLoss(pool, None, None).evaluate)))


def _problem(objective: Objective, solver: Solver, rule: StoppingRule) -> Problem:
    """Return a fit that counts its own passes."""
    return Problem(replace(objective, history=[]), solver, rule)


@dataclass(frozen=True)
class _BorrowingMemory:
    """The steps that were taken with the borrowed curvature, and whether it has served badly."""

    pairs: tuple[tuple[Array, Array], ...] = ()  # each step, with the change of the gradient over it
    direction: Array | None = None  # the last that was proposed
    is_poor: bool = False


@dataclass(frozen=True)
class _BorrowingNewton(Solver[_BorrowingMemory | None]):
    """Newton's method on a borrowed curvature, which BFGS's updates improve."""

    borrowed: Borrowed | None
    first_error: float  # relative, of that curvature, before any step has shown it
    errors: list[float] = field(default_factory=list)  # of each step

    name = "newton"

    def request(self, objective: Objective, memory: _BorrowingMemory | None) -> DerivativeRequest:
        """Ask for only the gradient, for as long as the borrowed curvature serves."""
        if self.borrowed and not (memory and memory.is_poor):
            return DerivativeRequest()
        return DerivativeRequest(EXACT)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: _BorrowingMemory | None
    ) -> Proposal[_BorrowingMemory | None]:
        """Return Newton's step, with the relative error of the curvature that it rests on."""
        evaluation = model.evaluation
        if evaluation.has("expected") or not self.borrowed:
            self.errors.append(0.0)
            return Proposal(newton_direction(model, search), _BorrowingMemory(is_poor=True), error=0.0)
        pairs = memory.pairs if memory else ()
        before = search.accepted
        if before:
            pairs = (*pairs, (model.parameters - before.parameters, evaluation.gradient - before.gradient))
        hessian = _with_bfgs_updates(self.borrowed(evaluation.weight), pairs)
        borrowing = replace(model, evaluation=evaluation.with_expected_curvature(hessian))
        direction = bounded_newton(borrowing, "expected", search.is_cautious)
        error = self.first_error
        is_poor = False
        if before:
            assert memory and memory.direction is not None
            last_step, _ = pairs[-1]
            was_shortened = not np.allclose(last_step, memory.direction, rtol=1e-6, atol=1e-12)
            if was_shortened:
                error = 1.0
            else:  # what the last step left, over its own length, is about the error of its curvature
                error = max(
                    model.measure(direction).decrement / max(search.decrements[-1], TINY), _LEAST_ERROR
                )
            is_poor = error > _POOR_ERROR or len(pairs) >= _MOST_BORROWED_STEPS
        self.errors.append(error)
        return Proposal(direction, _BorrowingMemory(pairs, direction, is_poor), error=error)


def _with_bfgs_updates(hessian: Array, pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Return H after the update H + y y' / s'y − H s s' H / s'H s for each step s and change of gradient y.

    A pair that shows no positive curvature is skipped, which keeps H positive definite.
    """
    for step, change in pairs:
        predicted = hessian @ step
        if step @ change > 0 and step @ predicted > 0:
            hessian = (
                hessian
                + np.outer(change, change / (step @ change))
                - np.outer(predicted, predicted / (step @ predicted))
            )
    return hessian
