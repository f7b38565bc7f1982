"""The Wald test that some contrasts of the coefficients are all zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import SpecError, listing, suggestion
from talglm.inference.covariance import is_robust
from talglm.inference.hypothesis import Result, f_test, is_indefinite, whitened
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import has_covariance, is_two_way
from talglm.model.describe.t_tests import degrees_of_freedom
from talglm.model.describe.term_columns import contrasts_of


def wald_test(record: Record, terms: Any) -> Result:
    """Return the test that Cβ = 0, for the contrasts C that `terms` stands for in `Model.wald_test`.

    The statistic is (Cβ)ᵀ(CVCᵀ)⁻¹(Cβ). It is summed as the squares of combinations of the contrasts that
    are independent and have unit variance, so a contrast that repeats others does not count.
    """
    contrasts = _contrast_matrix(record, terms)
    names = np.array(record.coordinates.names)
    is_involved = np.asarray(contrasts.any(axis=0))
    _require_standard_errors(record, is_involved)

    of_parameters = contrasts @ record.coordinates.to_user
    if is_two_way(record) and is_indefinite(of_parameters, record.covariance):
        raise SpecError(
            f"Two-way clustering gives a negative variance for {listing(names[is_involved])}, or for some "
            "combination of the tested contrasts, as it may with few clusters. There is then no Wald test. "
            "Cluster one way."
        )
    independent = whitened(of_parameters, record.covariance)
    _require_rank(record, contrasts, len(independent))

    z = independent @ record.parameters[: len(names)]
    result = Result.of((z**2).sum(), len(independent))
    if record.sensitivities:  # the variances of random effects were estimated
        return f_test(result, degrees_of_freedom(record, independent))
    return result


def _require_standard_errors(record: Record, is_involved: Array) -> None:
    """Raise a SpecError unless every coefficient that is involved has a finite estimate and error."""
    if not has_covariance(record):
        raise SpecError("This model has no standard errors, so it has no Wald test.")
    names = np.array(record.coordinates.names)
    separated = names[is_involved & record.separated]
    if len(separated):
        raise SpecError(f"{listing(separated)}: no finite estimate, so no Wald test. Use lr_test.")
    on_bounds = names[is_involved & np.isin(names, [*record.constrained.held, *record.constrained.tied])]
    if len(on_bounds):
        raise SpecError(
            f"{listing(on_bounds)}: on a bound or merged, where estimates are not normal, so no Wald test."
        )
    aliased = names[is_involved & np.isnan(record.coefficients)]
    if len(aliased):
        raise SpecError(f"{listing(aliased)}: aliased, and so cannot be tested.")


def _require_rank(record: Record, contrasts: Array, rank: int) -> None:
    """Raise a SpecError if the contrasts make more restrictions than `rank`, that of their covariance."""
    sizes = np.abs(contrasts).max(axis=0)
    restrictions = np.linalg.matrix_rank(contrasts[:, sizes > 0] / sizes[sizes > 0])
    if restrictions > rank and not is_robust(record.method.covariance):
        raise SpecError(
            f"This tests {restrictions} restrictions, but their estimates are so nearly collinear that "
            f"rounding leaves only {rank}. Centre the variables in powers and interactions, or use lr_test."
        )
    clusters = record.method.n_clusters
    covariance = "the robust covariance"
    if clusters:
        # The clusters' scores add up to zero, so a sandwich over G of them has rank G − 1 at most.
        rank = min(rank, clusters - 1)
        covariance = f"the covariance from {clusters:,} clusters"
    if restrictions > rank:
        raise SpecError(
            f"This tests {restrictions} restrictions, but {covariance} supports only {rank}. "
            "Test fewer at once, or fit with cov='classical' and no cluster_by."
        )


def _contrast_matrix(record: Record, terms: Any) -> Array:
    """Return the contrasts by coefficients that the user gave as names, as weights by name or as a matrix."""
    names = record.coordinates.names
    if isinstance(terms, str):
        terms = [terms]
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        return _contrasts_of_names(record, terms)

    if isinstance(terms, dict | pd.Series):
        terms = pd.DataFrame([terms])
    if isinstance(terms, pd.DataFrame):
        unknown = terms.columns[~terms.columns.isin(names)].tolist()
        if unknown:
            raise SpecError(f"The model has no coefficient {unknown[0]!r}. {suggestion(unknown[0], names)}")
        terms = terms.reindex(columns=names, fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(terms, float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise SpecError(
            f"Give names of terms, or a matrix of contrasts with {len(names)} columns, one for each "
            "coefficient."
        )
    return matrix


def _contrasts_of_names(record: Record, terms: Sequence[str]) -> Array:
    """Return the contrasts that are zero if all these terms or coefficients are."""
    names = record.coordinates.names
    rows = [np.zeros((0, len(names)))]
    for term in terms:
        contrasts = contrasts_of(record, term)
        if contrasts is None:
            known = dict.fromkeys([*record.encoding.columns_by_term(), *names])
            raise SpecError(f"The model has no term or coefficient {term!r}. {suggestion(term, known)}")
        rows.append(contrasts)
    return np.vstack(rows)
