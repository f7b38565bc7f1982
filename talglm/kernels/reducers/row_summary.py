"""Sums that describe the rows, and those of the model without predictors."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.families.base import Family, OuterHessian, small_counts
from talglm.families.negative_binomial import NegativeBinomial
from talglm.kernels.block import Block
from talglm.kernels.columns import Columns, ones
from talglm.kernels.design import ColumnScaling, Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Keyed, Largest, Sums

_NUDGE = 1e-5  # of log(theta), for a slope by a difference


@dataclass(frozen=True)
class SummarySums:
    """Facts that no coefficient changes, gathered during the first pass."""

    layout: ParameterLayout

    def __call__(self, x: Design, sums: Sums) -> None:
        family, block, y = self.layout.family, x.block, x.block.y
        weights = block.weights
        frequency = ones(len(block)) if block.frequency is None else block.frequency
        precision = weights if block.frequency is None else weights / frequency
        offset = np.zeros(1) if block.offset is None else block.offset
        sums.add("rows", float(len(block) if block.frequency is None else frequency.sum()))
        sums.add("constant", float(np.dot(frequency, family.constant(y, precision))))
        sums.add("response", np.array([weights.sum(), block.total(y), block.total(y * y)]))
        sums.add("offset", block.total(offset) if block.offset is not None else 0.0)
        sums.add("extremes", Largest(np.array([-y.min(), y.max(), -offset.min(), offset.max()])))
        sums.add("moments", x.moments())
        sums.add("largest value", Largest(np.abs(block.values).max(axis=1)))
        for g, group in enumerate(block.groups):
            sums.add(("largest value", g), Largest(np.abs(group.filled).max(axis=1)))
        if family.name == "gamma":  # its shape depends on how the weights are spread; fine bins will do
            bins = np.round(512 * np.log(precision))
            sums.add("precisions", Keyed.of(bins, np.column_stack([frequency, block.weights])))


@dataclass(frozen=True)
class SpreadSums:
    """The weighted sums of each column and of its square, for a standardised penalty."""

    def __call__(self, x: Design, sums: Sums) -> None:
        block, scaling = x.block, x.scaling
        squared = replace(block, dense=Columns(list(x.dense() ** 2), len(block)), values=block.values**2)
        squares = ColumnScaling.raw(scaling.width, scaling.dense_at, scaling.compiled).design(squared)
        sums.add("spreads", np.array([each.transposed_times(block.weights) for each in (x, squares)]))


@dataclass(frozen=True)
class NullSums:
    """The model without predictors. It rides along with the real one, so as to cost no pass."""

    family: Family
    channels: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        ancillary, size = self.family.n_parameters, len(self.channels)
        block = x.block
        y, weight = _condensed(block)
        # Without an offset one value serves all rows, and the link is evaluated once.
        offset = np.zeros(len(y) if self.family.has_classes else 1) if block.offset is None else block.offset
        eta = self.channels[ancillary:, None] + offset
        derivatives = self.family.derivatives(y, eta, self.channels[:ancillary])
        curvature = np.zeros((2, size, size))
        for matrix, weights in zip(curvature, (derivatives.observed, derivatives.expected), strict=True):
            if isinstance(weights, OuterHessian):
                matrix[:] = weights.total(weight)
                continue
            for (a, b), values in weights.items():
                matrix[a, b] = matrix[b, a] = _weighted_sum(weight, values)
        if self.family.has_classes:
            sums.add("null classes", np.bincount(y.astype(np.intp), weight, size + self.family.has_intercept))
        if isinstance(family := self.family, NegativeBinomial) and family.theta:  # it may move after the pass
            near = replace(family, theta=family.theta * np.exp(_NUDGE))
            rise = near.half_deviance(y, family.link_function.mean(eta[0])) - derivatives.loss
            sums.add("null theta slope", _weighted_sum(weight, rise) / _NUDGE)
        sums.add("null loss", _weighted_sum(weight, derivatives.loss))
        sums.add(
            "null gradient", np.array([_weighted_sum(weight, values) for values in derivatives.gradient])
        )
        sums.add("null curvature", curvature)
        sums.add("null steepness", Largest(self.family.steepness(eta)))


def _condensed(block: Block) -> tuple[Array, Array]:
    """The responses and their weights. Without an offset, counts and classes come down to a few rows."""
    if block.offset is None and (counts := small_counts(block.y)):
        totals = np.bincount(counts[1], block.weight).astype(float)
        return counts[0][totals > 0], totals[totals > 0]
    return block.y, block.weights


def _weighted_sum(weight: Array, values: Array) -> float:
    """Of a value for each row, or of one for all."""
    return float(np.dot(weight, values) if len(values) == len(weight) else weight.sum() * values[0])
