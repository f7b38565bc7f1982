"""Bases of natural cubic splines in which the penalty ∫ f''² is diagonal, for `s`, `te` and `ti`.

A spline is known by its values f at k knots, and ∫ f''² = f'Sf, with S = D'B⁻¹D (Wood, 2017, section 5.3.1).
A basis is an array of such values, knots by columns. A column's *roughness* is its own f'Sf.

As in mgcv, S is divided by its 1-norm, and the learners then multiply it by the square of the design's
∞-norm. That makes a smoothing parameter the same number as mgcv's `sp`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talglm._types import Array


class Margin(NamedTuple):
    """A basis for the splines of one variable. Its first columns are those that do not bend."""

    values: Array  # (knots, columns)
    roughness: Array  # (columns,)


def curve_basis(knots: Array) -> Margin:
    """Return the k − 1 columns of `s`: a straight line that rises from 0 to 1, and S's eigenvectors."""
    return _with_bends(knots, np.eye(len(knots)), [_places(knots)])


def whole_margin(knots: Array) -> Margin:
    """Return k orthonormal columns for a margin of `te`: a constant, a line, and S's eigenvectors.

    A tensor's penalties are S ⊗ I and I ⊗ S, and only orthonormal columns leave I as it is.
    """
    places = _places(knots)
    straight = [np.ones(len(knots)), places - places.mean()]
    return _with_bends(knots, np.eye(len(knots)), [column / np.linalg.norm(column) for column in straight])


def centred_margin(knots: Array, means: Array) -> Margin:
    """Return k − 1 orthonormal columns for a margin of `ti`, each of which sums to zero over the rows.

    `means` has the shape (k,): the mean over the rows of the spline that is 1 at each knot and 0 at the rest.
    """
    places = _places(knots)
    line = places - means @ places
    return _with_bends(knots, centred_space(means), [line / np.linalg.norm(line)])


def centred_space(means: Array) -> Array:
    """Return mgcv's orthonormal basis of the values f with means'f = 0, of shape (k, k − 1)."""
    return np.asarray(np.linalg.qr(means[:, None], "complete").Q[:, 1:])


def of_products(margins: Sequence[Margin]) -> Array:
    """Return each margin's roughness in each product of the margins' columns: (margins, products).

    These are the diagonals of the Kronecker products of one margin's S with the others' I.
    """
    by_margin = np.meshgrid(*(margin.roughness for margin in margins), indexing="ij")
    return np.array([grid.ravel(order="F") for grid in by_margin])  # the first margin varies fastest


def in_margins(by_knots: Array, margins: Sequence[Margin]) -> Array:
    """Return a sum over rows for each product of the margins' columns, with shape (products,).

    `by_knots` has the sums for products of splines that are 1 at one knot, with the last margin's axis first.
    """
    for margin in reversed(margins):
        by_knots = np.tensordot(by_knots, margin.values, (0, 0))  # the new axis goes last
    return by_knots.ravel()


def _with_bends(knots: Array, space: Array, straight: list[Array]) -> Margin:
    """Return the `straight` columns, and then the k − 2 eigenvectors of S within an orthonormal `space`."""
    places = _places(knots)
    gaps = np.diff(places)
    d = np.diff(np.diff(space, axis=0) / gaps[:, None], axis=0)
    b = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    root = np.linalg.solve(np.linalg.cholesky(b), d)  # of S, whose own small eigenvalues would lose digits
    _, singular, vectors = np.linalg.svd(root, full_matrices=False)
    bends = space @ vectors[::-1].T
    bends *= np.copysign(1.0, np.exp(places) @ bends)  # any rule for the signs will do, but LAPACK has none
    roughness = singular[::-1] ** 2 / np.linalg.norm(root.T @ root, 1)
    return Margin(np.column_stack([*straight, bends]), np.pad(roughness, (len(straight), 0)))


def _places(knots: Array) -> Array:
    """Return the knots on a scale from 0 to 1."""
    return np.asarray((knots - knots[0]) / (knots[-1] - knots[0]))
