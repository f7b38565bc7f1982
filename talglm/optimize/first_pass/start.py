"""Where a fit starts: a valid point, improved by fitting the pilot sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.design import Design
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.kernels.sums import Sums
from talglm.optimize.convergence import Convergence, Phase, StoppingRule
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.loop import minimise
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solution import last_point
from talglm.optimize.solver import ExactNewton, Solver, result_of
from talglm.optimize.state import Problem, State

WORTH_SAMPLING = 0.5  # of the rows; for a larger sample, the passes themselves are as cheap
_PILOT_TOL = 0.5  # times √p, which is the sample's own distance from the optimum, in its standard errors
_FLOAT32_TOL = 0.1  # float32 curvature serves any tolerance above this
_MOST_SAMPLE_PASSES = 25  # R's own limit
_JITTER = 1e-6  # of the diagonal, above float32's rounding


class Given(NamedTuple):
    """A start from the user. The fixed parameters that are not known are fitted on the sample."""

    parameters: Array
    is_known: Array


def first_state(objective: Objective, solver: Solver, sample: Sample, given: Given | None) -> Requests[State]:
    pilot, method = objective.on(sample.blocks, sample.share), solver.pilot_solver
    channels, start = yield from plain_start(pilot, sample)
    effects = np.zeros(objective.layout.size - len(start))
    if given is not None:
        fixed, given_effects = np.split(given.parameters, [len(start)])
        merged = np.where(given.is_known | pilot.coordinates.is_slope, fixed, start)
        if (yield from _evaluated(pilot, merged)).is_valid:
            start, effects, method = merged, given_effects, ExactNewton()
            pilot = replace(pilot, frozen=given.is_known)
    is_one_step = objective.family.is_quadratic and solver.sums_curvature  # least squares, from anywhere
    is_fitted = sample.share <= WORTH_SAMPLING and not is_one_step and not np.all(pilot.frozen)
    if is_fitted:
        start = yield from fit_sample(pilot, start, _PILOT_TOL * np.sqrt(len(start)), 1.0, method, sample)
    start = solver.project(objective, start)
    state = State.at(objective, np.concatenate([start, effects]), channels)
    if not solver.sums_curvature:
        model = QuadraticModel.of((yield from _evaluated(pilot, start)))
        return replace(state, memory=(yield from result_of(solver.prepare(model, sample))))
    is_float32 = is_fitted and not objective.layout.groups and sample.scaling.compiled
    return replace(state, convergence=Convergence(Phase.FLOAT32)) if is_float32 else state


def _evaluated(objective: Objective, parameters: Array) -> Requests[Evaluation]:
    return evaluate(objective, Derivatives(objective.layout, parameters))


def plain_start(pilot: Objective, sample: Sample) -> Requests[tuple[Array, Array]]:
    """The best channels without predictors, and the best start that needs no iteration."""
    family, coordinates, weights = pilot.family, pilot.coordinates, sample.column("weights")
    channels, has_offset = family.start(sample.column("y"), weights), sample.blocks[0].offset is not None
    if not has_offset and (coordinates.has_intercept_column or not family.has_intercept):
        return channels, coordinates.at_channels(channels)
    offset = sample.column("offset") if has_offset else np.zeros(len(weights))
    pooled = special.logsumexp(offset, b=weights / weights.sum())  # exact under a log link
    is_eta = np.arange(len(channels)) >= family.n_parameters
    moved = is_eta if family.has_intercept else -1.0 * ~is_eta
    options = [channels - moved * shift for shift in (pooled, offset.mean(), offset.max(), offset.min())]
    starts = [coordinates.at_channels(option) for option in options]
    starts.append((yield from _cancelling_offset(pilot, sample, channels)))
    losses = np.full(len(starts), np.inf)
    for k, start in enumerate(starts):
        if (here := (yield from _evaluated(pilot, start))).is_valid:
            losses[k] = here.loss
    null = np.where(is_eta & (not coordinates.has_intercept_column), 0.0, options[losses[:-1].argmin()])
    # If none is valid, the first pass will look further, or say why not.
    return null, starts[losses.argmin() if np.isfinite(losses).any() else -1]


def _cancelling_offset(pilot: Objective, sample: Sample, channels: Array) -> Requests[Array]:
    """The coefficients that bring every row's predictor nearest to one value, by least squares."""
    ancillary, etas = np.split(channels, [pilot.family.n_parameters])

    def add(x: Design, sums: Sums) -> None:
        targets = etas[:, None] - (np.zeros(len(x.block)) if x.block.offset is None else x.block.offset)
        sums.add("targets", np.array([x.transposed_times(x.block.weigh(target)) for target in targets]))

    _, second = yield from sample.moments()
    factor = Cholesky.of(second + _JITTER * np.diag(np.diag(second)), np.diag(second) == 0)
    sums = yield from pilot.reduce([add], "start")
    return np.append(ancillary, factor.solve(sums["targets"].T / sample.column("weights").sum()).T)


def fit_sample(
    objective: Objective, start: Array, tol: float, ridge: float, solver: Solver, sample: Sample | None = None
) -> Requests[Array]:
    """Fit rows that are held in memory, lightly penalised so that rare levels stay finite."""
    if not (first := (yield from _evaluated(objective, start))).is_valid:
        return start
    summary, coordinates = first.summary, objective.coordinates
    # Under a log or logit link, a prior of one unit of eta for each column; otherwise, one imagined row.
    precision = first.dispersion() if objective.family.is_eta_unitless else first.weight / summary.rows
    sizes = first.positive_magnitudes * coordinates.is_slope
    penalty = objective.penalty(summary).with_ridge(ridge * precision * sizes**2)
    objective = replace(objective, penalty=lambda rows: penalty, history=[])
    model = QuadraticModel.of(replace(first, objective=objective))
    memory = (yield from result_of(solver.prepare(model, sample))) if sample else {}
    convergence = Convergence(Phase.FLOAT32 if tol > _FLOAT32_TOL else Phase.ITERATING)
    state = replace(State.at(objective, start), summary=summary, memory=memory, convergence=convergence)
    try:
        last = yield from minimise(
            Problem(objective, solver, StoppingRule(tol, _MOST_SAMPLE_PASSES), is_pilot=True), state
        )
    except FitError:
        return start
    return point.parameters if (point := last_point(last)) else start
