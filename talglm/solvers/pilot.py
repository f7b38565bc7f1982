"""Where a fit starts: a valid point, improved by fitting the sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.engine.sample import Sample
from talglm.errors import FitError
from talglm.kernels.derivatives import Need
from talglm.kernels.design import Design
from talglm.kernels.sums import Sums
from talglm.solvers.base import Solver
from talglm.solvers.curvature import Cholesky
from talglm.solvers.ending import Goal
from talglm.solvers.loop import Loop
from talglm.solvers.newton import Newton
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import Null, State, Variances
from talglm.solvers.stein import NewtonStein

_MOST_SAMPLE_PASSES = 25


class Given(NamedTuple):
    """A start from the user. The fixed parameters that are not known are fitted on the sample."""

    parameters: Array
    is_known: Array


def blank_state(problem: Problem, parameters: Array, channels: Array | None = None) -> State:
    nothing = np.zeros(problem.predictor.n_fixed, bool)
    return State(parameters, Null(np.zeros(0) if channels is None else channels), nothing, nothing, nothing)


def first_state(
    problem: Problem, solver: Solver, sample: Sample, given: Given | None, variances: Variances | None
) -> State:
    pilot = problem.on(sample.blocks, sample.share)
    channels, start = _plain_start(pilot, sample)
    held = None
    effects = np.zeros(problem.predictor.size - len(start))
    if given is not None:
        fixed, given_effects = np.split(given.parameters, [len(start)])
        merged = np.where(given.is_known | pilot.coordinates.is_slope, fixed, start)
        if _evaluated(pilot, merged).is_valid:
            start, held, effects = merged, given.is_known, given_effects
    # With few rows the passes themselves are as cheap, and one exact step solves least squares from anywhere.
    is_one_step = problem.family.is_quadratic and solver.sums_curvature
    is_fitted = sample.share <= 0.5 and not is_one_step and (held is None or not held.all())
    if is_fitted:
        stein = sample if isinstance(solver, NewtonStein) and held is None else None
        start = fit_sample(pilot, start, tol=0.5 * np.sqrt(len(start)), ridge=1.0, held=held, stein=stein)
    start = solver.project(problem, start)
    memory = {} if solver.sums_curvature else solver.prepare(_evaluated(pilot, start), sample)
    is_rough = is_fitted and solver.sums_curvature and not variances and sample.basis.compiled
    state = blank_state(problem, np.concatenate([start, effects]), channels)
    return replace(state, memory=memory, variances=variances, is_rough=is_rough)


def _evaluated(problem: Problem, parameters: Array) -> Point:
    return problem.evaluate(blank_state(problem, parameters), Need())


def _plain_start(pilot: Problem, sample: Sample) -> tuple[Array, Array]:
    """The best channels without predictors, and the best start that needs no iteration."""
    family, coordinates = pilot.family, pilot.coordinates
    channels, weights = family.start(sample.column("y"), sample.column("weights")), sample.column("weights")
    has_offset, own = sample.blocks[0].offset is not None, family.n_parameters
    if not has_offset and (coordinates.has_intercept_column or not family.has_intercept):
        return channels, coordinates.at_channels(channels)
    offset = sample.column("offset") if has_offset else np.zeros(len(weights))
    greatest = offset.max()
    pooled = greatest + np.log(
        np.average(np.exp(offset - greatest), weights=weights)
    )  # exact under a log link
    moved = (
        np.arange(len(channels)) >= own if family.has_intercept else -1.0 * (np.arange(len(channels)) < own)
    )
    options = [channels - moved * shift for shift in (pooled, offset.mean(), greatest, offset.min())]
    points = [_evaluated(pilot, coordinates.at_channels(option)) for option in options]
    best = int(np.argmin([point.loss if point.is_valid else np.inf for point in points]))
    null = options[best].copy()
    if not coordinates.has_intercept_column:
        null[own:] = 0.0
    points.append(_evaluated(pilot, _cancelling_offset(pilot, sample, channels)))
    if not (valid := [point for point in points if point.is_valid]):
        return null, points[-1].parameters  # the first pass will look further, or say why not
    return null, min(valid, key=lambda point: point.loss).parameters


def _cancelling_offset(pilot: Problem, sample: Sample, channels: Array) -> Array:
    """The coefficients that bring every row's predictor nearest to one value, by least squares."""
    own = pilot.family.n_parameters

    def add(x: Design, sums: Sums) -> None:
        block = x.block
        targets = channels[own:, None] - (np.zeros(len(block)) if block.offset is None else block.offset)
        sums.add("targets", np.array([x.transposed_times(block.weigh(target)) for target in targets]))

    second = sample.moments[1]
    factor = Cholesky.of(second + 1e-6 * np.diag(np.diag(second)), np.diag(second) == 0)
    slopes = factor.solve(pilot.reduce([add], "start")["targets"].T / sample.column("weights").sum())
    return np.concatenate([channels[:own], slopes.T.ravel()])


def fit_sample(
    problem: Problem,
    start: Array,
    *,
    tol: float,
    ridge: float,
    held: Array | None = None,
    stein: Sample | None = None,
) -> Array:
    """Fit rows that the driver holds, lightly penalised so that rare levels stay finite."""
    first = _evaluated(problem, start)
    if not first.is_valid:
        return start
    census, coordinates = first.census, problem.coordinates
    # Under a log or logit link, a prior of one unit of eta for each column; otherwise, one imagined row.
    precision = first.dispersion() if problem.family.is_eta_unitless else first.sums["weight"] / census.rows
    reach = coordinates.by_parameter(np.where(census.reach > 0, census.reach, 1.0), 0.0)
    prior = first.prior.with_ridge(ridge * precision * reach**2 * coordinates.is_slope)
    problem = replace(problem, penalty=lambda weight: prior)
    state = replace(first.state, held=first.state.held if held is None else held, is_rough=tol > 0.1)
    solver: Solver = Newton()
    if stein:
        solver = NewtonStein()
        state = replace(state, memory=solver.prepare(replace(first, problem=problem), stein))
    try:
        outcome = Loop(problem, solver, Goal(tol, problem.n_passes + _MOST_SAMPLE_PASSES)).run(state).outcome
    except FitError:
        return start
    assert outcome
    return outcome.parameters
