"""Fits a model from the summaries of its files, and reads again only those that the error bound cannot spare.

Each *round* minimises the corrected loss in memory. If the bound there is within `tol`, the fit ends.
Otherwise the files that were read farthest from that minimum are summarised again at it.

Here a request's `chunks` are the numbers of files, and its reply has each file's sums under its number.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels.design import Design, OnDesign
from talglm.kernels.request import NEW_FILES, REREAD_FILES, FileRead, Reply, Request, Requests
from talglm.kernels.stepping import answered_by
from talglm.kernels.sums import Sums, merge
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import may_be_at_limit
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.correction.corrected_minimum import minimum_of
from talglm.optimize.correction.error_bound import SAFETY, Distances, ErrorBound, loss_unit, sampling_error
from talglm.optimize.correction.refit.file_summary import Contents, FileSummary, Position, Summarise
from talglm.optimize.correction.refit.null_model import NullFit, fit_null
from talglm.optimize.correction.refit.summed import has_lost_digits, least_loss, loss_of
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.line_search import LineSearch
from talglm.optimize.newton_step import newton_direction
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate
from talglm.optimize.solver import ExactNewton
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.updating import review_model

# One fit seldom comes near its bound, but a refit lets its summaries age until it does, night after night.
_MARGIN = 1.2  # on the noise of the estimates
_MARGIN_OF_LOSS = 2.5  # a remainder of the loss is a cube, so that a small sample underrates their spread
_GOAL = 0.8  # of tol: where reading files again should leave the bound, so that one round is usually enough
_MOST_BLAME = 0.9  # that one round reads away; the rest is too roughly known to be worth a read yet
_BLAME_WITHOUT_BOUND = 0.5  # that it reads away if there is no bound to go by
_MOST_ROUNDS = 12
_PATIENT_ROUNDS = 3  # after so many, each round reads at least twice as many files as the last had to
_MOST_READINGS = 2  # of each file on average, after which a fit from nothing is quicker
_RECEDING = 1e-3  # a direction of separation moves its own rows by 1 or more, and others only by rounding


class NeedsAllRowsError(Exception):
    """The summaries cannot give the model. The message says why, to follow "because"."""


class Refitted(NamedTuple):
    """The end of a refit."""

    last: Iterate  # whose model stands for all the rows
    renewed: dict[int, FileSummary]  # by number, those of the files that were read again
    position: Position  # for the next refit


class _Judgement(NamedTuple):
    """What one round has found."""

    parameters: Array  # at which to read more files
    bound: ErrorBound
    minimum: Iterate | None = None  # if there is one


@dataclass(frozen=True)
class Refit:
    """One model's fit from summaries. Its reads are added to the objective's history."""

    objective: Objective
    tol: float
    contents: Contents

    def summarise(
        self, files: Sequence[int], position: Position, purpose: str = NEW_FILES
    ) -> Requests[dict[int, FileSummary]]:
        """Read the files with these numbers, and return their summaries."""
        if not files:
            return {}
        objective = self.objective
        reducer = Summarise(objective.coordinates, position, self.contents, objective.seed)
        sums_bytes = 8 * objective.layout.n_fixed**2
        on_design = OnDesign(objective.layout.scaling, [reducer])
        by_file, read = yield Request([on_design], purpose, sums_bytes, chunks=tuple(files))
        if read:
            objective.history.append(FileRead.of(read, len(files)))
        summaries = {file: FileSummary.of(by_file.get(file, Sums()), position) for file in files}
        if not all(summary.is_valid for summary in summaries.values()):
            raise NeedsAllRowsError(
                "the last estimate gives some row an impossible mean, as an extreme value can"
            )
        return summaries

    def run(
        self, given: Mapping[int, FileSummary], position: Position, fresh: Collection[int]
    ) -> Requests[Refitted]:
        """Return the fit from a summary of every file. Those that are `fresh` have been in no fit yet."""
        summaries = dict(given)
        renewed: dict[int, FileSummary] = {}
        rank = None
        n_readings = 0
        for n_rounds in range(_MOST_ROUNDS):
            with_rows = {file: summary for file, summary in summaries.items() if summary.has_rows}
            loss = loss_of(self.objective, [*summaries.values()], position.parameters)
            here = yield from self._reviewed(loss, rank, fresh or [max(summaries)])
            rank = here.state.rank
            parameters, bound, minimum = yield from self._judge(loss, here.model)
            self.objective.note(sampling_error=bound.total)
            position = position._replace(parameters=parameters, n_draws=position.n_draws + 1)
            fewest = 2 ** max(n_rounds + 1 - _PATIENT_ROUNDS, 0)
            is_due = np.zeros(len(with_rows), bool)
            if minimum:
                is_due = has_lost_digits([*with_rows.values()], parameters, minimum.model.evaluation)
            is_sound = not is_due.any()  # otherwise nothing else that was found can be trusted
            if is_sound and minimum and bound.total <= self.tol:
                least = least_loss(minimum.model.evaluation)
                null = yield from fit_null(loss, [*with_rows.values()], position, least)
                position = position._replace(null_channels=null.channels)
                is_due = null.has_lost_digits | self._is_due_for_null(null, minimum.model, fewest)
                if not is_due.any():
                    return Refitted(self._last(minimum, null, rank), renewed, position)
            elif is_sound and loss.stages:
                is_due = self._is_due(loss, here.model, parameters, bound, [*with_rows.values()], fewest)
            due = [file for file, is_chosen in zip(with_rows, is_due, strict=True) if is_chosen]
            n_readings += len(due)
            if not due or n_readings > _MOST_READINGS * len(summaries) + _MOST_ROUNDS:
                break
            del loss, here, minimum  # their rows are not to be held during the read
            renewed |= yield from self.summarise(due, position, REREAD_FILES)
            summaries |= renewed
        raise NeedsAllRowsError("its error could not be bounded, as where many rows are fitted perfectly")

    def _reviewed(self, loss: CorrectedLoss, rank: Rank | None, fresh: Collection[int]) -> Requests[Iterate]:
        """Return the iterate of the quadratic model, with its smooths' penalties and its aliased columns.

        Older files have been through this check before. So a suspected dependency is proved only on the kept
        rows and the `fresh` files, and must then also show in the information of all the rows.
        """
        objective, quadratic = self.objective, loss.quadratic
        state = replace(State.at(objective, quadratic.asked.parameters), summary=quadratic.summary)
        state = replace(state, rank=rank or state.rank)
        first = Iterate(state, state.model(quadratic))
        may_read = Problem(
            objective, ExactNewton(), StoppingRule(self.tol, objective.n_passes + _MOST_ROUNDS)
        )
        here = yield from answered_by(review_model(may_read, first), partial(_on_some_rows, loss, fresh))
        is_sure = here.is_open
        if is_sure and rank is None and here.state.rank.aliased.any():
            may_not_read = replace(may_read, rule=StoppingRule(self.tol, 0))
            by_information = yield from review_model(may_not_read, first)
            is_sure = bool(by_information.state.rank.aliased[here.state.rank.aliased].all())
        if not is_sure:
            raise NeedsAllRowsError("some columns are so nearly collinear that only the rows can tell")
        return here

    def _judge(self, loss: CorrectedLoss, model: QuadraticModel) -> Requests[_Judgement]:
        """Minimise the corrected loss from its quadratic `model`, and bound the error of ending there."""
        newton_step = newton_direction(model, LineSearch(model.parameters))
        unbounded = ErrorBound(np.zeros(len(loss.stages)), np.inf)
        has_lost_its_rows = loss.stages and not loss.blocks
        minimum = None if has_lost_its_rows else (yield from minimum_of(loss, model, newton_step, self.tol))
        if minimum is None:
            return _Judgement(model.parameters + newton_step, unbounded)
        assert minimum.verdict
        corrected, step = minimum.model, minimum.verdict.step
        target = corrected.parameters + step.direction
        if not loss.stages:  # least squares
            return _Judgement(target, ErrorBound(np.zeros(0)), minimum)

        # Separated rows stay as near as they were: at their limit they would leave no trace in a summary.
        separation = minimum.state.separation
        away = _part_along(target - model.parameters, separation.recession)
        is_settled = np.array_equal(corrected.frozen, model.frozen | separation.frozen)
        if separation.recession is not None and not (
            yield from _has_every_row(minimum, separation.recession)
        ):
            raise NeedsAllRowsError("more rows are fitted perfectly than its summaries can keep")
        if not is_settled or may_be_at_limit(corrected, True):
            return _Judgement(target - away, unbounded)
        meat = yield from loss.meat(corrected.objective, target)
        bound = yield from sampling_error(_as_if_read_at(loss, away), corrected, step, meat, self.tol)
        bound = ErrorBound(bound.missed, _MARGIN * bound.of_estimates, _MARGIN_OF_LOSS * bound.of_loss)
        return _Judgement(target - away, bound, replace(minimum, meat=meat))

    def _is_due(
        self,
        loss: CorrectedLoss,
        model: QuadraticModel,
        parameters: Array,
        bound: ErrorBound,
        summaries: Sequence[FileSummary],
        fewest: int,
    ) -> Array:
        """Return, for each of the loss's stages, whether its file is to be read again at these parameters.

        A file's *blame* is the variance that its sample should add, given how far its rows have moved. What
        its sample happens to show must have no say. The samples that had missed their worst rows would then
        be the ones to stay, and their errors would all have one sign.
        """
        has_missed_rows = ~(bound.missed <= _GOAL * self.tol)
        if bound.of_noise <= self.tol:
            return has_missed_rows
        factor = model.factor("expected")
        assert isinstance(factor, Cholesky)
        lengths, stretches = Distances.to(parameters, loss.stages, factor)
        thresholds = np.array([stage.kept.threshold for stage in loss.stages])
        weights = np.array([summary.sums["weight"] for summary in summaries])
        blame = thresholds * lengths**4 * stretches / np.sqrt(weights)
        return np.asarray(has_missed_rows | _most_to_blame(blame, bound.of_noise / self.tol, fewest))

    def _is_due_for_null(self, null: NullFit, model: QuadraticModel, fewest: int) -> Array:
        """Return, for each file that has rows, whether the null deviance needs it to be read again."""
        unit = loss_unit(null.model.loss, model.evaluation.dispersion(), self.tol)
        error = SAFETY * _MARGIN_OF_LOSS * np.sqrt(null.variances.sum()) / unit
        if not error > self.tol:
            return np.zeros(len(null.variances), bool)
        return _most_to_blame(null.variances, error / self.tol, fewest)

    def _last(self, minimum: Iterate, null: NullFit, rank: Rank) -> Iterate:
        """Return the iterate that ends the fit, and note it in the history."""
        assert minimum.verdict
        self.objective.note(objective=minimum.model.value, step=minimum.verdict.step.decrement)
        return minimum.noting(null=null.model, rank=rank)


def _most_to_blame(blame: Array, excess: float, fewest: int) -> Array:
    """Return a mask of the files to read again, if the root of their total blame is `excess` times tol."""
    share = min(1 - (_GOAL / excess) ** 2, _MOST_BLAME) if np.isfinite(excess) else _BLAME_WITHOUT_BOUND
    worst_first = np.argsort(-blame, kind="stable")
    count = np.searchsorted(np.cumsum(blame[worst_first]), share * blame.sum()) + 1
    is_chosen = np.zeros(len(blame), bool)
    is_chosen[worst_first[: max(count, fewest)]] = True
    return is_chosen


def _on_some_rows(loss: CorrectedLoss, files: Collection[int], request: Request) -> Requests[Reply]:
    """Answer a request for a pass from the kept rows and from some of the files."""
    of_kept, _ = yield replace(request, sample=loss.blocks)
    by_file, read = yield replace(request, chunks=tuple(files))
    return Reply(
        merge(of_kept, *(by_file.get(file, Sums()) for file in files)), read and FileRead.of(read, 0)
    )


def _part_along(step: Array, direction: Array | None) -> Array:
    """Return the projection of a step on a direction, or zeros if there is none."""
    if direction is None:
        return np.zeros_like(step)
    return np.asarray(direction * (direction @ step) / (direction @ direction))


def _as_if_read_at(loss: CorrectedLoss, change: Array) -> CorrectedLoss:
    """Return the loss with each stage's point changed, in a direction that moves only kept rows."""
    if not change.any():
        return loss
    stages = []
    for stage in loss.stages:
        stages.append(stage._replace(kept=replace(stage.kept, parameters=stage.kept.parameters + change)))
    return replace(loss, stages=stages)


def _has_every_row(minimum: Iterate, recession: Array) -> Requests[bool]:
    """Return whether each kept row that a direction of separation moves was sure to be kept.

    The proof has shown that the other rows have no information along it. But nor has a row that was read at
    its limit, on whichever side its response lies. Such rows are drawn first, so here none was left out.
    """
    objective = minimum.model.objective

    def count_unsure(x: Design, sums: Sums) -> None:
        assert x.block.chance is not None
        is_moved = np.abs(objective.layout.change(x, recession)).max(axis=0) > _RECEDING
        sums.add("unsure", int((x.block.chance[is_moved] < 1).sum()))

    sums = yield from objective.reduce([count_unsure], "separation")
    return not sums["unsure"]
