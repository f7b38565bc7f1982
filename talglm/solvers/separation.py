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


def seek_separation(point: Point, step: Array) -> tuple[State | None, float]:
    """The state at the limit, if the step shows separation; and the most that the step moves any row.

    Rows that the step pushes towards a perfect fit are set aside. If the others no longer determine
    every coefficient, the step is projected onto what they leave open, and tried again.
    """
    problem, state = point.problem, point.state
    predictor, prior = problem.predictor, point.prior
    direction = step[: predictor.n_fixed] + (0.0 if state.recession is None else state.recession)
    penalised = prior.quadratic.diagonal() > 0 if prior.lasso is None else prior.lasso > 0
    candidates = ~state.aliased & (
        problem.family.has_classes | (np.arange(len(direction)) >= problem.family.n_parameters)
    )
    largest_move = np.inf
    for attempt in range(MOST_PASSES):
        sums = problem.reduce([Recession(predictor, direction)], "separation")
        if attempt == 0 and state.recession is None:
            largest_move = sums["fastest"].value
        rest = information_of(predictor, sums, "rest")
        among = candidates & ~(penalised & (prior.lasso is not None))
        open_columns, vectors, _ = dependencies(prior.added_to(rest), among)
        if not (open_columns & ~state.held).any():
            break
        direction = vectors @ direction[open_columns]
        if sums["disturbed"].value <= STILL and np.isfinite(sums["slowest"].value):
            if not rest.any():
                raise CompleteSeparationError(
                    "The predictors separate the response completely: every row can be fitted perfectly, and no "
                    "coefficient has a finite estimate. Look for a predictor that gives the response away, or add "
                    "a penalty, such as penalty=ElasticNet(alpha=1e-4) or --alpha 1e-4."
                )
            return _at_limit(point, direction / -sums["slowest"].value, open_columns, vectors), largest_move
    return None, largest_move


def _at_limit(point: Point, direction: Array, open_columns: Array, vectors: Array) -> State:
    coordinates, state = point.problem.coordinates, point.state
    far = np.clip(-point.problem.family.link_function.eta(np.array([1e-13]))[0], 30, 1e7)
    trial = state.trial.copy()
    trial[: len(direction)] += far * direction
    # A coefficient has no finite estimate if some direction that the other rows leave open changes it.
    moves = np.abs(vectors) * coordinates.by_parameter(point.census.reach, 1.0)[:, None]
    vectors = np.where(moves > 1e-7 * moves.max(axis=0), vectors, 0.0)
    separated = (
        np.abs(coordinates.to_user @ vectors) > 1e-7 * (abs(coordinates.to_user) @ np.abs(vectors))
    ).any(axis=1)
    held = state.aliased | open_columns | (state.held & ~coordinates.is_slope & ~state.separated)
    return replace(
        state, trial=trial, held=held, separated=separated, recession=direction, anchor=None, sizes=(), drifts=(),
        is_closing=True, wants_ladder=False,
    )  # fmt: skip
