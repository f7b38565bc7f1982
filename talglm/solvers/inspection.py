"""What the loop does whenever a pass has summed the exact information, whichever solver asked for it."""

import numpy as np

from talglm.solvers import ending, separation
from talglm.solvers.base import Solver
from talglm.solvers.ending import Goal
from talglm.solvers.problem import Point, Step
from talglm.solvers.rank import review_rank
from talglm.solvers.state import State
from talglm.solvers.variances import update_variances

_STALL_STEPS = 12


def has_stalled(state: State) -> bool:
    """A solver without exact curvature cannot see collinearity or separation, only slow progress."""
    rounds, rest = divmod(len(state.drifts), _STALL_STEPS)
    recent = state.drifts[-_STALL_STEPS:]
    return not rest and rounds.bit_count() == 1 and max(recent[-3:]) > 0.02 * max(recent[:3])


def inspect(point: Point, solver: Solver, goal: Goal) -> Point | State:
    """The point to take the next step from; or a state, if the fit ends or must look elsewhere."""
    problem = point.problem
    if not point.state.is_rank_checked and point.prior.lasso is None:
        point, again = review_rank(point, may_read=goal.passes_left(problem) > 1, is_cheap=goal.is_cheap)
        if again:
            return point.state
    if goal.passes_left(problem) > 0 and (further := separation.keep_away(point)):
        return further
    point = update_variances(point, goal.tol)
    can_end = point.has("observed")
    step = point.measure(point.newton("observed" if can_end else "expected"))
    problem.dataset.runner.note(step=step.size)
    target = point.parameters + step.direction
    if point.state.is_closing and not np.array_equal(solver.project(problem, target), target):
        return ending.conclude(point, goal, None, "the optimum lies outside the solver's radius; raise it")

    is_last = goal.passes_left(problem) <= 0 or (point.state.is_closing and "sampling" in point.state.memory)
    is_reached = can_end and solver.is_exact and goal.is_reached(point, step, is_last=is_last)
    is_flat = can_end and not is_reached and goal.is_flat(point, step)
    largest_move = (
        np.inf if problem.family.is_eta_unitless else 0.0
    )  # of any row, by the step; not yet measured
    if (
        largest_move
        and not is_reached
        and _is_due(point, goal)
        and (is_flat or _is_creeping(point, step, solver))
    ):
        limit, largest_move = separation.seek_separation(point, step.direction)
        if limit:
            return limit
        point = point.with_state(next_inspection=int(1.3 * problem.n_passes) + 2)
    is_ending = is_reached or (is_flat and largest_move < 0.01)
    if _may_be_at_limit(point, goal, is_ending=is_ending):
        limit, _ = separation.seek_separation(point, point.parameters)
        if limit:
            return limit

    if is_reached:
        return ending.conclude(point, goal, step)
    if is_ending:
        return ending.conclude(point, goal, None, ending.ON_EDGE if point.state.blocked else "")
    if is_flat and np.isfinite(largest_move) and not problem.family.can_separate:
        return ending.conclude(point, goal, None, ending.RUNS_OFF)
    if is_last and can_end:
        return ending.conclude(point, goal, None, ending.shortfall(point, step, goal, solver))
    # Only Newton's steps get anywhere near a perfect classification.
    is_nearly_perfect = _is_classifying(point) and point.loss < point.state.null.loss / 10 and step.drift > 4
    return point.with_state(is_closing=True) if is_nearly_perfect and solver.is_exact else point


def _is_due(point: Point, goal: Goal, *, however_soon: bool = False) -> bool:
    """Whether passes may be spent on looking for separation."""
    has_waited = however_soon or point.problem.n_passes >= point.state.next_inspection
    return has_waited and goal.passes_left(point.problem) >= separation.MOST_PASSES


def _may_be_at_limit(point: Point, goal: Goal, *, is_ending: bool) -> bool:
    """Rows that are already fitted perfectly no longer show in the step, but do in the coefficients."""
    if not (point.problem.family.can_separate and _is_due(point, goal, however_soon=is_ending)):
        return False
    has_no_wrong_row = _is_classifying(point) and point.loss < 0.5 * point.census.weight / point.census.rows
    return has_no_wrong_row or (is_ending and _has_blind_spot(point))


def _is_creeping(point: Point, step: Step, solver: Solver) -> bool:
    """Under separation Newton's steps keep their length, while what they gain dwindles."""
    drifts = point.state.drifts
    if not point.problem.family.can_separate:
        return False
    if drifts and not solver.sums_curvature and step.slope_drift > 0.5:  # its own steps are no yardstick
        return True
    is_dwindling = step.size < 30 and point.gain(step.direction) < 0.05 * point.loss
    return bool(drifts) and step.drift > 0.6 * drifts[-1] and step.slope_drift > 0.05 and is_dwindling


def _is_classifying(point: Point) -> bool:
    census = point.census
    is_binary = census.extremes[1] == 1 and census.response_sum == census.response_squares
    return point.problem.family.has_classes or bool(is_binary)


def _has_blind_spot(point: Point) -> bool:
    """Whether some coefficient has less information than a millionth of a typical row would give it."""
    if point.prior.lasso is not None:
        return False
    factor = point.factor("expected")
    in_rows = np.diag(factor.inverse) * point.reach**2 * point.sums["weight"] / point.census.rows
    in_rows[: point.problem.family.n_parameters] = 0.0
    return factor.is_damped or bool((in_rows > 1e6).any())
