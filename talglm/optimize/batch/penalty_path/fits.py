"""Fits an elastic net at many strengths, and finds each one's loss on held-out folds.

1. The path on the pilot sample gives each strength a start.
2. The first pass sums each fold's curvature at a few of those, the anchors. The others interpolate.
3. Each strength's fit to all rows takes its steps in the pool, whose sums are by fold.
4. A training set's sums are the total less its fold. So its fit starts where that of all rows ended, and on
   tall data its first step, which needs no pass, is its last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.gradients import ByFold, ClassWeights
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.kernels.sums import Sums
from talglm.optimize.batch.penalty_path.anchors import Anchors
from talglm.optimize.batch.penalty_path.grid import LEAST_L1_RATIO, Grid, LocalLoss, strengths
from talglm.optimize.batch.penalty_path.pilot_path import pilot_path
from talglm.optimize.batch.penalty_path.training_sets import TrainingSet, unscorable_folds
from talglm.optimize.batch.pool import Point, Pool
from talglm.optimize.batch.pooled_fits import Pooled, on_own_curvature, pooled
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.first_pass.start import plain_start
from talglm.optimize.objective.blocks import Penalty
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, factors_of, penalty_of
from talglm.optimize.state import State

# How near the fit without slopes must come to its optimum, in standard errors.
_NULL_TOL = 0.05
_CHEAP_NULL_TOL = 1e-9  # where a pass costs next to nothing
_LARGE_MOVE = 2.0  # of eta by one slope. A separated one goes further before its steps fall within tolerance


class _Tolerances(NamedTuple):
    """How near the fits must come to their optima, in standard errors."""

    whole: float  # the fits to all rows
    folds: tuple[float, ...]  # each is for the training sets whose scores the one before left in doubt


_TALL = _Tolerances(0.02, (0.5, 0.05, 0.005, 0.0005))
_CHEAP = _Tolerances(1e-3, _TALL.folds)
# Few rows may be all but separated, so that a standard error is immense, and their folds differ widely.
_FEW_ROWS = _Tolerances(1e-6, (0.0005,))


class Headroom(NamedTuple):
    """What strengths below the last might gain, in deviance on new rows."""

    gain: float
    dispersion: float


class PathFit(NamedTuple):
    """The fits at all the strengths, with their cross-validation if there are folds."""

    alphas: Array
    parameters: Array  # strengths by parameters
    has_converged: Array
    rows: DataSummary
    weights: dict[int, float]  # of each fold that has rows
    held_out: dict[int, Array]  # for each fold that can be scored, its loss at each strength
    unscored: list[str]  # why each other fold cannot be
    headroom: Headroom | None  # unknown without folds, or where the unpenalised fit is saturated
    may_be_separated: bool  # at a last strength of zero, which only an exact fit can decide


def fit_path(
    objective: Objective,
    sample: Sample,
    net: ElasticNet,
    alphas: Array | Grid,
    fold_names: Sequence[str],
    rule: StoppingRule,
) -> Requests[PathFit]:
    """Fit each strength to all the rows, and to those outside each fold. `net` gives all but the strength."""
    coordinates = objective.coordinates

    def penalised(alpha: float) -> Objective:
        of_net = Objective.of(coordinates, replace(net, alpha=alpha))
        return replace(of_net, constraints=objective.constraints, bounds=objective.bounds)

    pool = Pool(replace(penalised(0.0), history=objective.history))
    channels, _ = yield from plain_start(penalised(0.0).on(sample.blocks, sample.share), sample)
    null = NullModel(channels, np.nan, True)
    without_slopes = coordinates.at_channels(channels)  # since those may be frozen
    start = objective.allowed(without_slopes)
    is_grid = isinstance(alphas, Grid)
    if isinstance(alphas, Grid):
        alphas = yield from _strengths(pool, _state(objective, start, null), net, alphas, rule)
    objectives = [penalised(alpha) for alpha in alphas]
    of_all_rows = objectives.copy()
    if is_grid and net.l1_ratio >= LEAST_L1_RATIO and start is without_slopes:
        # Such a grid begins where every penalised slope is zero.
        of_all_rows[0] = replace(objectives[0], frozen=factors_of(net, coordinates) > 0)

    starts, places = yield from pilot_path(of_all_rows, sample, start)
    classes = _class_weights(objective, fold_names)
    points, anchors, sums = yield from Anchors.read(pool, starts, places, max(len(fold_names), 1), classes)
    class_sums = classes.taken(sums) if classes else {}
    training = _training_sets(pool, list(points[0].by_fold), fold_names, class_sums)
    unscored = unscorable_folds(coordinates, training)

    fits = _Fits(pool, anchors, places, null, rule, _tolerances(rule, sample))
    whole = yield from fits.to_all_rows(of_all_rows, points)
    folds = [fold for fold in training if fold not in unscored]
    held_out, have_folds_converged = yield from fits.to_training_sets(objectives, whole, folds)
    all_rows = pool.summary()
    return PathFit(
        alphas=alphas,
        parameters=np.array([fit.parameters for fit in whole]),
        has_converged=np.array([fit.has_converged for fit in whole]) & have_folds_converged,
        rows=all_rows,
        weights=_fold_weights(pool, training),
        held_out=held_out,
        unscored=list(unscored.values()),
        headroom=fits.headroom(objectives[-1], whole[-1]) if folds else None,
        may_be_separated=alphas[-1] == 0 and _may_be_separated(coordinates, all_rows, whole[-1].parameters),
    )


def survey_folds(
    objective: Objective, fold_names: Sequence[str]
) -> Requests[tuple[DataSummary, dict[int, float], dict[int, str]]]:
    """Make one pass. Return the summary of all rows, each fold's weight, and why some cannot be scored."""
    pool, classes = Pool(objective), _class_weights(objective, fold_names)
    folds, sums = yield from pool.survey([classes] if classes else [])
    training = _training_sets(pool, folds, fold_names, classes.taken(sums) if classes else {})
    return pool.summary(), _fold_weights(pool, training), unscorable_folds(objective.coordinates, training)


