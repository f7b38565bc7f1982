"""The curvature of a model with groupings, apart from the blocks on its diagonal.

The grouping with the most effects is the *lead*. The *rest* are the fixed parameters and the other groupings.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.groups import Pairs


@dataclass(frozen=True)
class Coupling:
    lead: int
    lead_start: int  # among all parameters
    crossing: Any  # the lead's effects by the rest; dense or sparse
    others: Any  # the rest by the rest, without the fixed parameters' matrix and the levels' own
    pairs: Pairs | None = None  # if too many to be in those two; `crossing` then has only the fixed columns

    @property
    def n_rest(self) -> int:
        return int(self.others.shape[0])

    def apart(self, vector: Array) -> tuple[Array, Array]:
        """The lead's part and the rest's."""
        span = slice(self.lead_start, self.lead_start + self.crossing.shape[0])
        return vector[span], np.delete(vector, span, axis=0)

    def together(self, lead: Array, rest: Array) -> Array:
        return np.concatenate([rest[: self.lead_start], lead, rest[self.lead_start :]])

    def _by_grouping(self, rest: Array) -> dict[int, Array]:
        assert self.pairs
        sizes = {g: levels * each for g, (levels, each) in enumerate(self.pairs.shapes) if g != self.lead}
        _, *parts = np.split(rest, np.cumsum([self.crossing.shape[1], *sizes.values()])[:-1])
        return dict(zip(sizes, parts, strict=True))

    def to_lead(self, rest: Array) -> Array:
        """The lead's part of the product with columns that are zero in the lead."""
        image = np.asarray(self.crossing @ rest[: self.crossing.shape[1]])
        if self.pairs:
            image += self.pairs.times(self._by_grouping(rest), [self.lead])[0]
        return image

    def to_rest(self, lead: Array, rest: Array | None = None) -> Array:
        """The rest's part of the product with some columns."""
        rest = np.zeros((self.n_rest, lead.shape[1])) if rest is None else rest
        image, width = np.asarray(self.others @ rest), self.crossing.shape[1]
        image[:width] += self.crossing.T @ lead
        if self.pairs:
            parts = self._by_grouping(rest)
            image[width:] += np.vstack(self.pairs.times({self.lead: lead, **parts}, [*parts]))
        return image

    def times(self, vector: Array) -> Array:
        lead, rest = self.apart(vector[:, None])
        return self.together(self.to_lead(rest), self.to_rest(lead, rest))[:, 0]
