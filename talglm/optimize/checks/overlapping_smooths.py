"""Decides which term keeps a straight line, or a constant, that a smooth shares with another term.

No penalty holds those columns of a smooth, so in `x + s(x)` or `z + s(x, by=z)` one column is aliased. The
fit is the same whichever goes, but the tests are not. So the order of the formula must not choose:

1. A parametric column is kept before a smooth's.
2. A plain smooth's is kept before that of a smooth with `by`, as a main effect is before an interaction.
3. Among a factor's curves the base level's goes first, so that the others' lines are differences from it.
4. Otherwise the smooth whose name sorts first keeps it.
"""

import numpy as np

from talglm._types import Array
from talglm.optimize.checks.named_bases import pivoted
from talglm.optimize.objective.coordinates import Coordinates

_INVOLVED = 1e-5  # of the largest move that a null vector's entries make; a smaller one may be rounding


def with_smooths_aliased(
    coordinates: Coordinates, aliased: Array, vectors: Array, magnitudes: Array
) -> tuple[Array, Array]:
    """Return the aliased parameters and their null vectors, with smooths' columns in the place of others.

    `vectors` has a column for each aliased parameter, which is 1 there and 0 at the other aliased ones. The
    result has the same form, and spans the same null space. `magnitudes` are the columns' typical sizes.
    """
    if not aliased.any():
        return aliased, vectors
    owners = np.flatnonzero(aliased)  # the parameter of each vector
    is_open = np.ones(len(owners), bool)  # the vectors that no smooth has taken yet
    for parameter in _first_to_go(coordinates):
        largest_moves = np.abs(vectors * magnitudes[:, None]).max(axis=0)
        is_involved = np.abs(vectors[parameter]) * magnitudes[parameter] > _INVOLVED * largest_moves
        can_take = owners == parameter if parameter in owners else is_open & is_involved
        if can_take.any():
            taken = int(can_take.argmax())
            vectors = pivoted(vectors, parameter, taken)
            owners[taken] = parameter
            is_open[taken] = False
    return np.isin(np.arange(len(aliased)), owners), vectors[:, np.argsort(owners)]


def _first_to_go(coordinates: Coordinates) -> list[int]:
    """Return the smooths' unpenalised parameters, in the order in which they give way."""
    layout = coordinates.layout
    precedence = {}  # by column; the least is kept the longest
    for run in coordinates.encoding.runs:
        for variable in run.term:
            if not variable.is_smooth:
                continue
            bases = [coding.positions[coding.base] for coding in run.codings]
            for k in range(run.width):
                precedence[run.start + k] = (variable.by is not None, variable.name, k in bases, k)

    def of_parameter(parameter: int) -> tuple[bool, str, bool, int]:
        return precedence[(parameter - layout.family.n_parameters) % layout.scaling.width]

    unpenalised: list[int] = []
    for smooth in coordinates.smooths:
        unpenalised += smooth.columns[~smooth.is_penalised].tolist()
    return sorted(unpenalised, key=of_parameter)[::-1]
