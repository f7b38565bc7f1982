"""Second derivatives by row, summed into curvature: in a task, and then assembled on the driver."""

from collections.abc import Iterator, Sequence

import numpy as np

from talglm._types import Array
from talglm.families.base import OuterHessian, RowHessian
from talglm.kernels.block import Block
from talglm.kernels.design import Design, gram_of
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Sums, Triangle

_EXPANDED_CELLS = 1 << 21
_MANY_CLASSES, _FEW_DUMMIES = 8, 40  # a sweep for each pair of classes then costs more than writing rows out


def add_information(
    layout: ParameterLayout,
    x: Design,
    weights: RowHessian,
    sums: Sums,
    name: str,
    *,
    in_float32: bool = False,
    gradient: Sequence[Array] = (),
) -> dict[int, Array]:
    """The fixed parameters' part.

    Returns the `gradient` pulled back, for the channels that it came across.
    """
    ancillary, side, pulled = layout.family.n_parameters, layout.scaling.width + 1, {}
    has_few_dummies = layout.scaling.width <= len(x.block.dense) + _FEW_DUMMIES
    if isinstance(weights, OuterHessian) and len(weights.u) > _MANY_CLASSES and has_few_dummies:
        _add_between(x, weights, sums, name)
        weights = {(a, a): values for a, values in enumerate(weights.diagonal)}
    for (a, b), values in weights.items():
        weighed = x.block.weigh(values)
        if b < ancillary:
            sums.add((name, a, b), weighed.sum())
        elif a < ancillary:
            sums.add((name, a, b), x.transposed_times(weighed))
        elif gradient and a == b:
            half = sums.zeros((name, a, b), side, side)
            pulled[a] = x.add_gram(weighed, half, x.block.weigh(gradient[a]), in_float32=in_float32)
        else:
            x.add_gram(weighed, sums.zeros((name, a, b), side, side), weighed, in_float32=in_float32)
    return pulled


def _add_between(x: Design, weights: OuterHessian, sums: Sums, name: str) -> None:
    """The blocks between classes, all from one product. Those on the diagonal would lose digits that way."""
    size = len(weights.u) * x.scaling.width
    for rows in slices(len(x.block), size):
        block = x.block.take(rows)
        columns = x.scaling.design(block).expanded() * np.sqrt(block.weights)
        u, v = ((each[:, None, rows] * columns).reshape(size, -1) for each in (weights.u, weights.v))
        sums.zeros((name, "between"), size, size)[:] += u @ (u if weights.u is weights.v else v).T


def take_information(layout: ParameterLayout, sums: Sums, name: str) -> Array:
    """The fixed parameters' matrix. Its parts leave the sums, so that it is not held twice."""
    matrix, ancillary = np.zeros((layout.n_fixed, layout.n_fixed)), layout.family.n_parameters
    if (between := sums.pop((name, "between"), None)) is not None:  # its diagonal blocks are overwritten
        np.add(between, between.T, out=matrix)
        matrix /= -2
    for b in range(ancillary + layout.family.n_predictors):
        for a in range(b + 1):
            if (part := sums.pop((name, a, b), None)) is not None:
                rows, columns = layout.span(a), layout.span(b)
                if a >= ancillary:
                    gram_of(part, out=matrix[rows, columns])
                else:
                    matrix[rows, columns] = part
                if a != b:
                    matrix[columns, rows] = matrix[rows, columns].T
    return matrix


def add_triangle(layout: ParameterLayout, block: Block, weight: Array, sums: Sums, name: str) -> None:
    """The R of sqrt(W) X: its condition number is the square root of the Gram matrix's."""
    roots = np.sqrt(block.weigh(weight))
    for rows in slices(len(block), layout.scaling.width):
        columns = layout.scaling.design(block.take(rows)).expanded()
        sums.add(name, Triangle.of((columns * roots[rows]).T))


def slices(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows short enough to be written out with all their dummies."""
    step = max(_EXPANDED_CELLS // max(width, 1), 2 * width)
    return (slice(start, start + step) for start in range(0, rows, step))
