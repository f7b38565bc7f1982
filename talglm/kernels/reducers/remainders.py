"""Sums over the kept rows, which correct a pass's quadratic model and say how well.

A row that is read at b enters the model as q, the second-order expansion of its loss l about b. What that
leaves out at another point is the row's *remainder*, l − q.
"""

from dataclasses import dataclass

import numpy as np

from talglm._types import TINY, Array
from talglm.families.base import Family, RowDerivatives, RowHessian
from talglm.kernels.block import Block
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.importance import Leverages, row_sizes
from talglm.kernels.reducers.information import add_information
from talglm.kernels.reducers.score_sums import meat_weights
from talglm.kernels.sums import Sums

_NUDGE = 1e-3  # of the weight, for its slope by a difference


@dataclass(frozen=True)
class Remainders(Derivatives):
    """Sums what `Derivatives` does, but of the kept rows' remainders in place of their losses."""

    def rows(self, x: Design, eta: Array, ancillary: Array) -> tuple[RowDerivatives, Array | None]:
        """Return each row's l − q with its derivatives, and the change of its squared Pearson residual."""
        eta_before, ancillary_before = _channels_as_read(x.block)
        now, pearson = super().rows(x, eta, ancillary)
        then, pearson_then = super().rows(x, eta_before, ancillary_before)
        model = _expanded(then, [*(ancillary - ancillary_before), *(eta - eta_before)], self.layout.family)
        expected = {key: values - model.expected[key] for key, values in now.expected.items()}
        observed = expected
        if now.observed is not now.expected:
            observed = {key: values - model.observed[key] for key, values in now.observed.items()}
        slopes = [*map(np.subtract, now.gradient, model.gradient)]
        remainders = RowDerivatives(now.loss - model.loss, slopes, expected, observed)
        return remainders, None if pearson is None else pearson - pearson_then

    def of_meat(self, x: Design) -> RowHessian:
        """Return how much each row's weights in the meat have changed since it was read."""
        now = meat_weights(x.block, self.layout.derivatives(x, self.parameters))
        then = meat_weights(x.block, x.derivatives(self.layout.family, *_channels_as_read(x.block)))
        return {key: now[key] - then[key] for key in now}

    def add_meat(self, x: Design, sums: Sums) -> None:
        """Add the kept rows' estimate of how much the meat has changed since the pass."""
        add_information(self.layout, x, self.of_meat(x), sums, "meat")


def _channels_as_read(block: Block) -> tuple[Array, Array]:
    """Return the kept rows' linear predictors where they were read, and the family's own parameters there."""
    assert block.eta_as_read is not None and block.ancillary_as_read is not None
    return block.eta_as_read, block.ancillary_as_read


def _expanded(rows: RowDerivatives, moves: list[Array], family: Family) -> RowDerivatives:
    """Return each row's q and its derivatives, once its channels have made these moves.

    It is `Evaluation.expanded`, row by row. An estimated theta is expanded in 1 / theta, and not in its log.
    """
    expected, observed = dict(rows.expected), dict(rows.observed)
    if family.estimates_theta:
        # In the variable s = 1 − theta_before / theta, the slope is the same and the curvature gains it.
        shrink = np.exp(-moves[0])
        moves[0] = 1 - shrink
        observed[0, 0] = observed[0, 0] + rows.gradient[0]
    slopes = list(rows.gradient)
    for (a, b), values in observed.items():
        for one, other in {(a, b), (b, a)}:
            slopes[one] = slopes[one] + values * moves[other]
    # A quadratic changes by the move times the mean of its slopes at both ends.
    by_channel = zip(moves, rows.gradient, slopes, strict=True)
    loss = rows.loss + sum(move * (before + after) for move, before, after in by_channel) / 2
    if family.estimates_theta:  # back to log(theta), by the chain rule
        slopes[0] = shrink * slopes[0]
        expected[0, 0] = shrink**2 * expected[0, 0]
        observed[0, 0] = shrink**2 * observed[0, 0] - slopes[0]
        observed[0, 1] = shrink * observed[0, 1]
    return RowDerivatives(loss, slopes, expected, observed)


@dataclass(frozen=True)
class KeptInformation:
    """Sums what the kept rows themselves gave to the quadratic model's expected information."""

    layout: ParameterLayout

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the kept rows' information where they were read, each counted once."""
        layout, block = self.layout, x.block
        then = x.derivatives(layout.family, *_channels_as_read(block)).expected
        add_information(layout, x, {key: then[key] * block.chance for key in then}, sums, "of kept")


@dataclass(frozen=True)
class SamplingNoise:
    """The variance that the sampling gives to the corrections: Σ (1 − π) / π² × each row's own, squared.

    "noise" is a matrix N. With C the inverse information, (C N C)ⱼⱼ / Cⱼⱼ bounds two variances: that of
    coefficient j in its standard errors, and the relative one of its standard error. For the second, a
    row's change of weight d changes Cⱼⱼ by d (Cⱼ x)², whose square is at most d² (x'Cx) Cⱼⱼ (Cⱼ x)².

    A sandwich has C twice, so d counts double. A change of the row's weight in the meat adds to that.
    """

    remainders: Remainders
    leverages: Leverages  # under C
    dispersion: float  # about how many times C the reported covariance is
    is_robust: bool

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's part of N, and of the variances of the loss and of Pearson's sum."""
        layout: ParameterLayout = self.remainders.layout
        block, parameters = x.block, self.remainders.parameters
        assert block.chance is not None
        rows, pearson = self.remainders.rows(x, layout.eta(x, parameters), layout.split(parameters).ancillary)
        factor = block.weights * (1 - block.chance)  # (1 − π) / π; the sum's own weight has 1 / π more
        slopes = rows.gradient
        change = np.maximum(row_sizes(rows.expected), row_sizes(rows.observed))
        if self.is_robust:
            change = 2 * change + row_sizes(self.remainders.of_meat(x)) / self.dispersion
        # A standard error moves by half of a variance's share.
        of_weights = self.leverages(x) * (change / 2) ** 2
        weights = {
            (a, b): factor * (slopes[a] * slopes[b] / self.dispersion + (a == b) * of_weights)
            for b in range(len(slopes))
            for a in range(b + 1)
        }
        add_information(layout, x, weights, sums, "noise")
        sums.add("loss noise", block.total(factor * rows.loss**2))
        sums.add("pearson noise", 0.0 if pearson is None else block.total(factor * pearson**2))


@dataclass(frozen=True)
class Roughness:
    """Sums w'² / w, with w the working weight as a function of eta.

    That says how large remainders will be.
    """

    layout: ParameterLayout
    parameters: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's weighted sum, with w' from a forward difference."""
        family = self.layout.family
        eta = self.layout.eta(x, self.parameters)
        ancillary = self.layout.split(self.parameters).ancillary
        h = _NUDGE / (family.steepness(eta) or 1.0)
        here = x.derivatives(family, eta, ancillary)
        near = x.derivatives(family, eta + h, ancillary)
        key = len(ancillary), len(ancillary)
        slopes = (near.observed[key] - here.observed[key]) / h
        sums.add("roughness", x.block.total(slopes**2 / (here.expected[key] + TINY)))
