"""Reads checkpoints of formats 1 and 2, which stored the optimiser's whole state.

Only what format 3 promises is taken from them. Their other records are read as plain dicts, and left.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from talglm.formats.saved_fit import RECORDS, RestartPoint, SavedFit

Stored = Mapping[str, Any]
"""A record's values by stored key."""


def _saved_fit(fit: Stored, point: RestartPoint) -> SavedFit:
    """Return the saved fit, from format 2's keys."""
    return RECORDS["fit"]({**fit, "point": point})  # type: ignore[no-any-return]


def _fit_of_format_1(fit: Stored) -> SavedFit:
    """Return the saved fit. Its state was one flat record, with an outcome once the fit was solved."""
    state = fit["state"]
    variances = state["variances"]
    accepted = state["outcome"] or state["anchor"]
    rank = {
        "aliased": state["aliased"],
        "is_checked": state["is_rank_checked"],
        "suspects": state["suspects"] if state["by_qr"] else None,
        "null_directions": None,
        "whitening": None,
    }
    is_separated = state["recession"] is not None
    frozen = state["held"] & ~state["aliased"] & is_separated
    point = RestartPoint(
        parameters=accepted["parameters"] if accepted else state["trial"],
        null_channels=state["null"]["channels"],
        covariances=_covariances_of_format_1(variances) if variances else (),
        dispersion=variances["dispersion"] if variances else 1.0,
        log_smoothing=None,
        rank=RECORDS["rank"](rank),
        separation=RECORDS["separation"]({**state, "frozen": frozen, "n_rows": 0}),
    )
    return _saved_fit({**fit, "scaling": fit["basis"], "learnt": "{}", "absorption": None}, point)


def _covariances_of_format_1(variances: Stored) -> tuple[Any, ...]:
    """Return the covariances. After a first pass they were kept invertible, with their zeros listed apart."""
    if not variances["vanished"]:
        return tuple(variances["covariances"])
    pairs = zip(variances["covariances"], variances["vanished"], strict=True)
    return tuple(np.where(is_zero | is_zero[:, None], 0.0, covariance) for covariance, is_zero in pairs)


def _fit_of_format_2(fit: Stored) -> SavedFit:
    """Return the saved fit. Once it was solved, its state had only a point, without the line search."""
    state = fit["state"]
    variances = state["variances"]
    if "point" in state:
        parameters = state["point"]["parameters"]
    elif state["search"]["accepted"]:
        parameters = state["search"]["accepted"]["parameters"]
    else:
        parameters = state["search"]["trial"]
    point = RestartPoint(
        parameters=parameters,
        null_channels=state["null"]["channels"],
        covariances=variances["covariances"] if variances else (),
        dispersion=variances["dispersion"] if variances else 1.0,
        log_smoothing=state.get("smoothing"),
        rank=state["rank"],
        separation=state.get("separation"),
    )
    return _saved_fit(fit, point)


# The two formats have no tag in common.
_READERS: dict[str, Callable[[Stored], Any]] = {
    # Format 1
    "Snapshot": _fit_of_format_1,
    "Levels": RECORDS["levels"],
    "Basis": RECORDS["scaling"],
    "Read": lambda read: RECORDS["read"]({**read, "sampling_error": np.nan}),
    # Format 2
    "fit": _fit_of_format_2,
    "levels": RECORDS["levels"],
    "scaling": RECORDS["scaling"],
    "read": RECORDS["read"],
    "absorption": lambda absorption: RECORDS["absorption"]({**absorption, "dropped": {}}),
    "overlap": RECORDS["overlap"],
    "rank": lambda rank: RECORDS["rank"]({**rank, "whitening": None}),
    "separation": RECORDS["separation"],
}


def rebuild(tag: str, values: Stored) -> Any:
    """Make today's record from an older one, or return a plain dict if none is needed."""
    return _READERS.get(tag, dict)(values)
