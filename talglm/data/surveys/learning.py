"""What a learner is, and the parts that several of them use.

Each *learner* is a generator. It yields a function that summarises a batch of its argument, and is sent the
sum of those summaries over all the rows. So each yield costs a read. It returns what it has learnt, as lists
that a model file can store: `scale(x)` may return {"center": [41.5], "scale": [12.0]}.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from talglm._types import Array
from talglm.kernels.sums import Largest, Sums

T = TypeVar("T")
Summarise = Callable[[Any, Array | None], Sums]
"""A function of a batch's values, none of them missing, and their frequencies if the rows are counted.
A tensor's values are a list, with an array for each of its variables."""
Learner = Generator[Summarise, Sums, T]
Values = dict[str, list[Any]]
"""What one call has learnt."""


class UnfitDataError(ValueError):
    """The data does not allow the term. The message says why, and whoever catches it says which term."""


def require_distinct(count: int, needed: int, advice: str) -> None:
    """Refuse an argument that has fewer distinct values than the term needs."""
    if count < needed:
        advice = advice if count > 1 else "Leave it out"
        raise UnfitDataError(f"it needs {needed} distinct values, and the rows have {count}. {advice}")


def extremes(x: Array, frequency: Array | None) -> Sums:
    """Summarise the range of x. The least is negated, so that both ends merge by their maximum."""
    return Sums(extremes=Largest(np.array([-x.min(), x.max()])))


def range_of(sums: Sums) -> tuple[float, float]:
    """Return the least and the greatest value, from the sum of `extremes`."""
    negated, greatest = sums["extremes"].value.tolist()
    return 0.0 - negated, greatest
