"""Sums for the derivatives of a log determinant of the information, which moves with the rows' weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.families.base import RowHessian
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.groups import add_group_information
from talglm.kernels.reducers.information import add_information, slices
from talglm.kernels.reducers.whitening import Whitening, add_whitened_information
from talglm.kernels.sums import Largest, Sums

_NUDGE = 1e-3  # the step of a central difference, as the share by which it changes a weight
BENDING = "bending"
"""The name of the curvature that the second derivatives of the weights add to a determinant."""


def probed(number: int) -> str:
    """Return the name of the curvature that belongs to that probe."""
    return f"probe {number}"


@dataclass(frozen=True)
class LaplaceCurvatures:
    """Sums the curvatures that the Hessian of Laplace's approximation needs, beside the loss's own.

    Let e and o be a row's expected and observed weights, and h its leverage. With derivatives in eta,
    `BENDING` has the weights h d²e − (z'r) do, where r is the `response`. A probe f has the weights (z'f) de.
    """

    layout: ParameterLayout
    parameters: Array
    leverages: GroupLeverages
    response: Array  # (parameters,)
    probes: Array  # (probes, parameters)
    whitening: Whitening | None

    @property
    def holds(self) -> bool:
        """Whether it leaves sums with its tasks: the links between the levels of several groupings."""
        return len(self.layout.groups) > 1

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's part of each curvature, in whitened columns if there is a whitening."""
        for name, weights in self._weights(x):
            if self.whitening:
                add_whitened_information(self.layout, self.whitening, x, weights, sums, name)
            else:
                add_group_information(self.layout, x, weights, sums, name)
                add_information(self.layout, x, weights, sums, name)

    def _weights(self, x: Design) -> Iterator[tuple[str, RowHessian]]:
        """Yield each curvature's name and its rows' weights. The derivatives are central differences."""
        layout, family = self.layout, self.layout.family
        eta = layout.eta(x, self.parameters)
        ancillary = layout.split(self.parameters).ancillary
        nudge = _NUDGE / (family.steepness(eta) or 1.0)
        below, here, above = (x.derivatives(family, eta + move, ancillary) for move in (-nudge, 0.0, nudge))
        leverage = self.leverages.of(x.block.groups, x.scaling.compiled)
        response = layout.change(x, self.response)[0]
        slopes, bending = {}, {}
        for pair, weight in here.expected.items():
            slopes[pair] = (above.expected[pair] - below.expected[pair]) / (2 * nudge)
            second = (above.expected[pair] + below.expected[pair] - 2 * weight) / nudge**2
            observed_slope = (above.observed[pair] - below.observed[pair]) / (2 * nudge)
            bending[pair] = leverage * second - response * observed_slope
        yield BENDING, bending
        for number, probe in enumerate(self.probes):
            move = layout.change(x, probe)[0]
            yield probed(number), {pair: move * slope for pair, slope in slopes.items()}


@dataclass(frozen=True)
class FirthSlopes:
    """Sums the gradient of log|X'WX|: each row's x, times x'Vx and the slope of its working weight."""

    layout: ParameterLayout
    parameters: Array
    matrix: Array  # V, the inverse of X'WX; or if `is_root`, a T with T T' = V
    is_root: bool

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's "slopes", and its "largest variance" x'Vx."""
        family, eta = self.layout.family, self.layout.eta(x, self.parameters)
        nudge = _NUDGE / (family.steepness(eta) or 1.0)
        below, above = (x.derivatives(family, eta + move, eta[0, :0]) for move in (-nudge, nudge))
        slope = (above.expected[0, 0] - below.expected[0, 0]) / (2 * nudge)
        variances = self._variances(x)
        sums.add("slopes", x.transposed_times(x.block.weigh(variances * slope)))
        sums.add("largest variance", Largest(variances.max()))

    def _variances(self, x: Design) -> Array:
        """Return each row's x'Vx."""
        if not self.is_root:
            return x.quadratic(self.matrix)
        runs = (x.scaling.design(x.block.take(rows)) for rows in slices(len(x.block), len(self.matrix)))
        return np.concatenate([(run.times(self.matrix.T) ** 2).sum(axis=0) for run in runs])
