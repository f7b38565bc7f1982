"""Checkpoints of format 2: the stored name and keys of every record. Change one only in a new format."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from talglm.formats import archive
from talglm.formats.records import StoredFields
from talglm.formula.coding.groupings import Absorption, Overlap
from talglm.formula.expressions.levels import Levels
from talglm.kernels.design import ColumnScaling
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.importance import ImportanceDraw, Leverages
from talglm.kernels.reducers.sketches import Draw
from talglm.kernels.request import Read
from talglm.kernels.sums import Keyed, Largest, Reducer, Triangle
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import Separation
from talglm.optimize.convergence import Convergence, Phase
from talglm.optimize.hyperparameters.smoothing import SmoothFit
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.coupling import Coupling
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.line_search import Accepted, LineSearch
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.null import NullModel
from talglm.optimize.solution import Solution
from talglm.optimize.state import State


@dataclass(frozen=True)
class SavedFit:
    """Enough to go on without the scan for levels or the pilot sample."""

    factors: Mapping[str, Levels]
    group_levels: Mapping[str, Levels]
    scaling: ColumnScaling
    solver: str
    state: State | Solution
    history: tuple[Read, ...]
    learnt: str = "{}"  # as JSON: an archive would spend a record on each number
    absorption: Absorption | None = None


@dataclass(frozen=True)
class SavedPass:
    request: str  # its digest
    read: Read
    sums: tuple[tuple[Hashable, Any], ...]


RECORDS = {
    "fit": StoredFields(
        SavedFit, "factors", "group_levels", "scaling", "solver", "state", "history", "learnt", "absorption"
    ),
    "absorption": StoredFields(
        Absorption, "singletons", "perfect", "degrees", "overlaps", later=("dropped",)
    ),
    "overlap": StoredFields(Overlap, "earlier", "of_earlier", "of_later"),
    "pass": StoredFields(SavedPass, "request", "read", "sums"),
    "levels": StoredFields(Levels, "values"),
    "scaling": StoredFields(ColumnScaling, "width", "dense_at", "centre", "scale", "compiled"),
    "read": StoredFields(
        Read, "purpose", "is_pass", "rows", "seconds", "objective", "step", "sampling_error"
    ),
    "state": StoredFields(
        State,
        "search",
        "rank",
        "separation",
        "null",
        "convergence",
        "memory",
        "variances",
        "summary",
        "smoothing",
    ),
    "line search": StoredFields(
        LineSearch,
        "trial",
        "accepted",
        "decrements",
        "weight_changes",
        "is_safe",
        "tries_lengths",
        "damped_steps_left",
        "boundary_steps_left",
        "restarts",
    ),
    "accepted": StoredFields(Accepted, "parameters", "loss", "gradient", "saturated", "pearson", "noise"),
    "rank": StoredFields(Rank, "aliased", "is_checked", "suspects", "null_directions", later=("whitening",)),
    "separation": StoredFields(
        Separation, "frozen", "separated", "recession", "distance", "next_search", "n_rows"
    ),
    "null model": StoredFields(NullModel, "channels", "loss", "is_settled"),
    "convergence": StoredFields(Convergence, "phase", "gradient_variance"),
    "summary": StoredFields(
        DataSummary,
        "rows",
        "weight",
        "response_sum",
        "response_squares",
        "offset_sum",
        "constant",
        "extremes",
        "magnitudes",
        "effect_magnitudes",
        "precisions",
        "n_dropped",
        "missing",
        "spreads",
    ),
    "solution": StoredFields(
        Solution,
        "point",
        "trouble",
        "summary",
        "null",
        "rank",
        "separated",
        "variances",
        "degrees",
        "inverse",
        "sampling_covariance",
        "laplace",
        "sensitivities",
        "smooths",
        "projections",
        "ml_loglik",
        "separated_rows",
        later=("inverse_root",),
    ),
    "smooth": StoredFields(SmoothFit, "degrees", "rank", "information"),
    "cholesky": StoredFields(Cholesky, "upper", "scale", "free", "is_damped", "is_from_qr"),
    "coupling": StoredFields(Coupling, "lead", "lead_start", "crossing", "others", "pairs"),
    "mixed factor": StoredFields(MixedFactor, "coupling", "fixed", "blocks", "frozen", "roots"),
    "draw": StoredFields(Draw, "scores", "projection", "working", "size", "total", "n_rows", "seed"),
    "importance draw": StoredFields(ImportanceDraw, "leverages", "share", "pearson_weight", "stage", "seed"),
    "leverages": StoredFields(Leverages, "probes", "sizes", "base_sizes", "of_ancillary"),
    "keyed": StoredFields(Keyed, "runs"),
    "largest": StoredFields(Largest, "value"),
    "triangle": StoredFields(Triangle, "r"),
}


def leverages_in(old: Mapping[str, Any]) -> GroupLeverages | None:
    """Return the leverages of stored variances. They lack what is between groupings, until the next pass."""
    return GroupLeverages(old["level_variances"]) if old["level_variances"] else None


def _variances(old: Mapping[str, Any]) -> Variances:
    others = {key: value for key, value in old.items() if key != "level_variances"}
    return Variances(**others, leverages=leverages_in(old))


READERS: archive.Readers = {
    **RECORDS,
    "phase": lambda stored: Phase(stored["value"]),
    "variances": _variances,
}


def fields_of(record: Any) -> dict[str, Any]:
    """Return the fields of a part of a request, as the release that wrote this format had them."""
    fields = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(record, Derivatives) and field.name == "leverages":
            fields["level_variances"] = value.level_blocks if value else ()
        else:
            fields[field.name] = value
    return fields


def digest(reducers: Sequence[Reducer]) -> str:
    """Return the digest of a request, in the words of the release that saved the passes."""
    return archive.digest("0.1.0", reducers, lambda record: (type(record).__name__, fields_of(record)))
