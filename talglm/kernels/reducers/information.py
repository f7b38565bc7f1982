"""Second derivatives by row, summed into curvature: in a task, and then assembled on the driver."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from talglm._types import Array
from talglm.families.base import OuterHessian, RowHessian
from talglm.kernels.block import Block
from talglm.kernels.design import Design, gram_of
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Sums, Triangle

_EXPANDED_CELLS = 1 << 21  # 16 MiB of rows that are written out
# With more classes and no more dummies than these, a sweep for each pair costs more than writing rows out.
_MANY_CLASSES = 8
_FEW_DUMMIES = 40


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
    """Add the block's curvature in the fixed parameters, from each row's second derivatives by channel.

    The part for channels a and b is summed under (name, a, b): a number between two of the family's own
    parameters, X'w between one of those and a predictor, and X'WX between two predictors. Returns the
    `gradient` pulled back for each predictor, which comes nearly free with its X'WX.
    """
    ancillary = layout.family.n_parameters
    side = layout.scaling.width + 1
    pulled = {}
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
    """Add the blocks between classes, all from one product. Those on the diagonal would lose digits so."""
    size = len(weights.u) * x.scaling.width
    for rows in slices(len(x.block), size):
        block = x.block.take(rows)
        columns = x.scaling.design(block).expanded() * np.sqrt(block.weights)
        u, v = ((each[:, None, rows] * columns).reshape(size, -1) for each in (weights.u, weights.v))
        sums.zeros((name, "between"), size, size)[:] += u @ (u if weights.u is weights.v else v).T


def take_information(layout: ParameterLayout, sums: Sums, name: str) -> Array:
    """Return the curvature as one matrix, of shape (fixed, fixed), from what `add_information` has summed.

    Its parts leave the sums, so that it is not held twice.
    """
    matrix = np.zeros((layout.n_fixed, layout.n_fixed))
    ancillary = layout.family.n_parameters
    between = sums.pop((name, "between"), None)
    if between is not None:  # its diagonal blocks are overwritten below
        np.add(between, between.T, out=matrix)
        matrix /= -2
    for a, b in combinations_with_replacement(range(ancillary + layout.family.n_predictors), 2):
        part = sums.pop((name, a, b), None)
        if part is None:
            continue
        rows, columns = layout.span(a), layout.span(b)
        if a >= ancillary:
            gram_of(part, out=matrix[rows, columns])
        else:
            matrix[rows, columns] = part
        if a != b:
            matrix[columns, rows] = matrix[rows, columns].T
    return matrix


def add_triangle(layout: ParameterLayout, block: Block, weight: Array, sums: Sums, name: str) -> None:
    """Add the R of √W X, whose condition number is the square root of the Gram matrix's."""
    roots = np.sqrt(block.weigh(weight))
    for rows in slices(len(block), layout.scaling.width):
        columns = layout.scaling.design(block.take(rows)).expanded()
        sums.add(name, Triangle.of((columns * roots[rows]).T))


def slices(rows: int, width: int) -> Iterator[slice]:
    """Return runs of rows that are short enough to be written out with all their dummies."""
    step = max(_EXPANDED_CELLS // max(width, 1), 2 * width)
    return (slice(start, start + step) for start in range(0, rows, step))
