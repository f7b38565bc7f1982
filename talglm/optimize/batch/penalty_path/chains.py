"""Fits the path of a model with groups or smooths, as *chains* of ordinary fits.

Such a model's effects, variances and smoothness all move with the strength, so its fits cannot borrow one
another's curvature as those of `fits.py` do. There is a chain for all the rows and one for each training set,
and they share their passes. Each fit begins on the quadratic model that the one before ended with. It needs
no pass if the weights hardly change on the way, and otherwise usually one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.fold_rows import FoldRows, add_weight
from talglm.kernels.reducers.gradients import Outside
from talglm.kernels.request import Read, Request, Requests
from talglm.kernels.sample import Sample
from talglm.optimize.batch.penalty_path.grid import LEAST_L1_RATIO, Grid, LocalLoss, strengths
from talglm.optimize.convergence import Convergence, Status, StoppingRule
from talglm.optimize.first_pass import absorption
from talglm.optimize.first_pass.plan import start_of
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.line_search import LineSearch
from talglm.optimize.loop import FULL_FIT, minimise
from talglm.optimize.objective import kinks
from talglm.optimize.objective.blocks import Penalty, Rule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, factors_of, penalty_of
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate, run_actions
from talglm.optimize.solution import last_point
from talglm.optimize.solver import ExactNewton
from talglm.optimize.state import Problem, State
from talglm.optimize.turn import updating

_TALL_TOL = 0.02  # in standard errors
_EXACT_TOL = 1e-3  # where a pass costs next to nothing; and for the fit that gives the grid
_MOST_WAITING = 20  # fits that wait for one pass to score them all, and then for the checkpoint
_MOST_WAITING_BYTES = 16 << 20  # of their parameters


class Chain(NamedTuple):
    """The rows that one chain fits, and their model. With absorbed effects, each has its own levels."""

    rows: FoldRows
    coordinates: Coordinates
    held_out_weight: float = 0.0  # of the fold's rows that can be scored


@dataclass(frozen=True)
class Progress:
    """What one chain has found so far, by strength."""

    fixed: tuple[Array, ...] = ()
    has_converged: tuple[bool, ...] = ()
    held_out: tuple[float, ...] = ()  # the loss of the fold's rows
    last: Array | None = None  # all the parameters of the last fit


@dataclass
class PathProgress:
    """All that a checkpoint must cache, for a path's chains to go on from where they were."""

    alphas: Array | None = None
    by_fold: dict[int | None, Progress] = field(default_factory=dict)
    n_passes: int = 0


@dataclass(frozen=True)
class Chains:
    """What all the chains of one path share. `save` is called whenever `progress` has changed."""

    objective: Objective  # of all rows, without the net
    sample: Sample
    net: ElasticNet
    variances: Variances | None  # before the first pass
    rule: StoppingRule
    progress: PathProgress
    save: Callable[[], None]

    def chain(self, fold: int | None) -> Requests[Chain]:
        """Return the chain of the rows outside a fold, or of all rows.

        A training set drops the absorbed levels that it cannot estimate. The fold's rows in those levels have
        no prediction, and so are not scored.
        """
        coordinates, rows = self.objective.coordinates, FoldRows(fold)
        if fold is None:
            return Chain(rows, coordinates)
        whole, layout = coordinates.encoding, coordinates.layout
        if layout.is_absorbed:
            own = yield from rows.serving(absorption.absorbed(whole, layout.family, layout.scaling.compiled))
            pairs = zip(whole.groups, own.groups, strict=True)
            numbers = (new.levels.numbers(old.levels.values).astype(np.int32) for old, new in pairs)
            rows = FoldRows(fold, numbers=tuple(numbers))
            coordinates = Coordinates.of(own, layout.family, layout.scaling)
        weight = yield from replace(rows, is_inside=True).serving(_total_weight())
        return Chain(rows, coordinates, weight)

    def strengths(self, grid: Grid) -> Requests[Array]:
        """Fit all the rows without penalised slopes, and return the grid that its profile gives."""
        coordinates = self.objective.coordinates
        fit = self._problem(coordinates, 0.0, _EXACT_TOL, is_without_slopes=True)
        state = yield from self._first_state(fit.objective, None)
        last = yield from minimise(fit, state)
        if last.is_stale:
            raise FitError(f"No valid start was found in {self.rule.max_passes} passes. Raise max_passes.")
        model, n_fixed = last.model, coordinates.layout.n_fixed
        profile, summary = model.profile(), model.evaluation.summary
        step = model.newton("expected")
        pearson = model.evaluation.dispersion(model.decrease(step)) * summary.rows
        null = LocalLoss(
            layout=coordinates.layout,
            rows=summary,
            parameters=(model.parameters + step)[:n_fixed],
            gradient=profile.gradient + profile.curvature @ step[:n_fixed],
            hessian=profile.curvature,
            pearson=pearson if coordinates.layout.family.has_dispersion else None,
        )

        def penalty_at(alpha: float, l1_ratio: float) -> Penalty:
            net = replace(self.net, alpha=alpha, l1_ratio=l1_ratio)
            return penalty_of(net, coordinates, summary).without(Rule.SMOOTHING)

        return strengths(grid, null, self.net.l1_ratio, penalty_at)

    def follow(self, chain: Chain, *, is_grid: bool) -> Requests[None]:
        """Fit and score all the strengths that the chain has not come to yet, and note them in `progress`."""
        assert self.progress.alphas is not None
        alphas, fold = self.progress.alphas, chain.rows.fold
        done = self.progress.by_fold.get(fold, Progress())
        tol = _EXACT_TOL if self.rule.is_cheap else _TALL_TOL
        # A grid begins where every penalised slope is zero, unless it is a ridge's or bounds forbid that.
        begins_at_zero = is_grid and fold is None and self.net.l1_ratio >= LEAST_L1_RATIO
        bounds = self.objective.bounds
        begins_at_zero &= not bounds or bounds.inequalities.allow(np.zeros(chain.coordinates.layout.n_fixed))
        before: list[Iterate] = []  # the last fit's end, which the next takes out so as to free it
        waiting: list[tuple[Array, bool]] = []
        for row in range(len(done.fixed), len(alphas)):
            fit = self._problem(
                chain.coordinates, alphas[row], tol, is_without_slopes=begins_at_zero and not row
            )
            before.append((yield from chain.rows.serving(self._fit(fit, before, done.last))))
            waiting.append((_estimate(before[0]), before[0].status is Status.CONVERGED))
            is_full = len(waiting) >= min(_MOST_WAITING, _MOST_WAITING_BYTES / waiting[0][0].nbytes)
            if is_full or row == len(alphas) - 1:
                done = yield from _scored(done, waiting, chain, fit.objective)
                waiting = []
                self.progress.by_fold[fold] = done
                self.save()

    def _problem(
        self, coordinates: Coordinates, alpha: float, tol: float, *, is_without_slopes: bool
    ) -> Problem:
        """Return one strength's fit. It counts its own passes, after a read that stands for the last."""
        net = replace(self.net, alpha=alpha, l1_ratio=self.net.l1_ratio if alpha else 0.0)
        objective = replace(
            Objective.of(coordinates, net),
            seed=self.objective.seed,
            history=[Read("earlier", False, 0, 0.0)],
            bounds=self.objective.bounds,
            frozen=is_without_slopes & (factors_of(net, coordinates) > 0),
        )
        return Problem(objective, ExactNewton(), StoppingRule(tol, self.rule.max_passes))

    def _first_state(self, objective: Objective, parameters: Array | None) -> Requests[State]:
        """Return the state in which a chain begins or resumes. No pass is to sum for a null model."""
        state = yield from start_of(objective, ExactNewton(), self.sample, None)
        return replace(
            state,
            search=state.search if parameters is None else LineSearch(parameters),
            null=NullModel(state.null.channels, np.nan, True),
            convergence=Convergence(),
            variances=self.variances,
        )

    def _fit(self, fit: Problem, before: list[Iterate], resumed: Array | None) -> Requests[Iterate]:
        """Fit one strength, from the end of the one `before`; or else afresh, or from `resumed`."""
        if not before or before[0].is_stale:
            start = _estimate(before.pop()) if before else resumed
            state = yield from self._first_state(fit.objective, start)
            return (yield from minimise(fit, state))
        here = _with_objective(before.pop(), fit)
        here = yield from run_actions(FULL_FIT.actions_from(updating.update_smoothing), fit, here)
        if here.status:
            return here
        state = here.state
        del here  # its matrices are not to be held during the next pass
        return (yield from minimise(fit, state))


