"""An elastic net's coefficients for many strengths, and their losses on held-out folds.

1. The path on the pilot sample gives each strength a start.
2. The first pass sums each fold's curvature at a few of those, the anchors. The others interpolate.
3. Each strength's fit to all rows takes its steps in the pool, whose sums are by fold.
4. A training set's sums are the total less its fold. So its fit starts where that of all rows ended, and on
   tall data its first step, which needs no pass, is its last.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
from talglm.kernels.reducers.gradients import ByFold, ClassWeights
from talglm.kernels.reducers.information import take_information
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.kernels.sums import Sums
from talglm.optimize.batch.penalty_path.grid import LEAST_L1_RATIO, Grid, LocalLoss, strengths
from talglm.optimize.batch.penalty_path.training_sets import TrainingSet, unscorable_folds
from talglm.optimize.batch.pool import MOST_SUMS_BYTES, Point, Pool
from talglm.optimize.batch.pooled_fits import Pooled, on_own_curvature, pooled
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.first_pass.start import plain_start
from talglm.optimize.loop import minimise
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, Penalty
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solution import last_point
from talglm.optimize.solver import ExactNewton, bounded_newton
from talglm.optimize.state import Problem, State

_SCORE_SHARE = 0.02  # of a held-out deviance's own noise
_NULL_TOL, _CHEAP_NULL_TOL = 0.05, 1e-9
_PILOT_TOL, _MOST_PILOT_STEPS = 0.3, 25
_NEAR, _FAR = 0.15, 2.0  # a quadratic model serves while the weights change less: typically, and at the worst
_MOST_ANCHORS = 8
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

    def at(alpha: float) -> Objective:
        return Objective.of(coordinates, replace(net, alpha=alpha))

    pool = Pool(replace(at(0.0), history=objective.history))
    channels, _ = yield from plain_start(at(0.0).on(sample.blocks, sample.share), sample)
    null = NullModel(channels, np.nan, True)
    start = coordinates.at_channels(channels)  # without slopes, since those may be frozen
    is_grid = isinstance(alphas, Grid)
    if isinstance(alphas, Grid):
        alphas = yield from _strengths(pool, _state(objective, start, null), net, alphas, rule)
    objectives = [at(alpha) for alpha in alphas]
    of_all_rows = objectives.copy()
    if is_grid and net.l1_ratio >= LEAST_L1_RATIO:
        of_all_rows[0] = replace(objectives[0], frozen=coordinates.is_slope)

    starts, places = yield from _pilot_path(of_all_rows, sample, start)
    n_classes = len(getattr(objective.family, "classes", ()))
    classes = ByFold("classes", [ClassWeights(n_classes)]) if n_classes and fold_names else None
    points, anchors, sums = yield from _Anchors.read(pool, starts, places, max(len(fold_names), 1), classes)
    training = _training_sets(
        pool, list(points[0].by_fold), fold_names, classes.taken(sums) if classes else {}
    )
    unscored = unscorable_folds(coordinates, training)

    fits = _Fits(pool, anchors, places, null, rule, _tolerances(rule, sample))
    whole = yield from fits.to_all_rows(of_all_rows, points)
    folds = [fold for fold in training if fold not in unscored]
    held_out, have_folds_converged = yield from fits.to_training_sets(objectives, whole, folds)
    return PathFit(
        alphas,
        np.array([fit.parameters for fit in whole]),
        np.array([fit.has_converged for fit in whole]) & have_folds_converged,
        pool.summary(),
        {fold: pool.summary().weight - each.rows.weight for fold, each in training.items()},
        held_out,
        list(unscored.values()),
        fits.headroom(objectives[-1], whole[-1]) if folds else None,
        alphas[-1] == 0 and _may_be_separated(coordinates, pool.summary(), whole[-1].parameters),
    )


def _may_be_separated(coordinates: Coordinates, rows: DataSummary, parameters: Array) -> bool:
    """Return whether some slope is as large as it would be on its way to infinity."""
    moves = np.abs(parameters) * coordinates.by_parameter(rows.magnitudes, 1.0)
    return coordinates.layout.family.can_separate and bool(moves[coordinates.is_slope].max() > _LARGE_MOVE)


def _state(objective: Objective, parameters: Array, null: NullModel) -> State:
    return replace(State.at(objective, parameters), null=null)


def _tolerances(rule: StoppingRule, sample: Sample) -> _Tolerances:
    """Return tolerances that are the tighter, the less a pass costs."""
    if not rule.is_cheap:
        return _TALL
    return _FEW_ROWS if sample.share == 1 else _CHEAP


def _strengths(pool: Pool, state: State, net: ElasticNet, grid: Grid, rule: StoppingRule) -> Requests[Array]:
    """Fit the model without slopes, and return the grid that its gradient and curvature give."""
    coordinates = pool.objective.coordinates
    objective = replace(pool.objective, frozen=coordinates.is_slope)
    rule = replace(rule, tol=_CHEAP_NULL_TOL if rule.is_cheap else _NULL_TOL)
    (last,) = yield from pool.run([on_own_curvature(pool, objective, state, rule)])
    here, verdict = last.model.evaluation, last.verdict
    if not here.is_valid:
        raise FitError(f"No valid start was found in {rule.max_passes} passes. Raise max_passes.")
    step = verdict.step.direction if verdict and verdict.is_reached else np.zeros(len(here.gradient))
    hessian = here.curvature("expected").fixed
    # Under a link that is not canonical, only the observed curvature says how the step moves the gradient.
    gradient_slopes = here.curvature("observed").fixed if here.has("observed") else hessian
    null = LocalLoss(
        coordinates.layout,
        here.summary,
        last.model.parameters + step,
        here.gradient + gradient_slopes @ step,
        hessian,
        _pearson(objective, here.sums, 2 * last.model.decrease(step)),
    )

    def penalty_at(alpha: float, l1_ratio: float) -> Penalty:
        return Penalty.of(replace(net, alpha=alpha, l1_ratio=l1_ratio), coordinates, here.summary)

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
    anchors: "_Anchors"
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
        """Return each fold's held-out loss at each strength, and at which strengths all fits converged."""
        held_out = {fold: np.zeros(len(whole)) for fold in folds}
        has_converged = np.ones(len(whole), bool)
        doubtful = {
            (row, fold): fit._replace(parameters=fit.last.parameters, needs_own_curvature=False)
            for row, fit in enumerate(whole)
            for fold in folds
        }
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
        sums, rows = last.last.outside(None), self.pool.summary()
        borrowed = self.anchors.outside(self.places[-1], None)
        if borrowed is None or not last.has_converged:
            return None
        hessian, pearson = borrowed(sums["weight"]), _pearson(objective, sums)
        loss = LocalLoss(objective.layout, rows, last.last.parameters, sums["gradient"], hessian, pearson)
        if loss.is_saturated:
            return None
        return Headroom(loss.expected_gain(objective.penalty(rows), last.parameters), loss.dispersion)


