"""The curvature of a model with groupings, apart from the blocks on its diagonal.

The grouping with the most effects is the *lead*. The *rest* are the fixed parameters and the other groupings.
With the lead first, what is held here is the matrix [[0, crossing], [crossing', others]].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.groups import Pairs
from talglm.optimize.linalg.laplacians import LevelGraphs


@dataclass(frozen=True)
class Coupling:
    """The off-diagonal part of the curvature. Its methods take k vectors at once, as columns."""

    lead: int  # which grouping it is
    lead_start: int  # the index of its first effect among all parameters
    crossing: Any  # (lead, rest); dense or sparse
    others: Any  # (rest, rest), without the fixed parameters' block and the levels' own
    # The cells between groupings, if too many to be in those two. `crossing` then has only the fixed columns.
    pairs: Pairs | None = None
    graphs: LevelGraphs | None = None  # of the levels, if there are several groupings

    @property
    def n_rest(self) -> int:
        """Return the number of parameters outside the lead."""
        return int(self.others.shape[0])

    def apart(self, vector: Array) -> tuple[Array, Array]:
        """Split an array with a row for each parameter into the lead's rows and the rest's."""
        span = slice(self.lead_start, self.lead_start + self.crossing.shape[0])
        return vector[span], np.delete(vector, span, axis=0)

    def together(self, lead: Array, rest: Array) -> Array:
        """Join the lead's rows and the rest's in the order of the parameters, which undoes `apart`."""
        return np.concatenate([rest[: self.lead_start], lead, rest[self.lead_start :]])

    def to_lead(self, rest: Array) -> Array:
        """Return crossing @ rest, with shape (lead, k), from shape (rest, k)."""
        held = rest[: self.crossing.shape[1]]
        if not self.pairs:
            return np.asarray(self.crossing @ held)
        (image,) = self.pairs.times(self._by_grouping(rest), [self.lead])
        if held.any():  # a solve for the effects alone has none of the fixed parameters
            image += self.crossing @ held
        return image

    def to_rest(self, lead: Array, rest: Array | None = None) -> Array:
        """Return crossing' @ lead + others @ rest, with shape (rest, k). By default `rest` is zero."""
        width = self.crossing.shape[1]
        image = np.zeros((self.n_rest, lead.shape[1])) if rest is None else np.asarray(self.others @ rest)
        image[:width] += self.crossing.T @ lead
        if self.pairs:
            effects = {} if rest is None else self._by_grouping(rest)
            wanted = [g for g in range(len(self.pairs.shapes)) if g != self.lead]
            image[width:] += np.vstack(self.pairs.times({self.lead: lead, **effects}, wanted))
        return image

    def times(self, vector: Array) -> Array:
        """Return the whole matrix times one vector of shape (parameters,)."""
        lead, rest = self.apart(vector[:, None])
        return self.together(self.to_lead(rest), self.to_rest(lead, rest))[:, 0]

    def along(self, step: Array) -> float:
        """Return step' (the whole matrix) step. By symmetry, that takes only half of the product."""
        lead, rest = self.apart(step[:, None])
        return float(np.vdot(rest, self.to_rest(2 * lead, rest)))

    def _by_grouping(self, rest: Array) -> dict[int, Array]:
        """Return the rows of `rest` that belong to each grouping, as `pairs` takes them."""
        assert self.pairs
        sizes = {g: levels * q for g, (levels, q) in enumerate(self.pairs.shapes) if g != self.lead}
        starts = np.cumsum([self.crossing.shape[1], *sizes.values()])[:-1]
        _, *effects = np.split(rest, starts)
        return dict(zip(sizes, effects, strict=True))