def _fold_weights(pool: Pool, training: dict[int, TrainingSet]) -> dict[int, float]:
    return {fold: pool.summary().weight - outside.rows.weight for fold, outside in training.items()}


def _class_weights(objective: Objective, fold_names: Sequence[str]) -> ByFold | None:
    """Return the reducer of each class's weight in each fold, if there are classes and folds."""
    n_classes = len(getattr(objective.family, "classes", ()))
    return ByFold("classes", [ClassWeights(n_classes)]) if n_classes and fold_names else None


def _may_be_separated(coordinates: Coordinates, rows: DataSummary, parameters: Array) -> bool:
    """Return whether some slope is as large as it would be on its way to infinity."""
    moves = np.abs(parameters) * coordinates.by_parameter(rows.magnitudes, 1.0)
    return coordinates.layout.family.can_separate and bool(moves[coordinates.is_slope].max() > _LARGE_MOVE)


def _state(objective: Objective, parameters: Array, null: NullModel) -> State:
    """Return a fit's first state. Its null model is given as settled, so that no pass sums for it."""
    return replace(State.at(objective, parameters), null=null)


def _tolerances(rule: StoppingRule, sample: Sample) -> _Tolerances:
    """Return tolerances that are the tighter, the less a pass costs."""
    if not rule.is_cheap:
        return _TALL
    return _FEW_ROWS if sample.share == 1 else _CHEAP


def _strengths(pool: Pool, state: State, net: ElasticNet, grid: Grid, rule: StoppingRule) -> Requests[Array]:
    """Fit the model without penalised slopes, and return the grid that its gradient and curvature give."""
    coordinates = pool.objective.coordinates
    objective = replace(pool.objective, frozen=factors_of(net, coordinates) > 0)
    rule = replace(rule, tol=_CHEAP_NULL_TOL if rule.is_cheap else _NULL_TOL)
    (last,) = yield from pool.run([on_own_curvature(pool, objective, state, rule)])
    evaluation, verdict = last.model.evaluation, last.verdict
    if not evaluation.is_valid:
        raise FitError(f"No valid start was found in {rule.max_passes} passes. Raise max_passes.")
    step = verdict.step.direction if verdict and verdict.is_reached else np.zeros(len(evaluation.gradient))
    hessian = evaluation.curvature("expected").fixed
    # Under a link that is not canonical, only the observed curvature says how the step moves the gradient.
    gradient_slopes = evaluation.curvature("observed").fixed if evaluation.has("observed") else hessian
    null = LocalLoss(
        layout=coordinates.layout,
        rows=evaluation.summary,
        parameters=last.model.parameters + step,
        gradient=evaluation.gradient + gradient_slopes @ step,
        hessian=hessian,
        pearson=_pearson(objective, evaluation.sums, 2 * last.model.decrease(step)),
    )

    def penalty_at(alpha: float, l1_ratio: float) -> Penalty:
        return penalty_of(replace(net, alpha=alpha, l1_ratio=l1_ratio), coordinates, evaluation.summary)

    return strengths(grid, null, net.l1_ratio, penalty_at)


