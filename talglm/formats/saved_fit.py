"""The part of a checkpoint that every later release can go on from, and its stored tags and keys.

This is format 3. A stored tag or key may change only in a new format. To rename a field, keep its key:
`StoredFields(Rank, aliased="new_name", ...)`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from talglm._types import Array
from talglm.formats.records import StoredFields
from talglm.formula.coding.groupings import Absorption, Overlap
from talglm.formula.expressions.levels import Levels
from talglm.kernels.design import ColumnScaling
from talglm.kernels.reducers.whitening import Whitening
from talglm.kernels.request import Read
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import Separation


@dataclass(frozen=True)
class RestartPoint:
    """The parameters and hyperparameters that a fit had reached, and what its checks had found."""

    parameters: Array  # in the scaled columns: the family's own, the coefficients, then each level's effects
    null_channels: Array  # the parameters of the model without predictors
    covariances: tuple[Array, ...]  # of each grouping's random effects; empty if there are none yet
    dispersion: float  # which was estimated with those covariances
    log_smoothing: Array | None  # log λ of each smooth
    rank: Rank
    separation: Separation | None  # None if the checkpoint did not keep it, so that it must be found again


@dataclass(frozen=True)
class SavedFit:
    """A fit in progress, with enough to go on without the surveys or the pilot sample."""

    factors: Mapping[str, Levels]
    group_levels: Mapping[str, Levels]
    learnt: str  # what terms such as splines learnt, as JSON: an archive would spend a record on each number
    absorption: Absorption | None
    scaling: ColumnScaling
    solver: str  # its name, which is news only where `auto` chose it
    point: RestartPoint
    history: tuple[Read, ...]


RECORDS = {
    "fit": StoredFields(
        SavedFit, "factors", "group_levels", "learnt", "absorption", "scaling", "solver", "point", "history"
    ),
    "levels": StoredFields(Levels, "values"),
    "absorption": StoredFields(
        Absorption, "singletons", "perfect", "degrees", "overlaps", "dropped", unstored=("starts",)
    ),
    "overlap": StoredFields(Overlap, "earlier", "of_earlier", "of_later"),
    "scaling": StoredFields(ColumnScaling, "width", "dense_at", "centre", "scale", "compiled"),
    "point": StoredFields(
        RestartPoint,
        "parameters",
        "null_channels",
        "covariances",
        "dispersion",
        "log_smoothing",
        "rank",
        "separation",
    ),
    "rank": StoredFields(Rank, "aliased", "is_checked", "suspects", "null_directions", "whitening"),
    "whitening": StoredFields(Whitening, "directions"),
    "separation": StoredFields(
        Separation, "frozen", "separated", "recession", "distance", "n_rows", unstored=("next_search",)
    ),
    "read": StoredFields(
        Read, "purpose", "is_pass", "rows", "seconds", "objective", "step", "sampling_error"
    ),
}
_TAGS = {stored.kind: tag for tag, stored in RECORDS.items()}


def describe(record: Any) -> tuple[str, Mapping[str, Any]]:
    """Return the record's stored tag, and its values by stored key."""
    tag = _TAGS[type(record)]
    return tag, RECORDS[tag].write(record)


def rebuild(tag: str, values: Mapping[str, Any]) -> Any:
    """Make the record with that stored tag again."""
    return RECORDS[tag](values)