def _pilot_path(
    objectives: Sequence[Objective], sample: Sample, start: Array
) -> Requests[tuple[list[Array], Array]]:
    """Each strength's start, and its place: how far the weights have typically changed along the path."""
    here: Evaluation | None = None
    points, places = [start], [0.0]
    for objective in objectives:
        pilot, point = objective.on(sample.blocks, sample.share), points[-1]
        if here:
            model = QuadraticModel.of(replace(here, objective=pilot))
            step = bounded_newton(model, "expected", False)
            if is_near := _typical_change(here, step) <= _NEAR and model.measure(step).weight_change <= _FAR:
                point = model.parameters + step
        if not (here and is_near):
            with contextlib.suppress(FitError):  # the passes will find a start inside the domain
                fit = Problem(
                    pilot, ExactNewton(), StoppingRule(_PILOT_TOL, _MOST_PILOT_STEPS), is_pilot=True
                )
                last = yield from minimise(
                    fit, replace(State.at(pilot, point), summary=here.summary if here else None)
                )
                if (accepted := last_point(last)) and not last.is_stale:
                    here, point = last.model.evaluation, accepted.parameters
        places.append(
            places[-1] + (_typical_change(here, point - points[-1]) if here and len(points) > 1 else 0.0)
        )
        points.append(point)
    return points[1:], np.array(places[1:])


