"""Sums that describe the rows, and those of the model without predictors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.families.base import Family, OuterHessian, RowHessian, small_counts
from talglm.families.negative_binomial import NegativeBinomial
from talglm.kernels.block import Block
from talglm.kernels.columns import Columns, ones
from talglm.kernels.design import ColumnScaling, Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Keyed, Largest, Sums

_NUDGE = 1e-5  # of log(theta), for a slope by a difference
_BINS_PER_LOG = 512  # so that the weights in one bin differ by 0.2% at most


@dataclass(frozen=True)
class SummarySums:
    """Sums the facts about the rows that no coefficient changes. It runs in the first pass."""

    layout: ParameterLayout

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's counts, totals and extremes."""
        family, block, y = self.layout.family, x.block, x.block.y
        weights = block.weights
        frequency = ones(len(block)) if block.frequency is None else block.frequency
        precision = block.precision
        offset = np.zeros(1) if block.offset is None else block.offset
        sums.add("rows", float(len(block) if block.frequency is None else frequency.sum()))
        sums.add("constant", float(np.dot(frequency, family.constant(y, precision))))
        sums.add("response", np.array([weights.sum(), block.total(y), block.total(y * y)]))
        sums.add("offset", block.total(offset) if block.offset is not None else 0.0)
        sums.add("extremes", Largest(np.array([-y.min(), y.max(), -offset.min(), offset.max()])))
        sums.add("moments", x.moments())
        sums.add("largest value", Largest(np.abs(block.values).max(axis=1)))
        if block.sparse is not None:
            sums.add("sparse moments", _sparse_moments(block.sparse))
            sums.add("most nonzeros", Largest(np.diff(block.sparse.indptr).max()))
        for g, group in enumerate(block.groups):
            sums.add(("largest value", g), Largest(np.abs(group.filled).max(axis=1)))
        if family.name == "gamma":  # its shape depends on how the weights are spread; fine bins will do
            bins = np.round(_BINS_PER_LOG * np.log(precision))
            sums.add("precisions", Keyed.of(bins, np.column_stack([frequency, block.weights])))


def _sparse_moments(matrix: Any) -> Array:
    """Return the sums of |x|² and of |x|³ for each column of a CSR matrix, of shape (2, columns)."""
    sizes = np.abs(matrix.data)
    squares = sizes * sizes
    by_power = [np.bincount(matrix.indices, values, matrix.shape[1]) for values in (squares, squares * sizes)]
    return np.array(by_power, float)


@dataclass(frozen=True)
class SpreadSums:
    """Sums each column and its square, weighted, for a standardised penalty."""

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's two sums, of shape (2, columns)."""
        block, scaling = x.block, x.scaling
        dense = Columns(list(x.dense() ** 2), len(block))
        sparse = None if block.sparse is None else block.sparse.power(2)
        squared = replace(block, dense=dense, values=block.values**2, sparse=sparse)
        squares = ColumnScaling.raw(scaling.width, scaling.dense_at, scaling.compiled).design(squared)
        sums.add("spreads", np.array([each.transposed_times(block.weights) for each in (x, squares)]))


@dataclass(frozen=True)
class NullSums:
    """Sums the loss and derivatives of the model without predictors.

    It rides along, so as to cost no pass.
    """

    family: Family
    channels: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's loss, gradient and both curvatures in the channels."""
        family, block = self.family, x.block
        n_ancillary = family.n_parameters
        y, weight = _condensed(block)
        offset = block.offset
        if offset is None:  # one value then serves all rows, and the link is evaluated once
            offset = np.zeros(len(y) if family.has_classes else 1)
        eta = self.channels[n_ancillary:, None] + offset
        derivatives = family.derivatives(y, eta, self.channels[:n_ancillary])
        if family.has_classes:
            n_classes = len(self.channels) + family.has_intercept
            sums.add("null classes", np.bincount(y.astype(np.intp), weight, n_classes))
        if isinstance(family, NegativeBinomial) and family.theta:  # it may move after the pass
            near = replace(family, theta=family.theta * np.exp(_NUDGE))
            rise = near.half_deviance(y, family.link_function.mean(eta[0])) - derivatives.loss
            sums.add("null theta slope", _weighted_sum(weight, rise) / _NUDGE)
        gradient = [_weighted_sum(weight, values) for values in derivatives.gradient]
        curvatures = [self._matrix(rows, weight) for rows in (derivatives.observed, derivatives.expected)]
        sums.add("null loss", _weighted_sum(weight, derivatives.loss))
        sums.add("null gradient", np.array(gradient))
        sums.add("null curvature", np.array(curvatures))
        sums.add("null steepness", Largest(family.steepness(eta)))

    def _matrix(self, hessian: RowHessian, weight: Array) -> Array:
        """Return the weighted sum of the rows' second derivatives, of shape (channels, channels)."""
        if isinstance(hessian, OuterHessian):
            return hessian.total(weight)
        matrix = np.zeros((len(self.channels), len(self.channels)))
        for (a, b), values in hessian.items():
            matrix[a, b] = matrix[b, a] = _weighted_sum(weight, values)
        return matrix


def _condensed(block: Block) -> tuple[Array, Array]:
    """Return the responses and their weights.

    Without an offset, counts and classes come down to a few rows.
    """
    table = small_counts(block.y) if block.offset is None else None
    if table is None:
        return block.y, block.weights
    counts, places = table
    totals = np.bincount(places, block.weight).astype(float)
    return counts[totals > 0], totals[totals > 0]


def _weighted_sum(weight: Array, values: Array) -> float:
    """Return the weighted sum of a value for each row, or of one value that all rows share."""
    return float(np.dot(weight, values) if len(values) == len(weight) else weight.sum() * values[0])
