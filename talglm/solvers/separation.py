"""Proves separation, and goes straight to the limit that Newton's method would only creep towards."""

from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.errors import CompleteSeparationError
from talglm.kernels.checks import STILL, Recession
from talglm.kernels.information import information_of
from talglm.solvers.problem import Point
from talglm.solvers.rank import dependencies
from talglm.solvers.state import State

MOST_PASSES = 4
_NEGLIGIBLE = 1e-7


def seek_separation(point: Point, step: Array) -> tuple[State | None, float]:
    """The state at the limit, if the step shows separation; and the most that the step moves any row.

    Rows that the step pushes towards a perfect fit are set aside. If the others no longer determine
    every coefficient, the step is projected onto what they leave open, and tried again.
    """
    problem, state, prior = point.problem, point.state, point.prior
    direction = step[: len(state.held)] + (0.0 if state.recession is None else state.recession)
    candidates = ~state.aliased if prior.lasso is None else (prior.lasso == 0)
    candidates[0] &= not problem.family.estimates_theta
    largest_move = 0.0  # once rows have been sent away, their own moves would hide the step's
    for attempt in range(MOST_PASSES):
        sums = problem.reduce([Recession(problem.predictor, direction)], "separation")
        if attempt == 0 and state.recession is None:
            largest_move = sums["fastest"].value
        if not problem.family.can_separate:
            break
        rest = information_of(problem.predictor, sums, "rest")
        open_columns, vectors, _ = dependencies(prior.added_to(rest), candidates)
        projected = vectors @ direction[open_columns]
        # The penalty may forbid a direction that the rows allow, and then the projection changes it.
        is_allowed = (not prior.quadratic.nnz and prior.lasso is None) or np.allclose(projected, direction)
        is_proven = is_allowed and sums["disturbed"].value <= STILL and np.isfinite(sums["slowest"].value)
        if is_proven and not rest.any():
            raise CompleteSeparationError(
                "The predictors separate the response completely: every row can be fitted perfectly, and "
                "no coefficient has a finite estimate. Look for a predictor that gives the response away, "
                "or add a penalty, such as penalty=ElasticNet(alpha=1e-4) or --alpha 1e-4."
            )
        if not (open_columns & ~state.held).any():
            break
        if is_proven:
            return _at_limit(point, projected / -sums["slowest"].value, open_columns, vectors), largest_move
        direction = projected
    return None, largest_move


def keep_away(point: Point) -> State | None:
    """Send the separated rows further, if steps in the other coefficients have dragged them back."""
    state = point.state
    if (
        state.recession is None
        or -point.gradient[: len(state.held)] @ state.recession < 1e-8 * point.dispersion()
    ):
        return None
    trial = state.trial.copy()
    trial[: len(state.held)] += 9 * state.distance * state.recession
    return replace(state, trial=trial, distance=10 * state.distance, anchor=None, wants_ladder=False)


def _at_limit(point: Point, direction: Array, open_columns: Array, vectors: Array) -> State:
    problem, state, coordinates = point.problem, point.state, point.problem.coordinates
    far = np.clip(-problem.family.link_function.eta(np.array([1e-13]))[0], 30, 1e7)
    trial = state.trial.copy()
    trial[: len(direction)] += far * direction
    # A coefficient has no finite estimate if some direction that the other rows leave open changes it.
    moves = np.abs(vectors) * point.reach[:, None]
    vectors = np.where(moves > _NEGLIGIBLE * moves.max(axis=0), vectors, 0.0)
    changes, uncancelled = coordinates.to_user @ vectors, abs(coordinates.to_user) @ np.abs(vectors)
    return replace(
        state,
        trial=trial,
        held=state.aliased | open_columns,
        separated=(np.abs(changes) > _NEGLIGIBLE * uncancelled).any(axis=1),
        recession=direction,
        distance=float(far),
        anchor=None,
        sizes=(),
        drifts=(),
        is_closing=True,
        wants_ladder=False,
        next_inspection=problem.n_passes + 2,
    )
