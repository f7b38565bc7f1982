"""The corrected loss, which one pass gives for every point.

With Q the quadratic model of all rows, l − q a row's remainder, and π its chance of being kept, it is

    F(b) = Q(b) + Σ over kept rows of (l(b) − q(b)) / π.

This is the difference estimator of survey sampling. F is unbiased for the loss at every b, and the sample has
to estimate only what Q leaves out. The meat of robust standard errors is corrected in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.remainders import KeptInformation, Remainders
from talglm.kernels.request import Requests
from talglm.optimize.correction.kept_rows import DrawPlan
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective

_ROUNDING = 1e-9  # of a column's information: if the kept rows leave no more, they are all that it has


class Stage(NamedTuple):
    """Rows that were all read at one point: a whole pass, a stage of one, or a file."""

    kept: Kept
    metric: Array  # the (fixed, fixed) matrix G that gave its rows their leverages x' G⁻¹ x


@dataclass(frozen=True)
class CorrectedLoss:
    """F, from one read of each row: the sum Q of the stages' quadratic models, and their kept rows."""

    quadratic: Evaluation
    stages: Sequence[Stage]
    blocks: Sequence[Block]  # the kept rows of all stages, each weighted by 1 / π
    meat_as_read: Array | None  # Σ s s' over all rows, each where it was read, if the pass summed that

    @classmethod
    def of(cls, quadratic: Evaluation, plan: DrawPlan) -> "CorrectedLoss":
        """Take what the plan drew out of the pass's sums, so that it is freed when this loss is."""
        sums = quadratic.sums
        with_rows = [number for number in range(len(plan.metrics)) if ("kept", number) in sums]
        stages = [Stage(sums.pop(("kept", number)), plan.metrics[number]) for number in with_rows]
        blocks = [block for stage in stages for block in stage.kept.blocks]
        meat = take_information(quadratic.objective.layout, sums, "meat") if plan.draw.sums_meat else None
        return cls(quadratic, stages, blocks, meat)

    def remainders(self, asked: Derivatives) -> Remainders:
        """Return the reducer that sums l − q for this request. Each row's q is about where it was read."""
        return Remainders(asked.layout, asked.parameters, asked.request, asked.trial_steps)

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]:
        """Return F and its derivatives, as if from a pass over all rows. `objective` is on the kept ones."""
        remainders = yield from evaluate(objective, self.remainders(asked), self.quadratic.summary)
        corrected = remainders.added_to(self.quadratic)
        counts = self.quadratic.counts
        if counts:  # a table of the responses gives the saturated model's terms exactly, at any theta
            y, weights = counts
            rows = objective.family.derivatives(y, np.ones((1, len(y))), asked.parameters[:1])
            corrected.sums["saturated"] = weights @ rows.saturated
            corrected.sums["saturated slope"] = weights @ rows.saturated_slope
        return corrected

    def meat(self, objective: Objective, parameters: Array) -> Requests[Array | None]:
        """Return the (fixed, fixed) meat of a sandwich at these parameters, if the pass summed one."""
        if self.meat_as_read is None:
            return None
        remainders = self.remainders(Derivatives(objective.layout, parameters))
        sums = yield from objective.reduce([remainders.add_meat], "meat")
        return np.asarray(self.meat_as_read + take_information(objective.layout, sums, "meat"))

    def unseen_information(self, objective: Objective) -> Requests[Array]:
        """Return the (fixed, fixed) information of the rows that were not kept: Q's, less the kept rows'."""
        sums = yield from objective.reduce([KeptInformation(objective.layout)], "kept")
        whole = self.quadratic.curvature("expected").fixed
        rest = whole - take_information(objective.layout, sums, "of kept")
        has_rows = np.diag(rest) > _ROUNDING * np.diag(whole)
        return np.asarray(rest * np.outer(has_rows, has_rows))
