"""The penalties of a model's smooths: which columns each one has, and how rough each of those is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.notation.variables import Variable


class Smooth(NamedTuple):
    """The columns of one curve or surface. Each of its variables is a *margin*, with a λ of its own.

    The penalty is the sum over margins and columns of λ × roughness × coefficient² / 2.
    """

    name: str
    margins: tuple[str, ...]  # their names
    columns: Array
    roughness: Array  # (margins, columns)
    sp: Array  # (margins,): each λ that the formula gives, and NaN for those that REML is to choose

    @property
    def is_chosen(self) -> Array:
        """A mask of the margins whose λ is to be chosen."""
        return np.asarray(np.isnan(self.sp))

    @property
    def is_penalised(self) -> Array:
        """A mask of the columns that some penalty holds."""
        return np.asarray(self.roughness[self.sp != 0].any(axis=0))


def smooths_of(variable: Variable, runs: Sequence[ColumnRun]) -> Iterator[Smooth]:
    """Yield the smooth of a term that has these runs; or if it is `by` a factor, one for each level.

    Each column of the basis is a run, within which the levels are adjacent.
    """
    expression = variable.expression
    assert expression.call
    margins = tuple(map(str, expression.arguments))
    starts = np.array([run.start for run in runs])
    learnt = np.atleast_2d(expression.learnt[expression.text]["roughness"])
    roughness = np.pad(learnt, ((0, 0), (len(runs) - learnt.shape[1], 0)))  # a constant is not rough
    sp = np.array(expression.call.smoothness)
    endings = [f":{name}" for coding in runs[0].codings for name in coding.names()] or [""]
    for level, ending in enumerate(endings):
        yield Smooth(variable.name + ending, margins, starts + level, roughness, sp)
