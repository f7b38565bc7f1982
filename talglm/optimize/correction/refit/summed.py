"""Adds the summaries of files up, to what one pass over all their rows would have given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block, repack
from talglm.kernels.reducers.derivatives import TOTALS, DerivativeRequest, Derivatives
from talglm.kernels.request import Requests
from talglm.kernels.sums import Largest, Sums
from talglm.optimize.correction.corrected_loss import CorrectedLoss, Stage
from talglm.optimize.correction.refit.file_summary import FileSummary
from talglm.optimize.objective.curvature import Curvature, Gram
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solver import EXACT

CANCELLATION = 1e5  # a loss that is the difference of terms so many times as large has too few digits left
_BLOCK_ROWS = (
    32_768  # of kept rows: enough to hide Python's overhead, and few enough for the processor's cache
)


@dataclass(frozen=True)
class QuadraticLoss(CorrectedLoss):
    """The loss of least squares. Its quadratic model leaves nothing out, so it needs no rows."""

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]:
        """Return the loss and its derivatives, as if from a pass over all rows."""
        sums = yield from objective.reduce([], "curvature")  # of no rows, but the loop counts its passes
        sums |= dict.fromkeys(TOTALS & self.quadratic.sums.keys(), 0.0)
        sums |= {"loss": 0.0, "gradient": np.zeros(objective.layout.size), "steepness": Largest(0.0)}
        nothing = Evaluation(objective, asked.without_repeats(), sums, self.quadratic.summary)
        return _with_exact_pearson(nothing.added_to(self.quadratic))


def totals_of(summaries: Sequence[FileSummary]) -> Sums:
    """Return the total of each of the summaries' sums. Only some are of use, since their points differ."""
    totals = Sums()
    for summary in summaries:
        for name, value in summary.sums.items():
            totals.add(name, value)
    return totals


def loss_of(objective: Objective, summaries: Sequence[FileSummary], parameters: Array) -> CorrectedLoss:
    """Return the corrected loss of all the files, with its quadratic model taken about these parameters.

    Its stages are those of the summaries that have kept rows, in order.
    """
    totals = totals_of(summaries)
    data = DataSummary.for_fitting(objective.coordinates, totals)
    with_rows = [summary for summary in summaries if summary.has_rows]
    quadratic = _quadratic_model(objective, with_rows, totals, data, parameters)
    stages = [Stage(summary.kept, summary.matrices["expected"]) for summary in with_rows if summary.kept]
    if not stages:
        return QuadraticLoss(_with_exact_pearson(quadratic), [], [], None)
    meats = [summary.matrices["meat"] for summary in with_rows if "meat" in summary.matrices]
    return CorrectedLoss(quadratic, stages, _pooled(stages), sum(meats[1:], meats[0]) if meats else None)


def has_lost_digits(summaries: Sequence[FileSummary], parameters: Array, minimum: Evaluation) -> Array:
    """Return, for each summary, whether rounding spoils its quadratic at the `minimum`'s parameters.

    That is so if one extreme value has put the estimate far from where the file was read, then or now.
    """
    steps = parameters - np.array([summary.parameters for summary in summaries])
    diagonals = np.array([summary.matrices["expected"].diagonal() for summary in summaries])
    losses = np.abs([summary.sums["loss"] for summary in summaries])
    terms = losses + (np.abs(steps) * np.sqrt(np.abs(diagonals))).sum(axis=1) ** 2
    return np.asarray(terms > CANCELLATION * (abs(minimum.loss) + least_loss(minimum)))


def least_loss(evaluation: Evaluation) -> float:
    """Return a size for the loss that is not zero, even in a perfect fit."""
    return evaluation.dispersion() * evaluation.summary.rows


def _quadratic_model(
    objective: Objective, summaries: Sequence[FileSummary], totals: Sums, data: DataSummary, parameters: Array
) -> Evaluation:
    """Return the sum of the files' quadratic models, each of which is about its own point, at one point."""
    request = Derivatives(objective.layout, parameters, DerivativeRequest(EXACT)).without_repeats().request
    moved = Sums()
    for summary in summaries:
        as_read = Derivatives(objective.layout, summary.parameters, request)
        own: dict[str, Curvature] = {name: Gram(summary.matrices[name]) for name in request.curvatures}
        loss, gradient, matrices = Evaluation(objective, as_read, summary.sums, data, own).expanded(
            parameters
        )
        for name, value in (("loss", loss), ("gradient", gradient), *matrices.items()):
            moved.add(name, value)
    curvatures: dict[str, Curvature] = {name: Gram(moved.pop(name)) for name in request.curvatures}
    asked = Derivatives(objective.layout, parameters, request)
    return Evaluation(objective, asked, Sums(totals | moved), data, curvatures)


def _with_exact_pearson(evaluation: Evaluation) -> Evaluation:
    """Return an evaluation of least squares with Pearson's sum at its own point, where it is the deviance."""
    return replace(evaluation, sums=Sums(evaluation.sums | {"pearson": 2 * max(evaluation.loss, 0.0)}))


def _pooled(stages: Sequence[Stage]) -> list[Block]:
    """Return the kept rows in few blocks. A block's rows must share the family's own parameters as read."""
    alike: dict[bytes, list[Block]] = {}
    for kept, _ in stages:
        for block in kept.blocks:
            assert block.ancillary_as_read is not None
            alike.setdefault(block.ancillary_as_read.tobytes(), []).append(block)
    return [block for blocks in alike.values() for block in repack(blocks, _BLOCK_ROWS)]
