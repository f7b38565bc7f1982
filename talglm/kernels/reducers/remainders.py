"""Sums over the kept rows, which correct a pass's quadratic model and say how well.

A row that is read at b enters the model as q, the second-order expansion of its loss l about b. What that
leaves out at another point is the row's *remainder*, l − q.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from talglm._types import TINY, Array
from talglm.families.base import Family, RowDerivatives
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.importance import Leverages, row_sizes
from talglm.kernels.reducers.information import add_information
from talglm.kernels.sums import Sums

_NUDGE = 1e-3  # of the weight, for its slope by a difference


@dataclass(frozen=True)
class Remainders(Derivatives):
    """The sums of `Derivatives`, for the kept rows' remainders."""

    read_at: Mapping[tuple[int, int], Array] = field(default_factory=dict)  # by the block's identity

    def rows(self, x: Design, eta: Array, ancillary: Array) -> tuple[RowDerivatives, Array | None]:
        before = self.read_at[x.block.identity]
        eta_before, ancillary_before = self.layout.eta(x, before), self.layout.split(before).ancillary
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


def _expanded(rows: RowDerivatives, moves: list[Array], family: Family) -> RowDerivatives:
    """Each row's q, once its channels have made those moves: `Evaluation.expanded`, row by row."""
    expected, observed = dict(rows.expected), dict(rows.observed)
    if family.estimates_theta:
        shrink = np.exp(-moves[0])
        moves[0], observed[0, 0] = 1 - shrink, observed[0, 0] + rows.gradient[0]
    slopes = list(rows.gradient)
    for (a, b), values in observed.items():
        for one, other in {(a, b), (b, a)}:
            slopes[one] = slopes[one] + values * moves[other]
    loss = (
        rows.loss + sum(move * (a + b) for move, a, b in zip(moves, rows.gradient, slopes, strict=True)) / 2
    )
    if family.estimates_theta:
        slopes[0], expected[0, 0] = shrink * slopes[0], shrink**2 * expected[0, 0]
        observed[0, 0], observed[0, 1] = shrink**2 * observed[0, 0] - slopes[0], shrink * observed[0, 1]
    return RowDerivatives(loss, slopes, expected, observed)


@dataclass(frozen=True)
class KeptInformation:
    """What the kept rows themselves gave to the quadratic model's expected information."""

    remainders: Remainders

    def __call__(self, x: Design, sums: Sums) -> None:
        layout, block = self.remainders.layout, x.block
        then = layout.derivatives(x, self.remainders.read_at[block.identity]).expected
        add_information(layout, x, {key: then[key] / block.frequency for key in then}, sums, "of kept")


@dataclass(frozen=True)
class SamplingNoise:
    """The variance that the sampling gives to the corrections: Σ (1 − π) / π² × each row's own, squared.

    "noise" is a matrix N. With C the inverse information, (C N C)ⱼⱼ / Cⱼⱼ bounds two variances: that of
    coefficient j in its standard errors, and the relative one of its standard error. For the second, a
    row's change of weight d changes Cⱼⱼ by d (Cⱼ x)², whose square is at most d² (x'Cx) Cⱼⱼ (Cⱼ x)².
    """

    remainders: Remainders
    leverages: Leverages  # under C
    dispersion: float

    def __call__(self, x: Design, sums: Sums) -> None:
        layout: ParameterLayout = self.remainders.layout
        block, parameters = x.block, self.remainders.parameters
        assert block.frequency is not None
        rows, pearson = self.remainders.rows(x, layout.eta(x, parameters), layout.split(parameters).ancillary)
        factor, slopes = block.weights * (1 - 1 / block.frequency), rows.gradient
        change = np.maximum(row_sizes(rows.expected), row_sizes(rows.observed))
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
    """Σ w'² / w, with w the working weight as a function of eta. It says how large remainders will be."""

    layout: ParameterLayout
    parameters: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        family, eta = self.layout.family, self.layout.eta(x, self.parameters)
        ancillary, h = self.layout.split(self.parameters).ancillary, _NUDGE / (family.steepness(eta) or 1.0)
        here, near = (x.derivatives(family, eta + move, ancillary) for move in (0.0, h))
        key = len(ancillary), len(ancillary)
        slopes = (near.observed[key] - here.observed[key]) / h
        sums.add("roughness", x.block.total(slopes**2 / (here.expected[key] + TINY)))
