"""Other columns with the same span, whose curvature keeps its digits.

A Gram matrix squares the condition number, so it cannot tell the cube of the calendar year from a combination
of its lower powers. But it does suggest combinations Z = X T + D Γ, of the columns X and of the dummies D of
any absorbed effects, that are far nearer to orthonormal. The Gram matrix of Z, summed from the rows, is then
as good as a QR factorisation. This is shifted Cholesky QR, with the absorbed effects projected out as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.families.base import RowDerivatives, RowHessian
from talglm.kernels.columns import Columns
from talglm.kernels.design import ColumnScaling, Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.groups import add_group_information
from talglm.kernels.reducers.information import add_information, slices
from talglm.kernels.sums import Largest, Sums


@dataclass(frozen=True)
class Whitening:
    """Coordinates for the fixed parameters of a model. The effects keep theirs.

    Column j of `directions` is how a unit step in the new parameter j changes all the model's parameters:
    T above Γ. T is upper triangular, so the first few new columns span what the first few old ones do. The
    family's own parameters stay as they are, and a new slope may only move them all alike. Every linear
    predictor has the same new columns. Γ is zero for random effects, whose penalty must not change.
    """

    directions: Array  # (parameters, fixed)

    @property
    def triangle(self) -> Array:
        """Return T, with shape (fixed, fixed)."""
        return self.directions[: self.directions.shape[1]]

    def to_model(self, steps: Array) -> Array:
        """Return a step in the new parameters, or columns of them, as steps in the model's own."""
        n_fixed = len(self.triangle)
        changes = self.directions @ steps[:n_fixed]
        changes[n_fixed:] += steps[n_fixed:]
        return np.asarray(changes)

    def from_model(self, steps: Array) -> Array:
        """Return a step in the model's own parameters as one in the new ones. This undoes `to_model`."""
        n_fixed = len(self.triangle)
        fixed = solve_triangular(self.triangle, steps[:n_fixed])
        return np.concatenate([fixed, steps[n_fixed:] - self.directions[n_fixed:] @ fixed])

    def pulled_back(self, gradient: Array) -> Array:
        """Return a gradient in the model's own parameters as one in the new parameters."""
        return np.concatenate([self.directions.T @ gradient, gradient[len(self.triangle) :]])

    def gradient_to_model(self, gradient: Array) -> Array:
        """Return a gradient in the new parameters as one in the model's own. This undoes `pulled_back`."""
        n_fixed = len(self.triangle)
        of_fixed = gradient[:n_fixed] - self.directions[n_fixed:].T @ gradient[n_fixed:]
        return np.concatenate([solve_triangular(self.triangle, of_fixed, trans="T"), gradient[n_fixed:]])

    def covariance_to_model(self, covariance: Array) -> Array:
        """Return T V T', from a covariance V of the new fixed parameters, or from a stack of them."""
        return np.asarray(self.triangle @ covariance @ self.triangle.T)

    def designs(self, layout: ParameterLayout, x: Design) -> Iterator[tuple[slice, Design]]:
        """Yield slices of the block's rows, each with a design that holds its new columns Z = X T + D Γ."""
        n_ancillary, scaling = layout.family.n_parameters, whitened_layout(layout).scaling
        first = layout.span(n_ancillary)
        ancillary, slopes = self.directions[:n_ancillary, first], self.directions[first, first]
        effects = [self.directions[layout.effects_span(g), first] for g in layout.absorbed]
        for rows in slices(len(x.block), scaling.width):
            block = x.block.take(rows)
            columns = x.scaling.design(block).times(slopes.T)
            for by_level, group in zip(effects, block.groups, strict=False):
                columns += by_level.take(group.levels, axis=0).T
            if n_ancillary:  # to raise every threshold is to lower the predictor
                columns -= ancillary[0][:, None]
            dense = Columns(list(columns), len(block))
            whitened = replace(
                block, dense=dense, codes=block.codes[:0], values=block.values[:0], sparse=None
            )
            yield rows, scaling.design(whitened)


def whitened_layout(layout: ParameterLayout) -> ParameterLayout:
    """Return the layout of the new columns, which are all dense."""
    width = layout.scaling.width
    return replace(layout, scaling=ColumnScaling.raw(width, np.arange(width), layout.scaling.compiled))


def whitened_name(name: str) -> str:
    """Return the key in the sums for the whitened version of a curvature."""
    return f"whitened {name}"


def add_whitened_information(
    layout: ParameterLayout, whitening: Whitening, x: Design, weights: RowHessian, sums: Sums, name: str
) -> None:
    """Add Z'WZ to the sums, with the blocks of any groupings; and each new column's largest value."""
    new_layout = whitened_layout(layout)
    for rows, z in whitening.designs(layout, x):
        row_weights = {pair: values[rows] for pair, values in weights.items()}
        if layout.groups:
            add_group_information(new_layout, z, row_weights, sums, whitened_name(name))
        add_information(new_layout, z, row_weights, sums, whitened_name(name))
        sums.add("whitened sizes", Largest(np.abs(z.dense()).max(axis=1)))


@dataclass(frozen=True, kw_only=True)
class WhitenedDerivatives(Derivatives):
    """The main pass, with the curvature of the new columns. Of the old ones it sums only the fixed part."""

    whitening: Whitening

    def _add_curvature(
        self, name: str, x: Design, derivatives: RowDerivatives, sums: Sums
    ) -> dict[int, Array]:
        """Add the curvature in both sets of columns, and return the gradient that is summed on the way."""
        weights = derivatives.observed if name == "observed" else derivatives.expected
        add_whitened_information(self.layout, self.whitening, x, weights, sums, name)
        return add_information(self.layout, x, weights, sums, name, gradient=derivatives.gradient)
