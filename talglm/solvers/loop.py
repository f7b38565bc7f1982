"""The one loop that every solver runs in.

A solver brings the fit near the optimum. The loop then closes it with a pass that sums the exact
information, takes one last Newton step without checking it, and has the errors from the same pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from talglm.solvers import ending, safeguard, separation
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.ending import Goal
from talglm.solvers.newton import EXACT, newton_direction
from talglm.solvers.problem import Point, Problem, Step
from talglm.solvers.rank import review_rank
from talglm.solvers.state import State
from talglm.solvers.variances import update_variances

_LONG_DRIFT = 4.0  # past this, the quadratic model says little about a step
_STALL_PASSES = 12


@dataclass(frozen=True)
class Loop:
    problem: Problem
    solver: Solver
    goal: Goal

    def run(self, state: State, save: Callable[[State], None] = lambda state: None) -> State:
        while state.outcome is None:
            with np.errstate(all="ignore"):  # trials may overflow; the safeguard looks for that itself
                state = self._advance(state)
            save(state)
        return state

    @property
    def _passes_left(self) -> int:
        return self.goal.max_passes - self.problem.n_passes

    def _advance(self, state: State) -> State:
        need, ladder = self.solver.need(self.problem, state), safeguard.ladder_for(state)
        wants_errors = self._passes_left <= 1 and not self.problem.is_sample
        if state.is_closing or wants_errors or self._has_stalled(state):
            need = replace(need, curvatures=need.curvatures | EXACT, rough=False)
        if state.is_closing:
            need = type(need)(EXACT)
        point = self.problem.evaluate(state, need, ladder)
        self.problem.dataset.runner.note(objective=point.objective)
        if instead := safeguard.rejection(point, ladder, must_descend=self.solver.is_exact):
            return ending.abandon(point.with_state(), self.goal) if self._is_spent(instead) else instead

        if point.has("expected") and not point.need.rough and not self.problem.is_sample:
            if not point.state.is_rank_checked and point.prior.lasso is None:
                point, again = review_rank(point, may_read=self._passes_left > 1, is_cheap=self.goal.is_cheap)
                if again:
                    return point.state
            point = update_variances(point, self.goal.tol)
        if point.has("observed") and not point.need.rough and not self.problem.is_sample:
            point, verdict = self._judge(point)
            if verdict:
                return verdict
        if point.state.is_closing and point.has("observed"):
            proposal = Proposal(newton_direction(point), point.state.memory)
        elif point.state.is_closing:
            proposal = Proposal(point.newton("expected"), point.state.memory)
        else:
            proposal = self.solver.propose(point)
        step = point.measure(proposal.direction)
        self.problem.dataset.runner.note(step=step.size)
        if self.problem.is_sample and (step.size <= self.goal.tol or self._passes_left <= 0):
            return ending.of_sample(point, step)
        if ladder and self.solver.is_exact:
            length, objective = safeguard.best_rung(point, ladder)
            if objective < point.objective - point.gain(step.direction):
                return self._take(
                    point, replace(step, direction=(length - 1) * ladder.step), proposal, is_rung=True
                )
        return self._take(point, step, proposal)

    def _judge(self, point: Point) -> tuple[Point, State | None]:
        """With the exact information at hand: finish, or go to the limit of a separation, or neither."""
        state, goal = point.state, self.goal
        step = point.measure(point.newton("observed"))
        self.problem.dataset.runner.note(step=step.size)
        is_final = self._passes_left <= 0 or (state.is_closing and not self.solver.is_exact)
        if self.solver.is_exact and goal.is_reached(point, step, is_final=is_final):
            return point, ending.conclude(point, goal, step)
        is_flat = step.size <= goal.tol / 10 and step.drift > goal.tol and ending.is_settled(state)
        largest_move = 0.0
        if self._suspects_separation(state, step, is_flat or is_final):
            limit, largest_move = separation.seek_separation(point, step.direction)
            if limit:
                return point, replace(limit, next_inspection=self.problem.n_passes + 2)
            point = point.with_state(next_inspection=int(1.3 * self.problem.n_passes) + 2)
        elif self.problem.family.can_separate:
            largest_move = np.inf
        if not point.need.curvatures <= self.solver.need(self.problem, state).curvatures:
            point = point.with_state(
                next_inspection=max(point.state.next_inspection, 2 * self.problem.n_passes)
            )
        if is_flat and largest_move < 0.01:  # nothing is left to gain, whatever the coefficients seem to say
            return point, ending.conclude(point, goal, None, ending.ON_EDGE if state.blocked else "")
        if is_final:
            return point, ending.conclude(point, goal, None, ending.shortfall(point, step, goal, self.solver))
        return point, None

    def _suspects_separation(self, state: State, step: Step, is_urgent: bool) -> bool:
        """Under separation the steps keep their length, while what they gain dwindles."""
        if not self.problem.family.can_separate or self._passes_left <= separation.MOST_PASSES:
            return False
        if is_urgent and (
            not self.solver.is_exact or state.recession is None and step.size < self.goal.tol / 10
        ):
            return step.drift > (self.goal.tol if self.solver.is_exact else 0.5)
        is_creeping = bool(state.drifts) and step.drift > max(0.6 * state.drifts[-1], 0.05) and step.size < 30
        return is_creeping and self.problem.n_passes >= state.next_inspection

    def _has_stalled(self, state: State) -> bool:
        """A solver without exact curvature cannot see collinearity or separation. Look for it."""
        recent = state.drifts[-_STALL_PASSES:]
        is_due = len(recent) == _STALL_PASSES and self.problem.n_passes >= state.next_inspection
        return is_due and not self.problem.is_sample and max(recent[-3:]) > 0.02 * max(recent[:3])

    def _is_spent(self, state: State) -> bool:
        is_stuck = state.anchor is not None and np.allclose(state.trial, state.anchor.parameters, 1e-14, 0)
        return self._passes_left <= 0 or is_stuck

    def _take(self, point: Point, step: Step, proposal: Proposal, *, is_rung: bool = False) -> State:
        state = point.state
        is_newton = point.has("observed") and not is_rung
        rate = min(step.size / state.sizes[-1], 1.0) if state.sizes and state.sizes[-1] else 1.0
        is_near = self.solver.is_exact and self.goal.is_near(rate * step.size, rate * step.drift, point)
        is_creeping = (
            point.has("expected") and bool(state.drifts) and step.drift > max(0.6 * state.drifts[-1], 0.5)
        )
        return replace(
            state,
            trial=point.parameters + step.direction,
            anchor=point.as_anchor(),
            memory=proposal.memory,
            sizes=(*state.sizes, step.size),
            drifts=(*state.drifts, step.drift),
            is_safe=is_newton
            and step.drift < 0.1
            and self.solver.need(self.problem, state).curvatures >= {"expected"},
            wants_ladder=not is_rung and (step.drift > _LONG_DRIFT or (is_creeping and step.size > 30)),
            blocked=max(state.blocked - 1, 0),
            is_closing=state.is_closing or (not self.problem.is_sample and (proposal.is_last or is_near)),
        )
