"""Estimates and intervals of linear combinations of the coefficients, such as the rows of a term."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import estimates_table

_MOST_CELLS = 1 << 22  # of the product of some contrasts with the covariance, which is dense


def contrast_table(record: Record, contrasts: Any, level: float) -> pd.DataFrame:
    """Return `estimate`, `se`, `p`, `lower` and `upper` for each row of `contrasts`, by the coefficients.

    A row of zeros, as a base has, is exactly zero. A row that rests only on aliased coefficients is NaN, as
    those are, and one that rests on a separated coefficient has an infinite interval.
    """
    contrasts = scipy.sparse.csr_array(contrasts)
    is_aliased = np.isnan(record.coefficients)
    weights = abs(contrasts)
    is_base = weights.sum(axis=1) == 0
    has_only_aliased = (weights @ is_aliased > 0) & (weights @ ~is_aliased == 0)
    has_separated = weights @ record.separated > 0

    estimates = contrasts @ np.nan_to_num(record.coefficients)
    estimates[has_only_aliased] = np.nan
    step = _MOST_CELLS // max(len(is_aliased), 1)
    tables = []
    for start in range(0, max(len(estimates), 1), step):
        gradients = contrasts[start : start + step] @ record.coordinates.to_user
        tables.append(estimates_table(record, estimates[start : start + step], gradients, level))
    table = pd.concat(tables, ignore_index=True)
    table.loc[is_base, ["se", "lower", "upper"]] = 0.0
    table.loc[has_separated, ["se", "lower", "upper"]] = np.inf, -np.inf, np.inf
    return table