def _total_weight() -> Requests[float]:
    sums, _ = yield Request([add_weight], "fold weights")
    return float(sums.get("total weight", 0.0))


def _estimate(last: Iterate) -> Array:
    """Return the parameters at which a fit has ended."""
    point = last_point(last)
    if point is None:
        raise FitError("No valid start was found for the path. Raise max_passes.")
    return point.parameters


def _with_objective(last: Iterate, fit: Problem) -> Iterate:
    """Return the iterate that the last pass of one fit gives to the next, which has another penalty."""
    state, evaluation = last.state, replace(last.model.evaluation, objective=fit.objective)
    model = state.model(evaluation)
    is_less_held = (_is_held(last.model) & ~_is_held(model)).any()  # so that more columns may be aliased
    state = replace(
        state,
        # Of the steps so far, only the last still says how far the quadratic model can be trusted.
        search=LineSearch(model.parameters, weight_changes=state.search.weight_changes[-1:]),
        rank=replace(state.rank, is_checked=state.rank.is_checked and not is_less_held),
        separation=replace(state.separation, next_search=0),
    )
    here = Iterate(state, model)
    if state.variances is None:
        return here
    # The first update moves the variances, so that the loop's own can find them settled.
    return updating.update_variances(fit, here.noting(variances=replace(state.variances, is_settled=False)))


def _is_held(model: QuadraticModel) -> Array:
    """Return which fixed parameters are frozen or penalised."""
    return np.asarray(kinks.without_lasso(model).frozen | (model.penalty.quadratic.diagonal() > 0))


def _scored(
    done: Progress, fits: list[tuple[Array, bool]], chain: Chain, objective: Objective
) -> Requests[Progress]:
    """Add fits to the progress: their parameters, and whether each converged. One pass scores them all."""
    points, have_converged = zip(*fits, strict=True)
    layout = objective.layout
    losses: Iterable[float] = ()
    if chain.rows.fold is not None:
        reducers = [Outside(row, None, Derivatives(layout, point)) for row, point in enumerate(points)]
        scoring = objective.reduce(reducers, "held-out rows")
        sums = yield from replace(chain.rows, is_inside=True).serving(scoring)
        losses = (
            float(np.nan_to_num(sums[row]["loss"], nan=np.inf, posinf=np.inf)) for row in range(len(points))
        )
    return Progress(
        fixed=(*done.fixed, *(point[: layout.n_fixed].copy() for point in points)),
        has_converged=(*done.has_converged, *have_converged),
        held_out=(*done.held_out, *losses),
        last=points[-1],
    )
