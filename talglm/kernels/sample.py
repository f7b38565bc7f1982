"""A uniform sample of the rows, which a fit holds and starts from. It affects speed, never answers."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block
from talglm.kernels.design import ColumnScaling, gram_of
from talglm.kernels.request import Request, Requests
from talglm.kernels.sums import Sums

ENOUGH_CHUNKS = 16  # that many, evenly spaced, represent even sorted data


@dataclass
class Sample:
    """The pilot sample's rows, with the centres and scales that were chosen from them."""

    blocks: list[Block]
    share: float  # of the rows used, about
    chunks: list[int]  # that it was drawn from
    scaling: ColumnScaling
    _moments: tuple[Array, Array] | None = None

    @property
    def n_rows(self) -> int:
        """How many rows it holds."""
        return sum(map(len, self.blocks))

    @property
    def rarest_level_rows(self) -> int:
        """The fewest rows that fill any one dummy or sparse column; or all the rows, if there is none."""
        width = self.scaling.width
        filled = [block.codes.ravel() for block in self.blocks]
        filled += [block.sparse.indices for block in self.blocks if block.sparse is not None]
        counts = sum(np.bincount(columns, minlength=width + 1) for columns in filled)
        return int(np.delete(counts, [*self.scaling.dense_at, width]).min(initial=self.n_rows))

    def column(self, name: str) -> Array:
        """Return one of the blocks' vectors, such as "y" or "weights", for all the rows."""
        return np.concatenate([getattr(block, name) for block in self.blocks])

    def moments(self) -> Requests[tuple[Array, Array]]:
        """Return the weighted means of x, of shape (columns,), and of x x'. They are summed only once."""

        def add(block: Block, sums: Sums) -> None:
            x = self.scaling.design(block)
            side = self.scaling.width + 1
            half = sums.zeros("half", side, side)
            sums.add("first", x.add_gram(block.weights, half, block.weights, in_float32=self.share < 1))

        if self._moments is None:
            sums, _ = yield Request([add], "moments", sample=self.blocks)
            weight = self.column("weights").sum()
            self._moments = sums["first"] / weight, gram_of(sums["half"]) / weight
        return self._moments
