"""Where a fit starts: a valid point, improved by fitting the pilot sample.

The *pilot sample* is a uniform sample of the rows that is held in memory. It affects speed, never answers.
"""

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
from talglm.optimize.objective.blocks import Ridge
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.pilot_fit import PILOT_FIT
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

    parameters: Array  # the fixed ones, and then any effects of groups
    is_known: Array  # for each fixed parameter


def first_state(
    objective: Objective, solver: Solver, sample: Sample, given: Given | None, *, for_meat: bool = False
) -> Requests[State]:
    """Return the state that the loop begins with, for any model without absorbed effects.

    `for_meat` says that the first pass sums the meat of a sandwich, which needs a start near the optimum.
    """
    pilot = objective.on(sample.blocks, sample.share)
    pilot_solver = solver.pilot_solver
    null_channels, start = yield from plain_start(pilot, sample)
    effects = np.zeros(objective.layout.size - len(start))
    if given is not None:
        given_fixed, given_effects = np.split(given.parameters, [len(start)])
        merged = np.where(given.is_known | pilot.coordinates.is_slope, given_fixed, start)
        at_merged = yield from _loss_and_gradient(pilot, merged)
        if at_merged.is_valid:
            start = merged
            effects = given_effects
            pilot = replace(pilot, frozen=given.is_known)
            pilot_solver = ExactNewton()

    is_one_step = objective.family.is_quadratic and solver.sums_curvature  # least squares, from anywhere
    fits_pilot = sample.share <= WORTH_SAMPLING and (for_meat or not is_one_step) and not np.all(pilot.frozen)
    if fits_pilot:
        tol = _PILOT_TOL * np.sqrt(len(start))
        start = yield from fit_sample(pilot, start, tol, 1.0, pilot_solver, sample)
    start = objective.allowed(solver.project(objective, start))
    state = State.at(objective, np.concatenate([start, effects]), null_channels)

    if not solver.sums_curvature:  # so it gets its curvature from the sample
        at_start = yield from _loss_and_gradient(pilot, start)
        memory = yield from result_of(solver.prepare(QuadraticModel.of(at_start), sample))
        return replace(state, memory=memory)
    if fits_pilot and not objective.layout.groups and sample.scaling.compiled:
        return replace(state, convergence=Convergence(Phase.FLOAT32))
    return state


def _loss_and_gradient(objective: Objective, parameters: Array) -> Requests[Evaluation]:
    return evaluate(objective, Derivatives(objective.layout, parameters))


def plain_start(pilot: Objective, sample: Sample) -> Requests[tuple[Array, Array]]:
    """Return the null model's channels, and the best start for the parameters that needs no iteration.

    The *channels* are the family's own parameters, and then a value for each linear predictor.
    """
    family, coordinates = pilot.family, pilot.coordinates
    channels = family.start(sample.column("y"), sample.column("weights"))
    has_offset = sample.blocks[0].offset is not None
    if not has_offset and (coordinates.has_intercept_column or not family.has_intercept):
        return channels, coordinates.at_channels(channels)

    is_eta = np.arange(len(channels)) >= family.n_parameters
    # A family without an intercept has thresholds in its place, which move the other way.
    shifted = is_eta if family.has_intercept else -1.0 * ~is_eta
    candidates = [channels - shifted * offset for offset in _typical_offsets(sample)]
    starts = [coordinates.at_channels(candidate) for candidate in candidates]
    cancelling = yield from _cancelling_offset(pilot, sample, channels)
    starts.append(cancelling)
    losses = np.full(len(starts), np.inf)
    for number, start in enumerate(starts):
        evaluation = yield from _loss_and_gradient(pilot, start)
        if evaluation.is_valid:
            losses[number] = evaluation.loss

    null_channels = candidates[losses[: len(candidates)].argmin()]
    if not coordinates.has_intercept_column:
        null_channels = np.where(is_eta, 0.0, null_channels)
    if not np.isfinite(losses).any():  # the first pass will look further, or say why not
        return null_channels, cancelling
    return null_channels, starts[losses.argmin()]


def _typical_offsets(sample: Sample) -> tuple[float, ...]:
    """Return four values of the offset that the intercept might make up for."""
    weights = sample.column("weights")
    has_offset = sample.blocks[0].offset is not None
    offset = sample.column("offset") if has_offset else np.zeros(len(weights))
    pooled = special.logsumexp(offset, b=weights / weights.sum())  # exact under a log link
    return pooled, offset.mean(), offset.max(), offset.min()


def _cancelling_offset(pilot: Objective, sample: Sample, channels: Array) -> Requests[Array]:
    """Return the parameters that bring every row's eta nearest to the channels' value, by least squares."""
    ancillary, etas = np.split(channels, [pilot.family.n_parameters])

    def add_targets(x: Design, sums: Sums) -> None:
        offset = np.zeros(len(x.block)) if x.block.offset is None else x.block.offset
        targets = etas[:, None] - offset  # linear predictors by rows
        sums.add("targets", np.array([x.transposed_times(x.block.weigh(target)) for target in targets]))

    _, second_moments = yield from sample.moments()
    diagonal = np.diag(second_moments)
    factor = Cholesky.of(second_moments + _JITTER * np.diag(diagonal), diagonal == 0)
    sums = yield from pilot.reduce([add_targets], "start")
    return np.append(ancillary, factor.solve(sums["targets"].T / sample.column("weights").sum()).T)


def fit_sample(
    objective: Objective, start: Array, tol: float, ridge: float, solver: Solver, sample: Sample | None = None
) -> Requests[Array]:
    """Return the parameters that fit rows held in memory, or `start` if that fails.

    A light penalty, of strength `ridge`, keeps rare levels finite. A solver that needs to `prepare` must be
    given the `sample`.
    """
    first = yield from _loss_and_gradient(objective, start)
    if not first.is_valid:
        return start
    objective = _lightly_penalised(first, ridge)
    memory = None
    if sample:
        model = QuadraticModel.of(replace(first, objective=objective))
        memory = yield from result_of(solver.prepare(model, sample))
    convergence = Convergence(Phase.FLOAT32 if tol > _FLOAT32_TOL else Phase.ITERATING)
    state = replace(State.at(objective, start), summary=first.summary, memory=memory, convergence=convergence)
    fit = Problem(objective, solver, StoppingRule(tol, _MOST_SAMPLE_PASSES))
    try:
        last = yield from minimise(fit, state, PILOT_FIT)
    except FitError:
        return start
    point = last_point(last)
    return point.parameters if point else start


def _lightly_penalised(first: Evaluation, ridge: float) -> Objective:
    """Return the evaluation's objective, with a ridge on its slopes and no passes counted yet."""
    objective, summary = first.objective, first.summary
    # Under a log or logit link, a prior of one unit of eta for each column; otherwise, one imagined row.
    precision = first.dispersion() if objective.family.is_eta_unitless else first.weight / summary.rows
    sizes = first.positive_magnitudes * objective.coordinates.is_slope
    penalty = objective.penalty(summary).plus(Ridge.diagonal(ridge * precision * sizes**2))
    return replace(objective, penalty=lambda rows: penalty, history=[])
