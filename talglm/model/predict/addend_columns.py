"""An addend of a plan as a linear function of the coefficients, which its standard errors need.

A *setting* says what one variable is at each of some points: a factor's level number, a curve's columns by
the points, or a number. A boolean is 0 or 1, which is both its level number and its value.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.formula.coding.bases import row_products
from talglm.formula.notation.variables import Variable
from talglm.model.predict.plan import Addend


def columns_at(addend: Addend, settings: Mapping[Variable, Array], count: int) -> tuple[Array, Array]:
    """Return the coefficients that the addend uses at `count` points, and what multiplies each there.

    Both have the shape (entries, points). An entry without a coefficient has the multiplier zero.
    """
    levels = [settings[factor.variable] for factor in addend.factors]
    n_coded = len(levels) - len(addend.contrasts)
    cells = addend.columns[tuple(levels[:n_coded])]
    columns = cells.reshape(count, -1).T if n_coded else np.repeat(cells.reshape(-1, 1), count, axis=1)

    by_axis = [matrix[:, at] for matrix, at in zip(addend.contrasts, levels[n_coded:], strict=True)]
    by_axis += [settings[curve.variable] for curve in addend.curves]
    numbers = np.prod([np.ones(count), *(settings[variable] for variable in addend.numbers)], axis=0)
    multipliers = row_products([numbers[None], *reversed(by_axis)])  # so the last axis varies fastest
    return np.maximum(columns, 0), np.where(columns < 0, 0.0, multipliers)


def design_at(addends: Sequence[Addend], settings: Mapping[Variable, Array], count: int, width: int) -> Any:
    """Return the sparse matrix, of points by `width` columns, whose product with the slopes is their sum."""
    design = scipy.sparse.csr_array((count, width))
    for addend in addends:
        columns, multipliers = columns_at(addend, settings, count)
        entries, points = np.nonzero(multipliers)
        values = multipliers[entries, points]
        design += scipy.sparse.csr_array((values, (points, columns[entries, points])), (count, width))
    return design
