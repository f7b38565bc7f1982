"""Predictions for new rows, with their intervals."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.row_filter import missing_values
from talglm.engine.session import Session
from talglm.errors import DataWarning, SpecError, check_choice, warn
from talglm.families.base import Family
from talglm.inference.record import Record
from talglm.kernels.block import Block
from talglm.kernels.design import Design
from talglm.model.describe.coefficient_tables import NEGATIVE_VARIANCE, is_two_way, least_degrees, quantile
from talglm.model.predict.new_data import (
    data_to_predict,
    encoder_for,
    layout_for,
    matched_by_name,
    session_on,
)
from talglm.model.predict.overrides import with_constants
from talglm.model.predict.row_values import ByRow, kept_types, names_to_keep, rows_of
from talglm.optimize.checks.rank import UNMOVED
from talglm.supported import Feature, require_possible

_NOT_ESTIMABLE = (
    "The fit does not determine the prediction for some of these rows, such as a combination of levels that "
    "it never saw. Those predictions take what is not determined as zero, which is arbitrary."
)
_EXTRAPOLATED = "where its last polynomial goes on, and may go far astray. ns() would go on straight."
_LINKS_WITH_AN_EDGE = ("sqrt", "inverse", "inverse-squared")
_GET_NAN = "Their predictions are NaN. To confirm that, choose unseen='nan'."
_WEIGHT_AT_THE_LIMIT = 1e-10  # a separated row's working weight is less; such a row has no interval


def _warn_from_anywhere(message: str) -> None:
    """On a worker too, from where Dask forwards it to the clients."""
    if distributed := sys.modules.get("distributed"):
        distributed.warn(message, DataWarning)
    else:
        warn(message, DataWarning)


@dataclass(frozen=True, kw_only=True)
class PredictionTask(ByRow):
    on_link_scale: bool
    covariance: Array | None  # times the squared quantile, if an interval is wanted
    is_separated: bool
    is_two_way: bool
    null_directions: tuple[Array, ...]

    @classmethod
    def of(
        cls,
        record: Record,
        session: Session,
        kind: str,
        interval: float | None,
        unseen: str,
        also: Sequence[str] = (),
    ) -> "PredictionTask":
        """`also` are the columns that are to be kept."""
        check_choice("kind", kind, ("response", "link"))
        covariance = None
        if interval is not None:
            require_possible(Feature.INTERVALS, record)
            if np.isnan(record.covariance).any():
                raise SpecError("The model has no standard errors, so its predictions have no intervals.")
            multiple = quantile(record, interval, least_degrees(record), "interval")
            covariance = multiple**2 * record.covariance
        source = session.source
        spec = matched_by_name(record, record.encoding.spec.for_prediction(), source)
        encoder = encoder_for(record, spec, session, unseen, also)
        return cls(
            encoder,
            layout := layout_for(record, source),
            record.parameters,
            {},
            on_link_scale=kind == "link",
            covariance=covariance,
            is_separated=bool(record.separated.any()),
            is_two_way=is_two_way(record),
            null_directions=tuple(
                np.pad(each, (0, layout.size - len(each))) for each in record.null_directions
            ),
        )

    @property
    def columns(self) -> list[str]:
        family = self.layout.family
        if self.covariance is not None:
            return ["prediction", "lower", "upper"]
        if not family.has_classes or (self.on_link_scale and not family.has_intercept):
            return ["prediction"]
        return list(getattr(family, "classes", ())[int(self.on_link_scale) :])

    def _is_estimable(self, x: Design) -> bool:
        """Whether every row is a combination of the fit's rows: then no null direction moves it."""
        ancillary = self.layout.family.n_parameters
        moves = (self.layout.change(x, direction) for direction in self.null_directions)
        # An ordinal model's thresholds may all move with its predictor.
        offsets = (direction[:ancillary].sum() / max(ancillary, 1) for direction in self.null_directions)
        return all(
            (np.abs(move - offset) <= UNMOVED).all() for move, offset in zip(moves, offsets, strict=True)
        )

    def values(self, block: Block) -> Array:
        family, x = self.layout.family, self.layout.scaling.design(block)
        eta = self.layout.eta(x, self.parameters)
        if not self._is_estimable(x):
            _warn_from_anywhere(_NOT_ESTIMABLE)
        for name in (name for (kind, name), rows in block.tally.items() if kind == "beyond" and rows):
            _warn_from_anywhere(f"Some rows are beyond the boundary knots of {name}, {_EXTRAPOLATED}")
        if self.covariance is not None:
            eta = eta + np.outer([0, -1, 1], self._margins(x, eta, self.covariance))
        if self.on_link_scale:
            return eta
        ancillary = self.layout.split(self.parameters).ancillary
        mean = np.exp(eta) if family.link == "log" else family.mean(eta, ancillary)
        if family.link in _LINKS_WITH_AN_EDGE:
            return _within_the_domain(family, eta, mean)
        return mean

    def _margins(self, x: Design, eta: Array, covariance: Array) -> Array:
        """Return half the width of each row's interval on the link's scale, or NaN if it has none."""
        variances = x.quadratic(covariance)
        margins = np.sqrt(np.maximum(variances, 0.0))
        if self.is_two_way and (variances < 0).any():
            _warn_from_anywhere(NEGATIVE_VARIANCE)
            margins[variances < 0] = np.nan
        if self.is_separated:
            weights = self.layout.family.derivatives(x.block.y, eta, eta[0, :0]).expected[0, 0]
            margins[weights < _WEIGHT_AT_THE_LIMIT] = np.nan
        return np.asarray(margins)

    def warn_of_lost_rows(self, batch: pa.RecordBatch, block: Block, kept: Array) -> None:
        """Warn of rows that have all their values and still get NaN, unless the user has asked for NaN."""
        if self.encoder.unseen == "nan":
            return
        lacks_a_value = np.zeros(len(kept), bool)
        for rows in missing_values(batch, self.encoder.encoding.spec.columns).values():
            lacks_a_value |= rows
        if (kept | lacks_a_value).all():
            return
        for (kind, name), count in block.tally.items():
            if kind == "missing" and name not in self.encoder.types:
                _warn_from_anywhere(f"{name} has no value for some rows, as for one in no band. {_GET_NAN}")
            elif kind == "dropped level" and count:
                _warn_from_anywhere(f"The fit dropped the level of {name} that some rows have. {_GET_NAN}")


