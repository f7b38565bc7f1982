"""What the first pass says about the rows, and the fits that it rules out at once."""

from dataclasses import dataclass

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import DataError, FitError
from talglm.families.binomial import Binomial
from talglm.kernels.sums import Largest, Sums
from talglm.kernels.tallies import missing_counts, no_rows, require_levels
from talglm.optimize.objective.coordinates import Coordinates

_CONSTANT = 1e-12  # of a column's mean square: a variance below this is rounding


@dataclass(frozen=True)
class DataSummary:
    """Facts about the rows of a fit that do not depend on its parameters."""

    rows: float  # counting frequencies
    weight: float  # Σ w
    response_sum: float  # Σ w y
    response_squares: float  # Σ w y²
    offset_sum: float
    constant: float  # of the log-likelihood
    extremes: Array  # the least and greatest response, then the same for the offset
    magnitudes: Array  # for each column, the size of the values that carry its information: Σ|x|³ / Σx²
    effect_magnitudes: tuple[Array, ...]  # for each random effect, its largest value
    precisions: Array | None  # rows, and their weight, in bins of the precision weight
    n_dropped: int
    missing: dict[str, int]
    spreads: Array | None = None  # each column's standard deviation, if a penalty needs it
    most_nonzeros: int = 0  # that one row has among the sparse columns

    @classmethod
    def of(cls, coordinates: Coordinates, sums: Sums) -> "DataSummary":
        """Return the summary from the sums of `Objective.summarising`. Raise if there are no rows."""
        encoding, layout = coordinates.encoding, coordinates.layout
        if not sums.get("rows"):
            raise no_rows(encoding.spec, list(missing_counts(sums)))
        squares, cubes = sums["moments"]
        magnitudes = np.ones(layout.scaling.width)
        magnitudes[layout.scaling.dense_at] = cubes / np.maximum(squares, TINY)
        if "sparse moments" in sums:
            squares, cubes = sums["sparse moments"][:, coordinates.sparse_at]
            magnitudes[coordinates.sparse_at] = cubes / np.maximum(squares, TINY)
        for span, largest in zip(coordinates.factor_spans, sums["largest value"].value, strict=False):
            magnitudes[span] = largest
        if not np.isfinite(magnitudes).all():
            name = encoding.names[int(np.argmin(np.isfinite(magnitudes)))]
            raise DataError(
                f"{name} has values so far apart that their products overflow. Rescale or clip it."
            )
        weight, response_sum, response_squares = sums["response"].tolist()
        return cls(
            rows=sums["rows"],
            weight=weight,
            response_sum=response_sum,
            response_squares=response_squares,
            offset_sum=sums["offset"],
            constant=sums["constant"],
            extremes=sums["extremes"].value * [-1, 1, -1, 1],  # a least value is kept as the largest negation
            magnitudes=magnitudes,
            effect_magnitudes=tuple(sums["largest value", g].value for g in range(len(layout.groups))),
            precisions=sums["precisions"].compact()[1] if "precisions" in sums else None,
            n_dropped=sums.get(("dropped", ""), 0),
            missing=missing_counts(sums),
            spreads=_standard_deviations(*sums["spreads"] / weight) if "spreads" in sums else None,
            most_nonzeros=int(sums.get("most nonzeros", Largest(0)).value),
        )

    @classmethod
    def for_fitting(cls, coordinates: Coordinates, sums: Sums) -> "DataSummary":
        """Return the summary of all the rows, or raise if they cannot be fitted.

        They must have every level, and a response that is not always on one edge of its range.
        """
        summary = cls.of(coordinates, sums)
        require_levels(coordinates.encoding, sums)
        family = coordinates.layout.family
        response = coordinates.encoding.spec.formula.response
        least, greatest = summary.extremes[:2]
        is_on_edge = greatest == 0 or (least == 1 and isinstance(family, Binomial))
        if response and is_on_edge and not family.accepts(np.array([-1.0]))[0]:
            raise FitError(
                f"The response {response.name} is {least:g} in every row (one class only), so the "
                f"{family.name} model has no finite estimate. Check the response, the weights and any filter."
            )
        return summary

    @property
    def mean(self) -> float:
        """Return the weighted mean of the response."""
        return self.response_sum / self.weight


def _standard_deviations(means: Array, squares: Array) -> Array:
    """Return each column's standard deviation, from its mean and mean square.

    A constant column gets 1, so that it is still penalised.
    """
    variances = squares - means**2
    return np.sqrt(np.where(variances > _CONSTANT * squares, variances, 1.0))
