"""Checkpoints of format 3: format 2's records, with what mixed models and absorbed effects have gained."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from talglm._version import __version__
from talglm.formats import archive, checkpoint_v2
from talglm.formats.records import StoredFields
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.whitening import Whitening
from talglm.kernels.sums import Reducer
from talglm.optimize.convergence import Phase
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.state import State

RECORDS = {name: stored.with_later() for name, stored in checkpoint_v2.RECORDS.items()} | {
    "variances": StoredFields(
        Variances, "covariances", "dispersion", "is_estimated", "is_dispersion_estimated", "is_settled",
        "roots", "leverages", "logdet_slope", "degrees", "diverging",
    ),
    "group leverages": StoredFields(GroupLeverages, "level_blocks", "pair_keys", "pair_blocks", "probes"),
    "whitening": StoredFields(Whitening, "directions"),
}  # fmt: skip
READERS: archive.Readers = {**checkpoint_v2.READERS, **RECORDS}
_NAMES = {stored.kind: name for name, stored in RECORDS.items()}


def describe(record: Any) -> tuple[str, Mapping[str, Any]]:
    """Return the record's stored name, and its values by stored key."""
    if isinstance(record, State):  # a factor whose pairs are in pieces must be summed again
        memory = {
            k: v for k, v in record.memory.items() if not (isinstance(v, MixedFactor) and v.coupling.pairs)
        }
        record = dataclasses.replace(record, memory=memory)
    if isinstance(record, Phase):
        return "phase", {"value": record.value}
    return _NAMES[type(record)], RECORDS[_NAMES[type(record)]].write(record)


def digest(reducers: Sequence[Reducer]) -> str:
    """Return the digest of a request. A saved pass only spares a read, so this may follow the code."""

    def as_it_is(record: Any) -> tuple[str, Mapping[str, Any]]:
        return type(record).__name__, {f.name: getattr(record, f.name) for f in dataclasses.fields(record)}

    return archive.digest(__version__, reducers, as_it_is)