def _pearson(objective: Objective, sums: Sums, decrease: float = 0.0) -> float | None:
    """Return Pearson's statistic once the deviance has fallen so far, if the family has a dispersion."""
    return float(sums["pearson"] - decrease) if objective.family.has_dispersion else None


def _training_sets(
    pool: Pool, folds: list[int], names: Sequence[str], classes: dict[int, Sums]
) -> dict[int, TrainingSet]:
    """Describe the rows outside each fold. `classes` has the sums of `ClassWeights` within each, if any."""
    if not names:
        return {}
    if len(folds) == 1:
        raise FitError("All the rows are in one fold, so none is left to train on. Choose other folds.")
    training = {}
    for fold in folds:
        others = [sums["class weights"] for number, sums in classes.items() if number != fold]
        training[fold] = TrainingSet(names[fold], pool.summary(fold), np.sum(others, 0) if others else None)
    return training


@dataclass(frozen=True)
class _Fits:
    """Runs a path's fits in the pool, on the anchors' curvatures."""

    pool: Pool
    anchors: Anchors
    places: Array  # of each strength
    null: NullModel
    rule: StoppingRule
    tolerances: _Tolerances

    def to_all_rows(self, objectives: list[Objective], starts: list[Point]) -> Requests[list[Pooled]]:
        """Return each strength's fit to all the rows."""
        fits = [
            pooled(
                self.pool,
                objective,
                _state(objective, start.parameters, self.null),
                replace(self.rule, tol=self.tolerances.whole),
                self.anchors.outside(place, None),
                error=0.0 if objective.family.is_quadratic else 1.0,
                known=start,
            )
            for objective, start, place in zip(objectives, starts, self.places, strict=True)
        ]
        return (yield from self.pool.run(fits))

    def to_training_sets(
        self, objectives: list[Objective], whole: list[Pooled], folds: list[int]
    ) -> Requests[tuple[dict[int, Array], Array]]:
        """Return each fold's held-out loss at each strength, and at which strengths all fits converged.

        `whole` are the fits to all rows. Fits whose scores are still in doubt go on to a tighter tolerance.
        """
        held_out = {fold: np.zeros(len(whole)) for fold in folds}
        has_converged = np.ones(len(whole), bool)
        doubtful: dict[tuple[int, int], Pooled] = {}  # the fit so far, by the strength's row and the fold
        for row, fit in enumerate(whole):
            start = fit._replace(parameters=fit.last.parameters, needs_own_curvature=False)
            doubtful |= {(row, fold): start for fold in folds}
        for tol in self.tolerances.folds:
            fits = [
                pooled(
                    self.pool,
                    objectives[row],
                    _state(objectives[row], before.parameters, self.null),
                    replace(self.rule, tol=tol),
                    None if before.needs_own_curvature else self.anchors.outside(self.places[row], fold),
                    error=whole[row].error,
                    without=fold,
                    known=before.last,
                )
                for (row, fold), before in doubtful.items()
            ]
            trained = yield from self.pool.run(fits)
            for (row, fold), fit in zip([*doubtful], trained, strict=True):
                held_out[fold][row], is_sure = self.anchors.held_out(fit, self.places[row], fold)
                has_converged[row] &= fit.has_converged
                doubtful[row, fold] = fit
                if is_sure or not fit.has_converged:
                    del doubtful[row, fold]
        return held_out, has_converged

    def headroom(self, objective: Objective, last: Pooled) -> Headroom | None:
        """Return what removing the penalty would gain over the fit at the last strength, if that is known."""
        sums = last.last.outside(None)
        rows = self.pool.summary()
        borrowed = self.anchors.outside(self.places[-1], None)
        if borrowed is None or objective.bounds or not last.has_converged:
            return None
        hessian = borrowed(sums["weight"])
        pearson = _pearson(objective, sums)
        loss = LocalLoss(objective.layout, rows, last.last.parameters, sums["gradient"], hessian, pearson)
        if loss.is_saturated:
            return None
        return Headroom(loss.expected_gain(objective.penalty(rows), last.parameters), loss.dispersion)
