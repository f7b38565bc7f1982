"""The one loop that every solver runs in.

A solver brings the fit near the optimum. The loop then closes it with a pass that sums the exact
information, takes one last Newton step without checking it, and has the errors from the same pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from talglm.kernels.derivatives import Ladder, Need
from talglm.solvers import ending, safeguard
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.ending import Goal
from talglm.solvers.inspection import has_stalled, inspect
from talglm.solvers.newton import EXACT, newton_direction
from talglm.solvers.problem import Point, Problem, Step
from talglm.solvers.state import State
from talglm.solvers.theta import hold_theta, steer_theta

_LONG_DRIFT = 4.0  # past this, the quadratic model says little about a step
_SAFE_DRIFT = 0.1  # below this, a Newton step cannot go uphill, whatever rounding makes the loss say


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

    def _advance(self, state: State) -> State:
        problem, goal, ladder = self.problem, self.goal, safeguard.ladder_for(state)
        point = problem.evaluate(state, self._need(state), ladder)
        problem.dataset.runner.note(objective=point.objective)
        if instead := safeguard.rejection(point, ladder, must_descend=self.solver.is_exact):
            is_over = goal.passes_left(problem) <= 0 or safeguard.is_stuck(instead)
            return ending.abandon(point, goal) if is_over else instead

        point = hold_theta(point)
        if point.has("expected") and not (point.need.rough or problem.is_sample):
            inspected = inspect(point, self.solver, goal)
            if isinstance(inspected, State):
                return inspected
            point = inspected

        if point.state.is_closing:
            proposal = Proposal(newton_direction(point), point.state.memory)
        else:
            proposal = self.solver.propose(point)
        step = point.measure(steer_theta(point, proposal.direction))
        problem.dataset.runner.note(step=step.size)
        left = step.size * min(step.drift, 1.0) if self.solver.sums_curvature else step.size
        if problem.is_sample and (left <= goal.tol or goal.passes_left(problem) <= 0):
            return ending.of_sample(point, step)
        return self._take(point, step, proposal, ladder)

    def _need(self, state: State) -> Need:
        if state.is_closing:
            return Need(EXACT)
        need = self.solver.need(self.problem, state)
        if self.problem.is_sample:
            return replace(need, rough=state.is_rough)
        # Even a fit that runs out of passes gets its errors, from the last one.
        if self.goal.passes_left(self.problem) <= 1 or (not need.curvatures and has_stalled(state)):
            return replace(need, curvatures=need.curvatures | EXACT)
        return replace(need, rough=state.is_rough)

    def _take(self, point: Point, step: Step, proposal: Proposal, ladder: Ladder | None) -> State:
        state, is_sample = point.state, self.problem.is_sample
        is_newton = state.is_closing or self.solver.sums_curvature
        is_creeping = is_newton and bool(state.drifts) and step.drift > max(0.6 * state.drifts[-1], 0.5)
        wants_ladder = step.drift > _LONG_DRIFT or (is_creeping and step.size > 30)
        # Another length of the last step may beat the new one, unless aliasing has since moved the point.
        if ladder and state.anchor and self.solver.is_exact:
            length, objective = safeguard.best_rung(point, ladder)
            if objective < point.objective - point.gain(step.direction):
                step = replace(step, direction=(length - 1) * ladder.step)
                is_newton = wants_ladder = False
        rate = min(step.size / state.sizes[-1], 1.0) if state.sizes and state.sizes[-1] else 1.0
        is_near = self.solver.is_exact and self.goal.is_near(rate * step.size, rate * step.drift, point)
        return replace(
            state,
            trial=point.parameters + step.direction,
            anchor=point.as_anchor(),
            memory=proposal.memory,
            sizes=(*state.sizes, step.size),
            drifts=(*state.drifts, step.drift),
            is_safe=is_newton and not point.need.rough and step.drift < _SAFE_DRIFT,
            wants_ladder=wants_ladder,
            is_rough=state.is_rough and is_sample,
            caution=max(state.caution - 1, 0),
            blocked=max(state.blocked - 1, 0),
            is_closing=not is_sample and (state.is_closing or proposal.is_last or is_near),
        )
