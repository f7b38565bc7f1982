"""The middle of a robust covariance: sums of the rows' scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.families.base import RowDerivatives, RowHessian
from talglm.kernels.block import Block
from talglm.kernels.by_level import add_by_level, add_by_row
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.information import add_information, slices
from talglm.kernels.sums import Held, Keyed, Largest, Sums

_LEAST_ROOM = 1e-8  # of 1 − leverage; a row with less is fitted exactly
_OF_A_BRIDGE = 1 - 1e-4  # a leverage that is 1, but for the ridge on overlapping absorbed effects
_MIXER = np.int64(-0x61C8864680B583EB)  # odd, so that a pair's key is a hash too


def meat_weights(block: Block, derivatives: RowDerivatives) -> RowHessian:
    """Return the weights W by channel for which X'WX is the *meat* of a sandwich: Σ s s' over the scores s.

    A precision weight scales a row's score, and so enters once more than in other sums.
    """
    score, precision = derivatives.gradient, block.precision
    return {(a, b): precision * score[a] * score[b] for b in range(len(score)) for a in range(b + 1)}


@dataclass(frozen=True)
class ScoreProducts:
    """Sums the rows' scores s, and s s' / (1 − leverage) ** power: HC0 for the power 0, up to HC3 for 2."""

    layout: ParameterLayout
    parameters: Array
    power: int = 0
    inverse_information: Array | None = None

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's products as the "meat", and its total score."""
        block, derivatives = x.block, self.layout.derivatives(x, self.parameters)
        weights = meat_weights(block, derivatives)
        if self.inverse_information is not None:
            eta = self.layout.family.n_parameters  # its channel; an estimated theta comes first
            leverage = (
                block.precision * derivatives.expected[eta, eta] * x.quadratic(self.inverse_information)
            )
            room = _room(leverage, sums) ** self.power
            weights = {channels: values / room for channels, values in weights.items()}
        score = derivatives.gradient
        pulled = add_information(self.layout, x, weights, sums, "meat", gradient=score)
        sums.add("total score", self.layout.pull_back(x, score, pulled))


def _room(leverage: Array, sums: Sums) -> Array:
    """Return 1 − leverage, and count the rows for which that is zero."""
    sums.add("fitted exactly", int((1 - leverage < _LEAST_ROOM).sum()))
    return np.asarray(np.maximum(1 - leverage, _LEAST_ROOM))


@dataclass(frozen=True)
class ScoreSums:
    """The base of the reducers that write out each row's score, with any absorbed effects projected out."""

    layout: ParameterLayout
    parameters: Array
    projections: tuple[Array, ...]  # for each grouping, levels by fixed parameters

    def by_row(self, whole: Design) -> Iterator[tuple[Block, Array]]:
        """Yield the block in short runs, each with its scores, of shape (rows, fixed parameters)."""
        for rows in slices(len(whole.block), self.layout.n_fixed):
            block = whole.block.take(rows)
            x = self.layout.scaling.design(block)
            gradient = self.layout.derivatives(x, self.parameters).gradient
            scores = self.layout.by_row(x, gradient)
            if self.projections:
                of_effects = np.zeros(scores.T.shape)
                for projection, group in zip(self.projections, block.groups, strict=True):
                    add_by_row(of_effects, group, projection[:, None], x.scaling.compiled)
                of_effects *= block.weigh(gradient[-1])
                scores += of_effects.T
            yield block, scores


