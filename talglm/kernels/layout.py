"""From one flat vector of parameters to each row's linear predictors, and back.

A row's loss depends on a few numbers, its *channels*: the family's own (ancillary) parameters, and then its
linear predictors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.families.base import Family, RowDerivatives
from talglm.kernels.by_level import add_by_row
from talglm.kernels.design import ColumnScaling, Design

_OTHER_SUMS = 2  # vectors over the effects beside their curvature, such as the gradient


class Parts(NamedTuple):
    """Views of the three parts of a vector of parameters, in their order."""

    ancillary: Array  # the family's
    slopes: Array  # linear predictors by columns
    effects: tuple[Array, ...]  # for each grouping, levels by effects


@dataclass(frozen=True)
class ParameterLayout:
    """Says where each parameter is in the flat vector. It is all that a worker needs of a model's shape.

    First come the family's own parameters, then a slope for each column in each linear predictor, and then
    the effects of each grouping. The first two parts are the *fixed* parameters.
    """

    family: Family
    scaling: ColumnScaling
    groups: tuple[tuple[int, int], ...] = ()  # for each grouping, its levels and its effects for a level
    absorbed: tuple[int, ...] = ()  # the groupings whose effects have no penalty. They come first
    sloped: tuple[int, ...] = ()  # the groupings with any effect but an intercept

    @property
    def is_absorbed(self) -> bool:
        """Whether any grouping is absorbed."""
        return bool(self.absorbed)

    @property
    def random_groupings(self) -> range:
        """The numbers of the groupings that are not absorbed."""
        return range(len(self.absorbed), len(self.groups))

    @property
    def n_fixed(self) -> int:
        """The number of the family's own parameters and the slopes."""
        return self.family.n_parameters + self.family.n_predictors * self.scaling.width

    @property
    def size(self) -> int:
        """The number of all parameters."""
        return self.n_fixed + sum(levels * effects for levels, effects in self.groups)

    @property
    def sums_cells(self) -> int:
        """About how many numbers the sums for the groupings take."""
        partners = self.family.n_parameters + len(self.scaling.dense_at) + _OTHER_SUMS
        return sum(levels * effects * (effects + partners) for levels, effects in self.groups)

    def span(self, channel: int) -> slice:
        """Return where a channel's parameters are: one for an ancillary channel, or a predictor's slopes."""
        n_ancillary = self.family.n_parameters
        if channel < n_ancillary:
            return slice(channel, channel + 1)
        start = n_ancillary + (channel - n_ancillary) * self.scaling.width
        return slice(start, start + self.scaling.width)

    @property
    def unpenalised(self) -> "ParameterLayout":
        """The layout without random effects, whose penalty keeps them finite and determined."""
        return replace(self, groups=self.groups[: len(self.absorbed)])

    def random_effects(self, vector: Array) -> tuple[Array, ...]:
        """Return views of each random grouping's part of the vector, as levels by effects."""
        return self.split(vector).effects[len(self.absorbed) :]

    def effects_span(self, grouping: int) -> slice:
        """Return where a grouping's effects are, level by level."""
        sizes = [levels * effects for levels, effects in self.groups]
        start = self.n_fixed + sum(sizes[:grouping])
        return slice(start, start + sizes[grouping])

    def split(self, vector: Array) -> Parts:
        """Return views of the vector's parts."""
        ancillary = self.family.n_parameters
        effects, start = [], self.n_fixed
        for n_levels, n_effects in self.groups:
            end = start + n_levels * n_effects
            effects.append(vector[start:end].reshape(n_levels, n_effects))
            start = end
        slopes = vector[ancillary : self.n_fixed].reshape(self.family.n_predictors, self.scaling.width)
        return Parts(vector[:ancillary], slopes, tuple(effects))

    def change(self, x: Design, vector: Array) -> Array:
        """Return X b + Z u, of shape (predictors, rows): the linear predictors without the offset."""
        parts = self.split(vector)
        eta = x.times(parts.slopes)
        for effects, group in zip(parts.effects, x.block.groups, strict=False):
            add_by_row(eta, group, effects[:, :, None], x.scaling.compiled)
        return eta

    def eta(self, x: Design, vector: Array) -> Array:
        """Return the linear predictors, of shape (predictors, rows)."""
        eta = self.change(x, vector)
        if x.block.offset is not None:
            eta += x.block.offset
        return eta

    def derivatives(self, x: Design, vector: Array) -> RowDerivatives:
        """Return each row's loss and derivatives at these parameters."""
        return x.derivatives(self.family, self.eta(x, vector), self.split(vector).ancillary)

    def pull_back(self, x: Design, by_channel: Sequence[Array], known: Mapping[int, Array]) -> Array:
        """Return the weighted sum of the rows' derivatives in the fixed parameters, by the chain rule.

        `by_channel` has each row's derivative in each channel. `known` has any channels that are summed
        already.
        """
        parts = []
        for channel, derivatives in enumerate(by_channel):
            if channel in known:
                parts.append(known[channel])
            elif channel < self.family.n_parameters:
                parts.append(x.block.weigh(derivatives).sum(keepdims=True))
            else:
                parts.append(x.transposed_times(x.block.weigh(derivatives)))
        return np.concatenate(parts)

    def by_row(self, x: Design, by_channel: Sequence[Array]) -> Array:
        """Return what `pull_back` sums, of shape (rows, fixed parameters). It is for small blocks only."""
        n_ancillary = self.family.n_parameters
        columns = x.expanded()
        of_ancillary = [derivatives[None] for derivatives in by_channel[:n_ancillary]]
        of_slopes = [derivatives * columns for derivatives in by_channel[n_ancillary:]]
        return np.asarray(x.block.weigh(np.vstack([*of_ancillary, *of_slopes])).T)