def _typical_change(here: Evaluation, step: Array) -> float:
    squares = max(here.curvature("expected").along(step), 0.0) / max(here.weight, TINY)
    return float(here.sums["steepness"].value * np.sqrt(squares))


@dataclass(frozen=True)
class _Anchors:
    """Each fold's curvature at a few places on the path, and its sum of working weights there."""

    places: list[float]
    curvatures: list[dict[int, Array]]
    weights: list[dict[int, float]]

    @classmethod
    def read(
        cls, pool: Pool, starts: list[Array], places: Array, n_folds: int, also: ByFold | None
    ) -> Requests[tuple[list[Point], "_Anchors", Sums]]:
        """Make one pass, and return the gradients at the starts, the anchors, and the sums of `also`."""
        layout = pool.objective.layout
        room = max(MOST_SUMS_BYTES // (8 * n_folds * layout.n_fixed**2), 2)
        count = min(int(np.ceil(places[-1] / _NEAR)) + 1, _MOST_ANCHORS, room)
        chosen = np.unique(
            np.abs(places - np.linspace(0, places[-1], count)[:, None]).argmin(axis=1)
        ).tolist()
        reducers = [ByFold(f"anchor {n}", [Derivatives(layout, starts[n], EXPECTED)]) for n in chosen]
        points, sums = yield from pool.read(
            starts, [*reducers, also] if also else reducers, len(chosen) * n_folds
        )
        anchors = cls([], [], [])
        for number, reducer in zip(chosen, reducers, strict=True):
            by_fold: dict[int, Sums] = reducer.taken(sums)
            if all(np.isfinite(each["loss"]) for each in by_fold.values()):  # inside the domain
                anchors.places.append(places[number])
                anchors.curvatures.append(
                    {k: take_information(layout, each, "expected") for k, each in by_fold.items()}
                )
                anchors.weights.append({k: each["weight"] for k, each in by_fold.items()})
        return points, anchors, sums

    def _over(self, place: float, folds: list[int], weight: float) -> Array:
        shares = [np.interp(place, self.places, unit) for unit in np.eye(len(self.places))]
        parts = [(share, n, fold) for n, share in enumerate(shares) if share for fold in folds]
        total = sum(share * self.weights[n][fold] for share, n, fold in parts)
        return np.asarray(
            sum(share * weight / max(total, TINY) * self.curvatures[n][fold] for share, n, fold in parts)
        )

    def outside(self, place: float, fold: int | None) -> "partial[Array] | None":
        return partial(self._over, place, [k for k in self.weights[0] if k != fold]) if self.places else None

    def held_out(self, fit: Pooled, place: float, fold: int) -> tuple[float, bool]:
        """The fold's loss after the last step of the fit to the other rows, and whether it is sure.

        What that step changes is as doubtful as the step. A deviance D varies by about √(φ D).
        """
        sums, step = fit.last.by_fold[fold], fit.parameters - fit.last.parameters
        bend = step @ self._over(place, [fold], sums["weight"]) @ step / 2 if self.places else 0.0
        if not np.isfinite(loss := sums["loss"] + (slope := sums["gradient"] @ step) + bend):
            return np.inf, not step.any()
        usual = np.sqrt(2 * np.count_nonzero(step) * fit.dispersion * abs(bend))  # slope, of a step so long
        error = 2 * fit.last_error * (max(abs(slope), usual) + abs(bend))
        return float(loss), bool(error <= _SCORE_SHARE * np.sqrt(2 * fit.dispersion * abs(loss)))
