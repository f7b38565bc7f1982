"""Ranks the rows by their prediction, for the Lorenz curve, the Gini coefficient and the AUC.

Sorting the rows would need them all in memory. So they are summed in many fine bins of the prediction, which
are in order. `ranked` is always such a table: bins, from the lowest up, by the sums of `bin_sums.py`.
"""

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import DataError
from talglm.inference.record import Record
from talglm.kernels.reducers.distributions import Histogram
from talglm.kernels.sums import Largest, Sums
from talglm.model.diagnose.bin_sums import OBSERVED, WEIGHT, row_amounts, with_places
from talglm.model.diagnose.binning import equal_starts, histogram_of
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import ScoredBatch, open_rows
from talglm.supported import Feature, require_possible

FINE_BINS = 1 << 15  # for a single response, whose scores depend on the order
COARSE_BINS = 1 << 12  # for each of several classes, which are only tabled and drawn
_LORENZ_POINTS = 200


def add_ranked(rows: ScoredBatch, sums: Sums, name: str = "ranked") -> None:
    """Add the rows to a `Histogram` of the prediction, kept under (name, k) for each class k.

    A model without classes has only k = 0. With an exposure, the prediction is the rate.
    """
    sums.add("most negative", Largest(-rows.x.block.y.min()))
    amounts = row_amounts(rows)
    most_bins = FINE_BINS if len(rows.mean) == 1 else COARSE_BINS
    for k, mean in enumerate(rows.mean):
        rate = mean / rows.exposures
        if rows.exposure:
            rate = rate.astype(np.float32).astype(float)  # so that rates which differ only by rounding tie
        sums.add((name, k), histogram_of(rate, with_places(amounts[:, [k]], rate), most_bins))


def in_equal_bins(histogram: Histogram, bins: int) -> Array:
    """Return the sums of at most `bins` bins of about equal weight. Equal predictions stay together."""
    return np.add.reduceat(histogram.weights, equal_starts(histogram.weights[:, WEIGHT], bins))


def has_lorenz_curve(sums: Sums) -> bool:
    """Return whether the rows that `add_ranked` summed have no negative response, and not only zeros."""
    return bool(sums["most negative"].value <= 0 and sums["ranked", 0].weights[:, OBSERVED].any())


def lorenz(record: Record, choice: RowChoice) -> pd.DataFrame:
    """Return the table of `Model.lorenz` for the chosen rows, from one pass."""
    require_possible(Feature.LORENZ, record)
    with open_rows(record, choice) as rows:
        return lorenz_table(rows.reduce([add_ranked], "Lorenz curve"))


def lorenz_table(sums: Sums) -> pd.DataFrame:
    """Return the Lorenz curve of the rows that `add_ranked` summed, with their Gini in its `attrs`."""
    if not has_lorenz_curve(sums):
        raise DataError("A Lorenz curve needs a response that is not negative, and not all zero.")
    histogram = sums["ranked", 0]
    points = _lorenz_points(in_equal_bins(histogram, _LORENZ_POINTS))
    table = pd.DataFrame(points, columns=["weight", "observed"])
    table.attrs["gini"] = gini_of(histogram.weights)
    return table


def _lorenz_points(ranked: Array) -> Array:
    """Return the cumulative shares of the weight and of the response from (0, 0) on, as points by 2."""
    totals = np.pad(ranked[:, [WEIGHT, OBSERVED]].cumsum(axis=0), ((1, 0), (0, 0)))
    return np.asarray(totals / totals[-1])


def gini_of(ranked: Array) -> float:
    """Return twice the area between the diagonal and the Lorenz curve."""
    weight, observed = _lorenz_points(ranked).T
    return float(1 - 2 * np.trapezoid(observed, weight))


def auc_of(ranked: Array) -> float:
    """Return the chance that a success is ranked above a failure, or NaN if the rows lack either.

    A pair in the same bin counts as half.
    """
    trials, successes = ranked[:, [WEIGHT, OBSERVED]].T
    failures = trials - successes
    pairs = successes.sum() * failures.sum()
    failures_below = np.cumsum(failures) - failures / 2
    return float(successes @ failures_below / pairs) if pairs > 0 else np.nan
