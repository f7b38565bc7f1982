"""Follows a path on the pilot sample, which gives each strength a start without a pass over the data.

It also gives each strength a *place*: how far the working weights have typically changed on the way to it.
Strengths whose places are close have nearly the same curvature.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.loop import minimise
from talglm.optimize.newton_step import bounded_newton
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.pilot_fit import PILOT_FIT
from talglm.optimize.solution import last_point
from talglm.optimize.solver import ExactNewton
from talglm.optimize.state import Problem, State

# A quadratic model serves while the working weights change by less than these shares.
NEAR_CHANGE = 0.15  # in a typical row
_WORST_CHANGE = 2.0  # in the worst row
_PILOT_RULE = StoppingRule(tol=0.3, max_passes=25)


def pilot_path(
    objectives: Sequence[Objective], sample: Sample, start: Array
) -> Requests[tuple[list[Array], Array]]:
    """Return the start and the place of each objective, which differ only in their penalties.

    Each is reached by one step on the last quadratic model if that still serves, and otherwise by a fit.
    """
    evaluation: Evaluation | None = None  # the last that was made
    previous = start
    points: list[Array] = []
    places: list[float] = []
    for objective in objectives:
        pilot = objective.on(sample.blocks, sample.share)
        point = _step_if_near(pilot, evaluation) if evaluation else None
        if point is None:
            point, evaluation = yield from _fit_pilot(pilot, previous, evaluation)
        place = places[-1] if places else 0.0
        if evaluation and points:
            place += _typical_change(evaluation, point - previous)
        points.append(point)
        places.append(place)
        previous = point
    return points, np.array(places)


def _step_if_near(pilot: Objective, evaluation: Evaluation) -> Array | None:
    """Return the minimum of the evaluation's quadratic model under the pilot's penalty, if it is near."""
    model = QuadraticModel.of(replace(evaluation, objective=pilot))
    step = bounded_newton(model, "expected", False)
    if (
        _typical_change(evaluation, step) <= NEAR_CHANGE
        and model.measure(step).weight_change <= _WORST_CHANGE
    ):
        return np.asarray(model.parameters + step)
    return None


def _fit_pilot(
    pilot: Objective, start: Array, earlier: Evaluation | None
) -> Requests[tuple[Array, Evaluation | None]]:
    """Fit the sample, and return the estimate and the last evaluation; or, on failure, those given."""
    state = replace(State.at(pilot, start), summary=earlier.summary if earlier else None)
    try:
        last = yield from minimise(Problem(pilot, ExactNewton(), _PILOT_RULE), state, PILOT_FIT)
        estimate = last_point(last)
    except FitError:  # the passes will find a start inside the domain
        return start, earlier
    if estimate is None or last.is_stale:
        return start, earlier
    return estimate.parameters, last.model.evaluation


def _typical_change(evaluation: Evaluation, step: Array) -> float:
    """Return the share by which the step changes a typical row's working weight.

    That is the weights' steepness in eta, times eta's weighted root mean square move: √(s'Hs / Σw).
    """
    mean_square = max(evaluation.curvature("expected").along(step), 0.0) / max(evaluation.weight, TINY)
    return float(evaluation.sums["steepness"].value * np.sqrt(mean_square))
