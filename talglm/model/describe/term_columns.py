"""Finds the coefficients that a test of a whole term asks about.

They are the ones that R would have for the term. A boolean may be coded otherwise here, as
formula/coding/recoding.py explains, and the coefficients are then changed to R's coding first.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.recoding import change_of_coding
from talglm.inference.record import Record
from talglm.kernels.design import ColumnScaling

_ROUNDING = 1e-10  # the entries of a change of coding are of the order of 1


def in_r_coding(record: Record) -> Record:
    """Return the same fit with R's columns."""
    return in_coding(record, record.encoding.with_r_booleans())


def in_coding(record: Record, encoding: Encoding) -> Record:
    """Return the same fit with the columns of another encoding of its terms.

    If they differ from the model's own, the result has no covariance and no aliased coefficient.
    """
    if encoding.names == record.encoding.names:
        return record
    change = _recoding_matrix(record, encoding)
    return replace(
        record,
        encoding=encoding,
        scaling=_recoded_scaling(record, encoding),
        coefficients=change @ np.nan_to_num(record.coefficients),
        covariance=np.full_like(record.covariance, np.nan),
        separated=abs(change) @ record.separated > _ROUNDING,
        null_directions=(),
    )


def contrasts_of(record: Record, name: str) -> Array | None:
    """Return the contrasts that are zero if a term or a coefficient is, or None if the model lacks it.

    The result is contrasts by coefficients. An aliased coefficient is held at zero, and has no part in it.
    """
    names = record.coordinates.names
    recoded = record if name in names else in_r_coding(record)
    columns = recoded.columns_of(name)
    if columns is None:
        return None
    if recoded is record:
        contrasts = np.equal.outer(columns, np.arange(len(names))).astype(float)
    else:
        contrasts = _recoding_matrix(record, recoded.encoding)[columns].toarray()
    contrasts[(np.abs(contrasts) < _ROUNDING) | np.isnan(record.coefficients)] = 0.0
    return np.asarray(contrasts[contrasts.any(axis=1)])


def _recoding_matrix(record: Record, encoding: Encoding) -> Any:
    """Return the sparse matrix from all the record's coefficients to those of the other encoding."""
    family = record.family
    of_one_predictor = change_of_coding(record.encoding, encoding)
    blocks = [scipy.sparse.eye_array(family.n_parameters), *[of_one_predictor] * family.n_predictors]
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))


def _recoded_scaling(record: Record, encoding: Encoding) -> ColumnScaling:
    """Return the scaling of the other encoding, with its dense columns centred and scaled as in the fit."""
    fitted = record.scaling
    dense_at = np.array([run.start for run in encoding.runs if not run.codings], np.intp)
    place_of = {record.encoding.names[column]: place for place, column in enumerate(fitted.dense_at)}
    # A column that the fit did not have takes the appended entries, and so is left as it is.
    places = [place_of.get(encoding.names[column], -1) for column in dense_at]
    centre = np.append(fitted.centre, 0.0)[places]
    scale = np.append(fitted.scale, 1.0)[places]
    return replace(fitted, dense_at=dense_at, centre=centre, scale=scale)
