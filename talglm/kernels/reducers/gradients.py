"""The loss and its gradient at many points at once, and sums that are kept apart by fold."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.kernels.design import Design, DesignReducer
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import Derivatives, pearson_of
from talglm.kernels.sums import Largest, Sums

_STRIP_CELLS = 1 << 16  # rows × points, so that the few arrays of that size stay in the processor's cache


@dataclass(frozen=True)
class ByFold:
    """Adds to the sums named (name, fold)."""

    name: Hashable
    reducers: Sequence[DesignReducer]

    def __call__(self, x: Design, sums: Sums) -> None:
        for reducer in self.reducers:
            reducer(x, sums.setdefault((self.name, x.block.fold), Sums()))

    def taken(self, sums: Sums) -> dict[int, Sums]:
        names = sorted(name for name in sums if isinstance(name, tuple) and name[0] == self.name)
        return {name[1]: sums.pop(name) for name in names}


@dataclass(frozen=True)
class Outside:
    """Adds the rows that are not in the fold to the sums of that name."""

    name: Hashable
    fold: int | None
    reducer: DesignReducer

    def __call__(self, x: Design, sums: Sums) -> None:
        if x.block.fold != self.fold:
            self.reducer(x, sums.setdefault(self.name, Sums()))


@dataclass(frozen=True)
class ClassWeights:
    """Sums the weight of each class of the response."""

    n_classes: int

    def __call__(self, x: Design, sums: Sums) -> None:
        sums.add("class weights", np.bincount(x.block.y.astype(np.intp), x.block.weights, self.n_classes))


@dataclass(frozen=True)
class Gradients:
    """The sums of `Derivatives` without a curvature, each with a first axis for the points."""

    layout: ParameterLayout
    points: Array

    def __call__(self, x: Design, sums: Sums) -> None:
        family = self.layout.family
        is_plain = family.n_predictors == 1 and not family.n_parameters
        for name, values in (self._together(x) if is_plain else self._one_by_one(x)).items():
            sums.add(name, Largest(values) if name == "steepness" else values)

    def _one_by_one(self, x: Design) -> dict[str, Array]:
        each = [Sums(gradient=0 * point, weight=0.0, steepness=Largest(0.0)) for point in self.points]
        for point, own in zip(self.points, each, strict=True):
            Derivatives(self.layout, point)(x, own)
            own["steepness"] = own["steepness"].value
        return {
            name: np.array([own[name] for own in each])
            for name in ("loss", "gradient", "weight", "steepness")
        }

    def _together(self, x: Design) -> dict[str, Array]:
        """All the linear predictors are one product of matrices, and so are all the gradients."""
        block, family, count, at = x.block, self.layout.family, len(self.points), x.scaling.dense_at
        dense = x.dense()
        slopes = np.append(self.points.T, np.zeros((1, count)), axis=0)  # with a row for a base level
        of_dense, gradients, sums = slopes[at], np.zeros_like(slopes), Sums()
        steepness, step = np.zeros(count), max(_STRIP_CELLS // count, 64)
        for rows in (slice(start, start + step) for start in range(0, len(block), step)):
            eta, dummies, weights = dense[:, rows].T @ of_dense, _dummies(x, rows), block.weights[rows]
            if dummies is not None:
                eta += dummies @ slopes
            if block.offset is not None:
                eta += block.offset[rows, None]
            found = x.derivatives_of(family, block.y[rows].repeat(count), eta.reshape(1, -1), eta[0, :0])
            sums.add("loss", np.dot(weights, found.loss.reshape(eta.shape)))
            sums.add("weight", np.dot(weights, found.expected[0, 0].reshape(eta.shape)))
            if family.has_dispersion:
                sums.add("pearson", np.dot(weights, pearson_of(found).reshape(eta.shape)))
            pulls = found.gradient[0].reshape(eta.shape)
            pulls = pulls if block.weight is None else pulls * weights[:, None]
            gradients[at] += dense[:, rows] @ pulls
            if dummies is not None:
                gradients += dummies.T @ pulls
            is_shared = family.is_eta_unitless or family.is_quadratic
            steepness = np.maximum(
                steepness, family.steepness(eta) if is_shared else [*map(family.steepness, eta.T)]
            )
        return {
            **{str(name): value for name, value in sums.items()},
            "gradient": gradients[:-1].T,
            "steepness": steepness,
        }


def _dummies(x: Design, rows: slice) -> Any:
    """The factors' columns as a sparse matrix, with one more for the base levels."""
    codes, values = x.block.codes[:, rows], x.block.values[:, rows]
    if not len(codes):
        return None
    entries = values.T.ravel() if len(values) else np.ones(codes.size)
    starts = np.arange(0, codes.size + 1, len(codes), dtype=np.int32)
    shape = codes.shape[1], x.scaling.width + 1
    return scipy.sparse.csr_array((entries, codes.T.astype(np.int32).ravel(), starts), shape)


def at_point(sums: Sums, number: int) -> Sums:
    """One point's part of what `Gradients` has summed."""
    return Sums(
        {
            name: replace(values, value=values.value[number])
            if name == "steepness"
            else values[number].copy()
            for name, values in sums.items()
        }
    )
