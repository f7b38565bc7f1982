"""The model without predictors, from the summaries of files.

Most such models follow exactly from sums at any one point, so all files are summed at the same *channels*.
The others, such as a logistic model with an offset, take Newton's steps on a loss that the kept rows correct
as they do the real model's. Their channels then move from one fit to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels.request import Requests
from talglm.kernels.sums import Sums
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.correction.refit.file_summary import FileSummary, Position, null_sums_at
from talglm.optimize.correction.refit.summed import CANCELLATION
from talglm.optimize.objective.null import NullModel

_MOST_STEPS = 50


class NullFit(NamedTuple):
    """The finished model without predictors."""

    model: NullModel
    channels: Array  # at which later files should be summed
    variances: Array  # that each file's sample adds to its loss, at most
    has_lost_digits: Array  # for each file, whether it was summed so far away that rounding spoils its part


def fit_null(
    loss: CorrectedLoss, summaries: Sequence[FileSummary], position: Position, least: float
) -> Requests[NullFit]:
    """Fit the model without predictors to summaries that all have rows, beside the real one at `position`.

    `least` is the size of a loss below which digits do not matter.
    """
    objective, data = loss.quadratic.objective, loss.quadratic.summary
    files = _FileQuadratics.of(summaries, has_theta=objective.family.estimates_theta)
    totals = Sums(
        {name: value for name, value in loss.quadratic.sums.items() if str(name).startswith("null ")}
    )
    on_kept = objective.on(loss.blocks)
    null = NullModel(position.null_channels)
    for _ in range(_MOST_STEPS):
        channels = null.channels
        reducer = null_sums_at(objective.coordinates, position.parameters, channels)
        of_kept = yield from on_kept.reduce([reducer], "null model")
        sums = totals + files.changes(reducer.channels, position.parameters) + of_kept
        null = null.updated(objective, position.parameters, data, sums)
        if null.is_settled:
            break
    # With an estimated theta, the table of the counts may give the loss exactly.
    null = null.after(loss.quadratic.at(position.parameters), np.zeros(len(position.parameters)), 0.0)
    remainders = files.remainders(reducer.channels, sums["null steepness"].value)
    variances = np.zeros(len(summaries))
    for number in np.flatnonzero(remainders).tolist():
        variances[number] = remainders[number] ** 2 * _relative_variance(summaries[number])
    as_read = np.abs([summary.sums["null loss"] for summary in summaries])
    is_spoilt = np.maximum(as_read, abs(sums["null loss"]) / len(as_read)) > CANCELLATION * (
        null.loss + least
    )
    return NullFit(null, null.channels if is_spoilt.any() else channels, variances, is_spoilt)


class _FileQuadratics(NamedTuple):
    """Each file's quadratic model of the null loss, less its kept rows'. Files run along the first axis."""

    channels: Array  # where it was read, without an estimated theta
    gradients: Array
    hessians: Array
    information: Array  # the trace of the expected curvature of all its rows
    thetas: (
        Array | None
    )  # for an estimated theta: its log where the file was read, and the loss's slope in that

    @classmethod
    def of(cls, summaries: Sequence[FileSummary], *, has_theta: bool) -> "_FileQuadratics":
        """Gather the null model's sums from the summaries."""
        thetas = None
        if has_theta:
            thetas = np.array([(each.parameters[0], each.sums["null theta slope"]) for each in summaries])
        return cls(
            np.array([each.null_channels[int(has_theta) :] for each in summaries]),
            np.array([each.sums["null gradient"] for each in summaries]),
            np.array([each.sums["null curvature"][0] for each in summaries]),
            np.array([each.sums["null information"] for each in summaries]),
            thetas,
        )

    def changes(self, channels: Array, parameters: Array) -> Sums:
        """Return how their total loss and gradient change on the way to these channels, and to that theta."""
        steps = channels - self.channels
        of_gradients = np.einsum("fij,fj->fi", self.hessians, steps)
        of_loss = np.vdot(steps, self.gradients + of_gradients / 2)
        if self.thetas is not None:
            log_thetas, slopes = self.thetas.T
            of_loss += (parameters[0] - log_thetas) @ slopes
        return Sums({"null loss": of_loss, "null gradient": of_gradients.sum(axis=0)})

    def remainders(self, channels: Array, steepness: float) -> Array:
        """Return about the most that each leaves out at these channels: steepness × weight × step³ / 6."""
        moves = np.abs(channels - self.channels).max(axis=1)
        return np.asarray(steepness * self.information * moves**3 / 6)


def _relative_variance(summary: FileSummary) -> float:
    """Return the relative variance of a total that a file's kept rows estimate, if all rows are alike."""
    blocks = summary.kept.blocks if summary.kept else ()
    if not blocks:
        return 1.0
    variance = sum(
        block.total(block.weights * (1 - block.chance)) for block in blocks if block.chance is not None
    )
    return float(variance / summary.sums["response"][0] ** 2)
