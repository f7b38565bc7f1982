"""The corrected loss. With Q the quadratic model of all rows, and l − q a row's remainder, it is

    F(b) = Q(b) + Σ over kept rows of (l(b) − q(b)) / π.

This is the difference estimator of survey sampling. F is unbiased for the loss at every b, and the sample has
to estimate only what Q leaves out.
"""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.remainders import KeptInformation, Remainders
from talglm.kernels.request import Requests
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective

_ROUNDING = 1e-9  # of a column's information: if the kept rows leave no more, they are all that it has


@dataclass(frozen=True)
class CorrectedLoss:
    quadratic: Evaluation
    stages: dict[int, Kept]

    @classmethod
    def of(cls, quadratic: Evaluation, n_stages: int) -> "CorrectedLoss":
        """The kept rows leave the pass's sums, so that they go when this does."""
        stages = [stage for stage in range(n_stages) if ("kept", stage) in quadratic.sums]
        return cls(quadratic, {stage: quadratic.sums.pop(("kept", stage)) for stage in stages})

    @property
    def blocks(self) -> list[Block]:
        return [block for kept in self.stages.values() for block in kept.blocks]

    def remainders(self, asked: Derivatives) -> Remainders:
        read_at = {block.identity: kept.parameters for kept in self.stages.values() for block in kept.blocks}
        return Remainders(asked.layout, asked.parameters, asked.request, asked.trial_steps, read_at=read_at)

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]:
        remainders = yield from evaluate(objective, self.remainders(asked), self.quadratic.summary)
        here = remainders.added_to(self.quadratic)
        if counts := self.quadratic.counts:  # they give these exactly
            y, weights = counts
            rows = objective.family.derivatives(y, np.ones((1, len(y))), asked.parameters[:1])
            here.sums.update(
                {"saturated": weights @ rows.saturated, "saturated slope": weights @ rows.saturated_slope}
            )
        return here

    def unseen_information(self, objective: Objective) -> Requests[Array]:
        sums = yield from objective.reduce([KeptInformation(self.remainders(self.quadratic.asked))], "kept")
        whole = self.quadratic.curvature("expected").fixed
        rest = whole - take_information(objective.layout, sums, "of kept")
        has_rows = np.diag(rest) > _ROUNDING * np.diag(whole)
        return np.asarray(rest * np.outer(has_rows, has_rows))
