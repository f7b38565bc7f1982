"""Sums over the rows inside one fold of a cross-validation, or over those outside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block
from talglm.kernels.request import Reply, Request, Requests
from talglm.kernels.stepping import answered_by
from talglm.kernels.sums import Reducer, Sums, any_holds

T = TypeVar("T")


@dataclass(frozen=True)
class FoldRows:
    """The rows outside a fold, or inside it, with their levels numbered as its training set has them."""

    fold: int | None  # None has no rows inside it
    is_inside: bool = False
    # For each grouping, each level's new number. Rows are left out where that is negative.
    numbers: tuple[Array, ...] = ()

    def of(self, block: Block) -> Block | None:
        """Return a block's part of the rows, or None if it has none. A block is all of one fold."""
        if (block.fold == self.fold) != self.is_inside:
            return None
        if not self.numbers:
            return block
        groups = zip(block.groups, self.numbers, strict=True)
        renumbered = tuple(group._replace(levels=numbers.take(group.levels)) for group, numbers in groups)
        is_kept = np.all([group.levels >= 0 for group in renumbered], axis=0)
        block = replace(block, groups=renumbered)
        if is_kept.all():
            return block
        return block.take(np.flatnonzero(is_kept)) if is_kept.any() else None

    def serving(self, work: Requests[T]) -> Requests[T]:
        """Run the work with all its passes over only these rows."""

        def answer(request: Request) -> Requests[Reply]:
            if request.sample is None:
                request = replace(request, reducers=[_OnRows(self, request.reducers)])
            return (yield request)

        return answered_by(work, answer)


@dataclass(frozen=True)
class _OnRows:
    """Runs reducers on some rows."""

    rows: FoldRows
    reducers: Sequence[Reducer]

    @property
    def holds(self) -> bool:
        """Whether any of the reducers leaves sums with its task."""
        return any_holds(self.reducers)

    def __call__(self, block: Block, sums: Sums) -> None:
        part = self.rows.of(block)
        if part is not None:
            for reducer in self.reducers:
                reducer(part, sums)


def add_weight(block: Block, sums: Sums) -> None:
    """Add the rows' weights."""
    sums.add("total weight", float(block.weights.sum()))
