"""The loss and its gradient at many points at once, and sums that are kept apart by fold."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.kernels.design import Design, DesignReducer
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import Derivatives, pearson_of
from talglm.kernels.sums import Largest, Sums

_STRIP_CELLS = 1 << 16  # rows × points, so that the few arrays of that size stay in the processor's cache
_FEWEST_STRIP_ROWS = 64


@dataclass(frozen=True)
class ByFold:
    """Runs reducers with each fold's sums kept apart, under the name (name, fold)."""

    name: Hashable
    reducers: Sequence[DesignReducer]

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block to the sums of its own fold."""
        for reducer in self.reducers:
            reducer(x, sums.setdefault((self.name, x.block.fold), Sums()))

    def taken(self, sums: Sums) -> dict[int, Sums]:
        """Remove the folds' sums from those of the pass, and return them by fold."""
        names = sorted(name for name in sums if isinstance(name, tuple) and name[0] == self.name)
        return {name[1]: sums.pop(name) for name in names}


@dataclass(frozen=True)
class Outside:
    """Runs a reducer on the rows that are not in one fold, with its sums under a name."""

    name: Hashable
    fold: int | None
    reducer: DesignReducer

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block, unless it is of the fold."""
        if x.block.fold != self.fold:
            self.reducer(x, sums.setdefault(self.name, Sums()))


@dataclass(frozen=True)
class ClassWeights:
    """Sums the weight of each class of the response."""

    n_classes: int

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's weights, of shape (classes,)."""
        sums.add("class weights", np.bincount(x.block.y.astype(np.intp), x.block.weights, self.n_classes))


@dataclass(frozen=True)
class Gradients:
    """Sums what `Derivatives` does without a curvature, at many points at once.

    `points` has the shape (points, parameters), and each sum has a first axis for the points.
    """

    layout: ParameterLayout
    points: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's sums at each point."""
        family = self.layout.family
        is_plain = family.n_predictors == 1 and not family.n_parameters
        block_sums = self._together(x) if is_plain else self._one_by_one(x)
        for name, values in block_sums.items():
            sums.add(name, Largest(values) if name == "steepness" else values)

    def _one_by_one(self, x: Design) -> dict[str, Array]:
        """Return the block's sums from a sweep for each point, which serves any family."""
        by_point = []
        for point in self.points:
            sums = Sums(gradient=0 * point, weight=0.0, steepness=Largest(0.0))
            Derivatives(self.layout, point)(x, sums)
            sums["steepness"] = sums["steepness"].value
            by_point.append(sums)
        names = ("loss", "gradient", "weight", "steepness")
        return {name: np.array([sums[name] for sums in by_point]) for name in names}

    def _together(self, x: Design) -> dict[str, Array]:
        """Return the block's sums for a family of one channel, whose sweeps are products of matrices."""
        block, at = x.block, x.scaling.dense_at
        n_points = len(self.points)
        dense = x.dense()
        slopes = np.append(self.points.T, np.zeros((1, n_points)), axis=0)  # with a row for a base level
        of_dense = slopes[at]
        gradients = np.zeros_like(slopes)
        steepness = np.zeros(n_points)
        totals = Sums()
        step = max(_STRIP_CELLS // n_points, _FEWEST_STRIP_ROWS)
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            sparse_parts = _sparse_parts(x, rows)
            eta = dense[:, rows].T @ of_dense  # rows by points
            for part in sparse_parts:
                eta += part @ slopes[: part.shape[1]]
            if block.offset is not None:
                eta += block.offset[rows, None]
            by_eta = self._add_totals(x, rows, eta, totals)
            gradients[at] += dense[:, rows] @ by_eta
            for part in sparse_parts:
                gradients[: part.shape[1]] += part.T @ by_eta
            steepness = np.maximum(steepness, self._steepness(eta))
        sums = {str(name): value for name, value in totals.items()}
        return sums | {"gradient": gradients[:-1].T, "steepness": steepness}

    def _add_totals(self, x: Design, rows: slice, eta: Array, totals: Sums) -> Array:
        """Add these rows' losses and weights, and return their weighted derivatives in eta, by point."""
        family, block = self.layout.family, x.block
        weights = block.weights[rows]
        y = block.y[rows].repeat(len(self.points))
        derivatives = x.derivatives_of(family, y, eta.reshape(1, -1), eta[0, :0])
        totals.add("loss", np.dot(weights, derivatives.loss.reshape(eta.shape)))
        totals.add("weight", np.dot(weights, derivatives.expected[0, 0].reshape(eta.shape)))
        if family.has_dispersion:
            totals.add("pearson", np.dot(weights, pearson_of(derivatives).reshape(eta.shape)))
        by_eta = derivatives.gradient[0].reshape(eta.shape)
        return by_eta if block.weight is None else by_eta * weights[:, None]

    def _steepness(self, eta: Array) -> float | list[float]:
        """Return the family's steepness: one for all points, or each point's where it depends on eta."""
        family = self.layout.family
        if family.is_eta_unitless or family.is_quadratic:
            return family.steepness(eta)
        return [family.steepness(of_point) for of_point in eta.T]


def _sparse_parts(x: Design, rows: slice) -> list[Any]:
    """Return these rows of the dummies and of the sparse columns, as a matrix for each kind that there is."""
    parts = [_dummies(x, rows)] if len(x.block.codes) else []
    return parts if x.block.sparse is None else [*parts, x.block.sparse[rows]]


def _dummies(x: Design, rows: slice) -> Any:
    """Return the factors' columns and one for base levels as a sparse matrix."""
    codes, values = x.block.codes[:, rows], x.block.values[:, rows]
    entries = values.T.ravel() if len(values) else np.ones(codes.size)
    starts = np.arange(0, codes.size + 1, len(codes), dtype=np.int32)
    shape = codes.shape[1], x.scaling.width + 1
    return scipy.sparse.csr_array((entries, codes.T.astype(np.int32).ravel(), starts), shape)


def at_point(sums: Sums, number: int) -> Sums:
    """Return one point's part of what `Gradients` has summed."""
    part = Sums()
    for name, values in sums.items():
        part[name] = Largest(values.value[number]) if name == "steepness" else values[number].copy()
    return part
