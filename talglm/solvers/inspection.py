"""What the loop does whenever a pass has summed the exact information, whichever solver asked for it."""

from dataclasses import replace

from talglm.solvers import ending, separation
from talglm.solvers.base import Solver
from talglm.solvers.ending import Goal
from talglm.solvers.problem import Point, Problem, Step
from talglm.solvers.rank import review_rank
from talglm.solvers.state import State
from talglm.solvers.variances import update_variances

_STALL_PASSES = 12


def has_stalled(state: State, problem: Problem) -> bool:
    """A solver without exact curvature cannot see collinearity or separation, only slow progress."""
    recent = state.drifts[-_STALL_PASSES:]
    is_due = len(recent) == _STALL_PASSES and problem.n_passes >= state.next_inspection
    return is_due and max(recent[-3:]) > 0.02 * max(recent[:3])


def inspect(point: Point, solver: Solver, goal: Goal) -> Point | State:
    """The point to take the next step from; or a state, if the fit ends or must look elsewhere."""
    problem = point.problem
    if not point.state.is_rank_checked and point.prior.lasso is None:
        point, again = review_rank(point, may_read=goal.passes_left(problem) > 1, is_cheap=goal.is_cheap)
        if again:
            return point.state
    point = update_variances(point, goal.tol)
    state, can_end = point.state, point.has("observed")
    step = point.measure(point.newton("observed" if can_end else "expected"))
    problem.dataset.runner.note(step=step.size)
    is_last = goal.passes_left(problem) <= 0 or (state.is_closing and "sampling" in state.memory)
    if can_end and solver.is_exact and goal.is_reached(point, step, is_last=is_last):
        return ending.conclude(point, goal, step)

    # A step that gains nothing but seems long means separation, or columns that nearly cancel.
    is_flat = can_end and step.size <= goal.tol / 10 and step.drift > goal.tol and ending.is_settled(state)
    if problem.family.can_separate and (is_flat or _may_be_separated(point, step, solver)):
        if goal.passes_left(problem) > separation.MOST_PASSES and problem.n_passes >= state.next_inspection:
            limit, largest_move = separation.seek_separation(point, step.direction)
            if limit:
                return replace(limit, next_inspection=problem.n_passes + 2)
            point = point.with_state(next_inspection=int(1.3 * problem.n_passes) + 2)
            is_flat = is_flat and largest_move < 0.01
        else:
            is_flat = False
    if is_flat:
        return ending.conclude(point, goal, None, ending.ON_EDGE if state.blocked else "")
    if is_last and can_end:
        return ending.conclude(point, goal, None, ending.shortfall(point, step, goal, solver))
    if not (solver.sums_curvature or state.is_closing):
        return point.with_state(next_inspection=2 * problem.n_passes)
    return point


def _may_be_separated(point: Point, step: Step, solver: Solver) -> bool:
    """Under separation Newton's steps keep their length, while what they gain dwindles."""
    drifts = point.state.drifts
    if drifts and not solver.sums_curvature and step.slope_drift > 0.5:  # its own steps are no yardstick
        return True
    return bool(drifts) and step.slope_drift > max(0.6 * drifts[-1], 0.05) and step.size < 30