@dataclass(frozen=True)
class InfluenceProducts(ScoreSums):
    """Sums as `ScoreProducts` does, but with each score first multiplied by the inverse information."""

    inverse_information: Array
    power: int = 0
    inverse_root: Array | None = None  # a T for which T T' is that inverse, where columns nearly cancel
    of_effects: GroupLeverages | None = None  # the leverages under any absorbed effects alone

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the products of the rows' influences, and their total score.

        The "doubt" is their diagonal, with each row's part times the square of (estimated leverage / room).
        """
        for block, scores in self.by_row(x):
            frequency = 1.0 if block.frequency is None else block.frequency
            factor: Array | float = 1 / frequency
            influences = scores @ self.inverse_information
            if self.power:
                leverages, estimated = self._leverages(block)
                room = _room(leverages, sums)
                factor = factor / room**self.power
                sums.add("doubt", factor * (estimated / room) ** 2 @ influences**2)
            sums.add("influences", (influences.T * factor) @ influences)
            sums.add("total score", scores.sum(axis=0))

    def _leverages(self, block: Block) -> tuple[Array, Array | float]:
        """Return the leverage of one repeat of each row, and the part of it that is only an estimate.

        It is the leverage under any absorbed effects alone, plus that of the columns once those are projected
        out. The model has one linear predictor.
        """
        x = self.layout.scaling.design(block)
        eta = self.layout.family.n_parameters  # its channel; an estimated theta comes first
        precision = block.precision
        weight = precision * self.layout.derivatives(x, self.parameters).expected[eta, eta]
        of_slopes = weight * self._variances(x)
        if self.of_effects is None:
            return of_slopes, 0.0
        of_effects = weight * self.of_effects.of(block.groups)
        if self.of_effects.probes:
            exact = weight * replace(self.of_effects, probes=()).of(block.groups)
            highest = (1 + of_slopes + exact) / 2  # noise must not take a leverage near 1
            return np.minimum(of_slopes + of_effects, highest), of_effects - exact
        # The only link between two sets of levels is fitted exactly. It has no influence on the slopes.
        is_bridge = (of_effects > _OF_A_BRIDGE) & (len(block.groups) > 1)
        return np.where(is_bridge, 0.0, of_slopes + of_effects), 0.0

    def _variances(self, x: Design) -> Array:
        """Return each row's x'H⁻¹x, with any absorbed effects projected out of x."""
        of_theta = np.zeros((self.layout.family.n_parameters, len(x.block)))
        columns = np.vstack([of_theta, x.expanded()])
        for projection, group in zip(self.projections, x.block.groups, strict=True):
            add_by_row(columns, group, projection[:, None], x.scaling.compiled)
        if self.inverse_root is not None:
            return np.asarray(((self.inverse_root.T @ columns) ** 2).sum(axis=0))
        return np.asarray((self.inverse_information @ columns * columns).sum(axis=0))


@dataclass(frozen=True)
class ClusterScores(ScoreSums):
    """Sums the scores in each cluster.

    With two clusterings it also holds those of each pair, which are many.
    """

    holds: bool
    groupings: tuple[int | None, ...]  # for each clustering, the absorbed one that it is: no keys to sort

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's scores to their clusters."""
        for block, scores in self.by_row(x):
            assert block.clusters is not None
            for way, (keys, g) in enumerate(zip(block.clusters, self.groupings, strict=True)):
                if g is None:
                    sums.add(("clusters", way), Keyed.of(keys, scores))
                else:
                    table = sums.zeros(("clusters", way), self.layout.groups[g][0], 1, scores.shape[1])
                    add_by_level(table, block.groups[g], scores.T, x.scaling.compiled)
                self._add_ranges(block, way, keys, sums)
            if self.holds:
                pairs = Keyed.of(block.clusters[0] * _MIXER + block.clusters[1], scores)
                sums.add("pairs", Held((pairs,), _joined, len(pairs.compact()[0])))

    def _add_ranges(self, block: Block, way: int, keys: Array, sums: Sums) -> None:
        """Note each level's greatest and least cluster key. A level that is nested in a cluster has one.

        The least is kept as the greatest complement, so that both merge by a maximum.
        """
        for g, group in enumerate(block.groups):
            if g in self.groupings:
                continue
            name = ("range", way, g)
            if name not in sums:
                sums[name] = Largest(np.full((2, self.layout.groups[g][0]), np.iinfo(np.int64).min))
            # A view has NumPy's own dtype again, without which `at` is twenty times slower on stored blocks.
            for ends, values in zip(
                sums[name].value, (keys.view(np.int64), ~keys.view(np.int64)), strict=True
            ):
                np.maximum.at(ends, group.levels, values)


def _joined(parts: Sequence[Keyed]) -> Keyed:
    """Return the parts' sums as one sorted run."""
    return Keyed((sum(parts[1:], parts[0]).compact(),))


def add_between(low: int, high: int, piece: Keyed, sums: Sums) -> None:
    """Add the piece's sums whose keys are from `low` to `high`, both included."""
    keys, rows = piece.compact()
    span = slice(np.searchsorted(keys, low), np.searchsorted(keys, high, "right"))
    sums.add("between", Keyed(((keys[span].copy(), rows[span].copy()),)))
