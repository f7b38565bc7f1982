"""mgcv's smooths with cubic regression margins.

A margin is known by its values at the knots. The penalties are scaled as in mgcv's `smoothCon`.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import interpolate, linalg

from twin.reference.bases import continued


@dataclass(frozen=True)
class Product:
    """The products of some margins' columns, turned so that each margin's penalty is diagonal."""

    splines: list
    kept: slice  # of the products
    centre: np.ndarray | float
    roughness: np.ndarray  # margins × columns

    def __call__(self, x):
        return products(self.splines, x)[:, self.kept] - self.centre


def products(splines, x):
    """Return each row's Kronecker product of the splines' columns, which go on straight beyond the knots."""
    pairs = zip(splines, x.reshape(len(x), len(splines)).T, strict=True)
    margins = [continued(each, at, np.clip(at.real, *each.x[[0, -1]])).T for each, at in pairs]
    return reduce(linalg.khatri_rao, margins).T


def natural(knots, values):
    return interpolate.CubicSpline(knots, values, bc_type="natural")


def penalty_at(knots):
    """Return S, for which f'Sf is the integral of the squared second derivative. Simpson's rule is exact."""
    bends = natural(knots, np.eye(len(knots))).derivative(2)
    gaps = np.diff(knots)
    rule = [(knots[:-1], 1), (knots[:-1] + gaps / 2, 4), (knots[1:], 1)]
    return sum(bends(at).T @ (weight * gaps[:, None] / 6 * bends(at)) for at, weight in rule)


def learn(values, sizes, is_interaction=False):
    """Return `s` for one size and `te` for several, or else `ti`, whose margins each have a mean of zero."""
    theirs, turned, roughness = [], [], []
    for x, k in zip(values.reshape(len(values), -1).T, sizes, strict=True):
        knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
        space, straight = np.eye(k), np.column_stack([np.ones(k), knots - knots.mean()])
        if is_interaction:
            space = linalg.qr(natural(knots, space)(x).mean(axis=0)[:, None])[0][:, 1:]
            straight = (knots - x.mean())[:, None]
        penalty = space.T @ penalty_at(knots) @ space
        strengths, wiggles = (part[..., 2 - k :] for part in linalg.eigh(penalty))
        theirs.append(natural(knots, space))
        turned.append(natural(knots, np.hstack([straight / linalg.norm(straight, axis=0), space @ wiggles])))
        roughness.append(np.pad(strengths, (straight.shape[1], 0)) / linalg.norm(penalty, 1))
    by_product = np.reshape(np.meshgrid(*roughness, indexing="ij"), (len(sizes), -1))
    by_product = by_product * linalg.norm(products(theirs, values), np.inf) ** 2
    if is_interaction:
        return Product(turned, slice(None), 0.0, by_product)
    return Product(turned, slice(1, None), products(turned, values)[:, 1:].mean(axis=0), by_product[:, 1:])
