"""What a test of nested models needs of them: plain maximum likelihood, and the same rows."""

import numpy as np

from talglm.errors import SpecError
from talglm.inference.record import Record
from talglm.inference.statistics import row_sums
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.supported import Feature, require_possible

# How far a deviance that is summed again at the estimate may be from the model's, relatively.
_ACCURACY = 1e-5
_ACCURACY_WITH_THETA = 1e-3


def require_testable(test: Feature, record: Record) -> None:
    """Raise a SpecError unless the model is the plain maximum of its likelihood, as the test assumes."""
    require_possible(test, record)
    if record.method.trouble:
        raise SpecError(f"The model has not converged, so {test} would mislead. Fit it with more max_passes.")


def maximum_loglik(record: Record) -> float:
    """Return the maximum of the log-likelihood. REML's does not compare between other fixed effects."""
    is_reml = record.effect_covariances and record.family.is_quadratic
    loglik = record.statistics.ml_loglik if is_reml else record.statistics.loglik
    if np.isnan(loglik):
        raise SpecError(
            "This mixed model has no maximum likelihood to compare. It needs a loglik; and if it is "
            "Gaussian, variances that this release has estimated. Use wald_test."
        )
    return loglik


def require_same_rows(record: Record, n_obs: float, sums: tuple[float, ...]) -> None:
    """Raise a SpecError unless the model's rows have this count, and these `row_sums`, as another's do."""
    statistics = record.statistics
    if not np.isclose(statistics.n_obs, n_obs, rtol=1e-12, atol=0):
        message = (
            f"The models are not fitted to the same rows: one has {statistics.n_obs:,.0f}, and the other "
            f"{n_obs:,.0f}. Use the same data. If a column of the larger has missing values, leave those "
            "rows out of both with filter='!is.na(x)'."
        )
        if record.encoding.absorption:
            message += " Other absorbed groups also drop other rows."
        raise SpecError(message)
    if not np.allclose(statistics.row_sums, sums, rtol=1e-10, atol=1e-12 * n_obs):
        raise SpecError(
            "The models are not fitted to the same rows: their responses, weights or offsets differ."
        )


def require_own_rows(record: Record, at_estimate: Evaluation) -> None:
    """Raise a SpecError unless a pass at the model's estimate found the rows and the deviance of its fit."""
    _require_totals(record, at_estimate.summary, 2 * at_estimate.loss)


def are_own_rows(record: Record, summary: DataSummary, deviance: float) -> bool:
    """Return whether rows with this summary, and with this deviance at the estimate, are those of the fit."""
    try:
        _require_totals(record, summary, deviance)
    except SpecError:
        return False
    return True


def _require_totals(record: Record, summary: DataSummary, deviance: float) -> None:
    """Raise a SpecError that says how the rows' totals differ from those of the fit, if they do."""
    require_same_rows(record, summary.rows, row_sums(summary))
    accuracy = _ACCURACY_WITH_THETA if record.method.is_theta_estimated else _ACCURACY
    if not np.isclose(deviance, record.statistics.deviance, rtol=accuracy, atol=1e-8):
        raise SpecError("The model has another deviance on this data: these are not the same rows.")