def _within_the_domain(family: Family, eta: Array, mean: Array) -> Array:
    """Return the predictions and any intervals under a link whose mean is not monotone at eta = 0.

    Both arrays have a row for the prediction, and for an interval two more: its ends on the link's scale.
    An interval stops at eta = 0, on the side where its prediction is.
    """
    is_impossible = np.isnan(mean[0]) | ~family.accepts(mean[0])
    if is_impossible.any():
        _warn_from_anywhere(
            f"Some rows lie outside the domain of the {family.link} link, where the mean is impossible and "
            "has no interval. The log link has no such edge."
        )
    if len(mean) == 1:
        return mean
    has_zero, is_positive = (eta[1] <= 0) & (eta[2] >= 0), eta[0] > 0
    if family.link == "sqrt":
        lower, upper = np.where(has_zero, 0.0, mean[1]), mean[2]
    else:  # the mean falls, and has a pole
        lower = np.where(has_zero & ~is_positive, -np.inf, mean[2])
        upper = np.where(has_zero & is_positive, np.inf, mean[1])
    return np.vstack([mean[0], np.where(is_impossible, np.nan, [lower, upper])])


def predict(
    record: Record,
    data: Any,
    kind: str,
    interval: float | None,
    unseen: str,
    given: dict[str, Any],
    keep: Any,
) -> Any:
    (record, vectors), names = with_constants(record, given), names_to_keep(keep)
    with session_on(record, data_to_predict(record, data, vectors, names)) as session:
        task = PredictionTask.of(record, session, kind, interval, unseen, names)
        return rows_of(replace(task, kept=kept_types(session.source, names, task.columns)), session)
