"""Sums that show on the rows what a direction does: which rows it fits better, and which it leaves alone.

A row's loss depends on its *margins*, as the family defines them. Here each margin counts as a row. A margin
*recedes* along a direction if it grows, and its loss falls for ever as it does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.families.base import Family
from talglm.kernels.by_level import add_by_level
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.groups import add_group_information
from talglm.kernels.reducers.information import add_information
from talglm.kernels.reducers.whitening import Whitening, add_whitened_information
from talglm.kernels.sums import Largest, Sums

STILL = 1e-6  # a margin that grows by less than this along a direction is not receding
_SENT_AWAY = 0.5  # the known direction of recession moves each of its rows by 1 or more, and no other
_AT_LIMIT = 30.0  # a margin beyond this has lost its weight, so that only a move in proportion matters


@dataclass(frozen=True)
class Recession:
    """Splits the rows into those that a direction pushes towards a perfect fit, and the *rest*.

    The rows that a `known` direction of recession has sent away are in neither part. "drag" is the most that
    the direction brings any of them back, in units of the known one.

    With A the rest's design, it sums "rest", which is A'A. For the direction and then for each probe v,
    "moves" has |A v|², and "pulls" has A'A v, which is far more accurate than a product with "rest". The last
    of "pulls" is the sum of the receding rows.
    """

    layout: ParameterLayout
    direction: Array
    probes: tuple[Array, ...] = ()
    known: Array | None = None
    whitening: Whitening | None = None  # for the columns of "rest"

    @property
    def holds(self) -> bool:
        """Return whether some sums stay with their tasks, as those between absorbed groupings do."""
        return len(self.layout.absorbed) > 1

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add one block's share. The masks below have shape (margins, rows)."""
        layout = self.layout.unpenalised
        if layout.absorbed and self.layout.random_groupings:
            x = x.scaling.design(replace(x.block, groups=x.block.groups[: len(layout.absorbed)]))
        growth, is_unbounded = _growth(layout, x, self.direction)
        known = np.zeros_like(growth) if self.known is None else _growth(layout, x, self.known)[0]
        is_away = known > _SENT_AWAY
        is_receding = is_unbounded & (growth > STILL) & ~is_away
        is_resting = ~(is_receding | is_away)
        # A class has no margin over itself, and the outermost ordered classes have only one.
        is_margin = is_unbounded | (not layout.family.has_classes)
        sums.add("resting", int((is_margin & is_resting).sum()))
        sums.add("separated rows", int((~is_resting).any(axis=0).sum()))
        sums.add("slowest", Largest(np.max(-growth[is_receding], initial=-np.inf)))
        sums.add("drag", Largest(np.max(-growth[is_away] / known[is_away], initial=0.0)))
        moves = np.array([growth, *(_growth(layout, x, probe)[0] for probe in self.probes)]) * is_resting
        sums.add("moves", x.block.weigh(moves**2).sum(axis=(1, 2)))
        by_margin = np.concatenate([x.block.weigh(moves), is_receding[None]])
        _add_pulls(layout, x, by_margin, sums)
        weights = layout.family.outer(x.block.y, 1.0 * is_resting)
        add_information(layout, x, weights, sums, "rest")
        if self.whitening:
            add_whitened_information(layout, self.whitening, x, weights, sums, "rest")
        elif layout.groups:
            add_group_information(layout, x, weights, sums, "rest")


def _add_pulls(layout: ParameterLayout, x: Design, by_margin: Array, sums: Sums) -> None:
    """Add the transposed design times each of some vectors, which have shape (vectors, margins, rows)."""
    n_ancillary = layout.family.n_parameters
    parts = []
    for channel, in_margins in enumerate(_channels_in_margins(layout.family, x.block.y)):
        vectors = np.einsum("vmi,mi->vi", by_margin, in_margins)
        if channel < n_ancillary:
            parts.append(vectors.sum(axis=1, keepdims=True))
        else:
            parts.append(np.array([x.transposed_times(vector) for vector in vectors]))
    sums.add("pulls", np.hstack(parts))
    for g, (levels, _) in enumerate(layout.groups):  # the last channel is the one linear predictor
        table = sums.zeros(("pulls", g), levels, 1, len(vectors))
        add_by_level(table, x.block.groups[g], vectors, x.scaling.compiled)


def take_pulls(layout: ParameterLayout, sums: Sums) -> Array:
    """Take the pulls of a `Recession` out of the sums, with shape (pulls, unpenalised parameters)."""
    by_level = (sums.pop(("pulls", g))[:, 0].T for g in range(len(layout.absorbed)))
    return np.hstack([sums.pop("pulls"), *by_level])


def _channels_in_margins(family: Family, y: Array) -> Iterator[Array]:
    """Yield, for each channel, its coefficient in each margin, with shape (margins, rows)."""
    for unit in np.eye(family.n_parameters + family.n_predictors):
        channels = [np.broadcast_to(value, len(y)) for value in unit]
        yield np.array([growth for growth, _ in family.growth(y, channels)])


@dataclass(frozen=True)
class LargestMove:
    """How far a step moves any row that has not been sent away. Columns that cancel move it little."""

    layout: ParameterLayout
    parameters: Array
    step: Array
    recession: Array | None

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the largest move of a margin in one block."""
        layout, family = self.layout.unpenalised, self.layout.family
        moves = np.abs(_growth(layout, x, self.step)[0])
        if family.can_separate:
            moves /= np.maximum(_margins(layout, x, self.parameters) / _AT_LIMIT, 1.0)
        if self.recession is not None:
            moves[_growth(layout, x, self.recession)[0] > _SENT_AWAY] = 0.0
        sums.add("largest move", Largest(moves.max()))


@dataclass(frozen=True)
class Shortfall:
    """How much further the separated rows must be sent, to have the `least_margin` at each of some points.

    It is the largest (least margin − margin) / growth over those rows, in units of the `recession`.
    """

    layout: ParameterLayout
    points: tuple[Array, ...]
    recession: Array
    least_margin: float

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the largest shortfall in one block, or zero if it has none."""
        layout = self.layout.unpenalised
        growth, _ = _growth(layout, x, self.recession)
        is_away = growth > _SENT_AWAY
        nearest = np.min([_margins(layout, x, point) for point in self.points], axis=0)
        shortfalls = (self.least_margin - nearest[is_away]) / growth[is_away]
        sums.add("shortfall", Largest(shortfalls.max(initial=0.0)))


def _margins(layout: ParameterLayout, x: Design, parameters: Array) -> Array:
    """Return the margins at these parameters, with shape (margins, rows)."""
    channels = [*layout.split(parameters).ancillary, *layout.eta(x, parameters)]
    return np.array([margin for margin, _ in layout.family.growth(x.block.y, channels)])


def _growth(layout: ParameterLayout, x: Design, direction: Array) -> tuple[Array, Array]:
    """Return how much each margin grows along a direction, and whether its loss falls for ever as it does.

    Both have shape (margins, rows). The direction is cut, or padded with zeros, to fit the layout.
    """
    direction = np.pad(direction[: layout.size], (0, max(layout.size - len(direction), 0)))
    channels = [*layout.split(direction).ancillary, *layout.change(x, direction)]
    growth, is_unbounded = zip(*layout.family.growth(x.block.y, channels), strict=True)
    return np.array(growth), np.array(is_unbounded)
