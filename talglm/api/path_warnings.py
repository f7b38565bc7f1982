"""What a user is told about a path: its rows, its folds, its scores and its convergence."""

from collections.abc import Iterator

import numpy as np

from talglm.data.encode.keys import Folds
from talglm.data.in_memory.arrays import ArraySource
from talglm.engine.session import Session
from talglm.errors import (
    CompleteSeparationError,
    ConvergenceWarning,
    DataWarning,
    SeparationWarning,
    listing,
)
from talglm.inference.cross_validation import PathScores, doubts_about_scores
from talglm.inference.record import Record
from talglm.model.describe import fit_notes
from talglm.model.describe.suspicious_fits import doubts_about_counts
from talglm.optimize.batch.penalty_path.fits import PathFit
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary

_UNEVEN = 3  # the largest fold's weight over the smallest's
_FEW_ROWS_PER_COLUMN = 5  # a table of totals has fewer
_MANY_OBSERVATIONS = 10  # and it has at least this many in a row, on average


def warn_of_separation(session: Session, unpenalised: Record | Exception) -> None:
    """Warn if the exact fit at alpha 0 has no finite estimate. The other strengths still have theirs."""
    if isinstance(unpenalised, CompleteSeparationError):
        session.warn(f"At alpha 0: {unpenalised}", SeparationWarning)
    elif isinstance(unpenalised, Exception):
        raise unpenalised
    elif unpenalised.separated.any():
        session.warn(f"At alpha 0: {fit_notes.separated_coefficients(unpenalised)}", SeparationWarning)


def warn_of_path(
    session: Session,
    coordinates: Coordinates,
    folds: Folds | None,
    path: PathFit,
    scores: PathScores | None,
) -> None:
    """Warn of the rows, as `fit` does, and of the folds, the scores and any fit that has not converged."""
    rows = path.rows
    doubts = [fit_notes.dropped_rows(rows.n_dropped, rows.missing)] if rows.n_dropped else []
    if folds and scores:
        doubts += _doubts_about_folds(session, coordinates, folds, path)
        doubts += doubts_about_scores(path, scores)
    else:  # no model has been chosen, which would say this
        degrees = np.count_nonzero(path.parameters[-1])
        doubts += doubts_about_counts(coordinates.encoding.spec, rows.rows, rows.rows - degrees)
    for doubt in doubts:
        session.warn(doubt, DataWarning)
    if not path.has_converged.all():
        alphas = listing(f"{alpha:.3g}" for alpha in path.alphas[~path.has_converged])
        session.warn(
            f"The path has not converged at alpha {alphas}. Raise max_passes, or leave those out.",
            ConvergenceWarning,
        )


def _doubts_about_folds(
    session: Session, coordinates: Coordinates, folds: Folds, path: PathFit
) -> Iterator[str]:
    """Yield a warning if folds that were drawn at random are unlike each other."""
    weights = path.weights.values()
    if folds.together and (len(weights) < folds.count or max(weights) > _UNEVEN * min(weights)):
        yield (
            f"fold_by={folds.expression} leaves the folds very uneven, or some empty, as few groups do. "
            "To hold out one group at a time, name that column in folds=."
        )
    if folds.is_by_row and _is_table_of_totals(session, coordinates, path.rows):
        yield (
            f"Each of the {path.rows.rows:,.0f} rows stands for many observations, but is held out whole, "
            "so the chosen alpha is probably too large. Give each observation a row; or give each outcome "
            "a row, with its count as the freq_weights of fit_path."
        )


def _is_table_of_totals(session: Session, coordinates: Coordinates, rows: DataSummary) -> bool:
    """Return whether the rows are a few cells, each with many trials or events."""
    family = coordinates.layout.family
    # Beside a dispersion, weights have no scale; but scikit-learn's stand for repeats in any family.
    if family.has_dispersion and not isinstance(session.source, ArraySource):
        return False
    has_exposure = "exposure" in coordinates.encoding.spec.roles
    observations = rows.response_sum if has_exposure else rows.weight
    has_few_rows = rows.rows < _FEW_ROWS_PER_COLUMN * coordinates.layout.scaling.width
    return has_few_rows and observations >= _MANY_OBSERVATIONS * rows.rows
