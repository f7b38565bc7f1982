"""Confidence intervals for the predicted mean: made on the link's scale, and then carried to the mean's."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError
from talglm.families.base import Family
from talglm.inference.record import Record
from talglm.kernels.design import Design
from talglm.model.describe.coefficient_tables import NEGATIVE_VARIANCE, has_covariance, is_two_way
from talglm.model.describe.t_tests import least_degrees, quantile
from talglm.model.predict.task_warnings import warn_from_task
from talglm.supported import Feature, require_possible

LINKS_WITH_AN_EDGE = ("sqrt", "inverse", "inverse-squared")  # their mean is not monotone across eta = 0
_WEIGHT_AT_THE_LIMIT = 1e-10  # a separated row's working weight is less; such a row has no interval


@dataclass(frozen=True)
class PredictionIntervals:
    """What a task needs to put an interval around each linear predictor: η ± q √(xᵀVx)."""

    family: Family
    scaled_covariance: Array  # q² V, for the quantile q and the covariance V of the parameters
    is_separated: bool
    is_two_way: bool

    @classmethod
    def of(cls, record: Record, level: float) -> "PredictionIntervals":
        """Prepare the model's intervals at this confidence level, or raise a SpecError if it has none."""
        require_possible(Feature.INTERVALS, record)
        if not has_covariance(record):
            raise SpecError("The model has no standard errors, so its predictions have no intervals.")
        q = quantile(record, level, least_degrees(record), "interval")
        return cls(record.family, q**2 * record.covariance, bool(record.separated.any()), is_two_way(record))

    def around(self, x: Design, eta: Array) -> Array:
        """Return the linear predictor `eta` (1 by rows) with its lower and upper ends (3 by rows).

        The ends are NaN for a row that has no interval.
        """
        squared_margins = x.quadratic(self.scaled_covariance)
        margins = np.sqrt(np.maximum(squared_margins, 0.0))
        if self.is_two_way and (squared_margins < 0).any():
            warn_from_task(NEGATIVE_VARIANCE)
            margins[squared_margins < 0] = np.nan
        if self.is_separated:
            no_ancillary = np.zeros(0)
            weights = self.family.derivatives(x.block.y, eta, no_ancillary).expected[0, 0]
            margins[weights < _WEIGHT_AT_THE_LIMIT] = np.nan
        return np.asarray(eta + np.outer([0, -1, 1], margins))


def within_the_domain(family: Family, eta: Array, mean: Array) -> Array:
    """Return the means and any intervals under one of `LINKS_WITH_AN_EDGE`, and warn of impossible means.

    `eta` has a row for the prediction and, for an interval, two more for its ends. `mean` is the inverse
    link of each entry. An interval stops at eta = 0, on the side where its prediction is.
    """
    is_impossible = np.isnan(mean[0]) | ~family.accepts(mean[0])
    if is_impossible.any():
        warn_from_task(
            f"Some rows lie outside the domain of the {family.link} link, where the mean is impossible and "
            "has no interval. The log link has no such edge."
        )
    if len(mean) == 1:
        return mean
    prediction, at_low_eta, at_high_eta = mean
    spans_zero = (eta[1] <= 0) & (eta[2] >= 0)
    if family.link == "sqrt":
        lower = np.where(spans_zero, 0.0, at_low_eta)
        upper = at_high_eta
    else:  # the mean falls as eta rises, and has a pole at zero
        is_positive = eta[0] > 0
        lower = np.where(spans_zero & ~is_positive, -np.inf, at_high_eta)
        upper = np.where(spans_zero & is_positive, np.inf, at_low_eta)
    return np.vstack([prediction, np.where(is_impossible, np.nan, [lower, upper])])
