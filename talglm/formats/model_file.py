"""Writes and opens the model file: strict JSON, with no code in it. See docs/reference/model-file.md.

A file of an older format is first migrated to the current one, which `model_reading.py` then reads.
"""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._version import __version__
from talglm.errors import DataError, TalglmError
from talglm.formats.model_keys import FILE_READ, METHOD, ORIGIN, READ, SMOOTH, STATISTICS, encode_symmetric
from talglm.formats.model_reading import Document, absorbed_groups, read_record, require, typed
from talglm.formula.notation.terms import Term, term_name
from talglm.inference.record import Record
from talglm.kernels.request import FileRead

FORMAT = 3
# What reading raises for a document with a key or a value that is wrong.
_DAMAGE = (
    TalglmError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    pa.ArrowException,
)


def strict(value: Any) -> Any:
    """Return the value as plain lists, dicts and numbers for JSON, with None for a non-finite number."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else strict(value.tolist())
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def dumps(record: Record) -> str:
    """Return the text of the model's file, with one top-level key on each line."""
    document = strict(_all_but_levels(record))
    # There may be millions of levels, which `strict` would go through one by one.
    document["levels"] = {name: levels.values.to_pylist() for name, levels in record.encoding.factors.items()}
    document["random_effects"] = _random_effects(record)
    document["absorbed"] = _absorbed(record)
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _texts(term: Term) -> list[str]:
    return [variable.text for variable in term]


def _all_but_levels(record: Record) -> Document:
    """Return the parts of the document that list no levels, in the order in which they are written."""
    spec = record.encoding.spec
    names = record.coordinates.names
    assert spec.formula.response
    return {
        "format": FORMAT,
        "talglm": __version__,
        "fitted": ORIGIN.write(record.origin),
        "formula": spec.formula.text,
        "family": {"name": record.family.name, **asdict(record.family)},  # its public arguments
        "coefficients": dict(zip(names, record.coefficients.tolist(), strict=True)),
        "separated": [
            name for name, is_separated in zip(names, record.separated, strict=True) if is_separated
        ],
        "constraints": asdict(record.constrained),
        "statistics": STATISTICS.write(record.statistics),
        "method": METHOD.write(record.method),
        "dropped": record.missing,
        "history": [
            (FILE_READ if isinstance(read, FileRead) else READ).write(read) for read in record.history
        ],
        "response": spec.formula.response.text,
        "terms": [_texts(term) for term in spec.formula.terms],
        "random_terms": [
            {"effects": [_texts(effect) for effect in term.effects], "group": _texts(term.group)}
            for term in spec.formula.random
        ],
        "columns": {role: expression.text for role, expression in spec.roles.items()},
        "missing": spec.missing,
        "learnt": spec.learnt,
        "booleans": record.encoding.booleans,
        "smooths": [SMOOTH.write(test) for test in record.smooths],
        "sp": record.smoothness,
        "null_model": record.null_channels,
        "covariance": {
            "centre": record.scaling.centre,
            "scale": record.scaling.scale,
            "lower": encode_symmetric(record.covariance),
            "sensitivities": [encode_symmetric(matrix) for matrix in record.sensitivities],
            "null_directions": record.null_directions,
        },
        "array_columns": record.array_columns,
        "compares_exactly": record.compares_exactly,
        "how_read": record.how_read,
        "column_types": record.column_types,
    }


def _random_effects(record: Record) -> Document:
    """Return each random grouping's covariance, levels and effects, by its name."""
    by_name = {}
    groups = record.encoding.random_groups
    for group, covariance, effects in zip(
        groups, record.effect_covariances, record.random_effects, strict=False
    ):
        by_name[group.name] = {
            "covariance": strict(covariance),
            "levels": group.levels.values.to_pylist(),
            "effects": strict(effects.T),
        }
    return by_name


def _absorbed(record: Record) -> Document | None:
    """Return the absorbed groupings with their effects and what they dropped, or None if there are none."""
    absorption = record.encoding.absorption
    if not absorption:
        return None
    groups = []
    for group, effects in zip(record.encoding.absorbed_groups, record.effects, strict=False):
        dropped = absorption.dropped.get(term_name(group.variables))
        groups.append(
            {
                "group": _texts(group.variables),
                "levels": group.levels.values.to_pylist(),
                "effects": strict(effects[:, 0]),
                "dropped": [] if dropped is None else dropped.values.to_pylist(),
            }
        )
    return {
        "singletons": absorption.singletons,
        "perfect": absorption.perfect,
        "degrees": absorption.degrees,
        "groups": groups,
    }


def loads(content: bytes | str, place: object) -> Record:
    """Return the model in a file of any released format. `place` names the file in errors."""
    try:
        document = json.loads(content)
        version = typed(document["format"], int)
    except (ValueError, LookupError, TypeError, RecursionError):
        raise DataError(f"{place} is not a talglm model file, or is damaged.") from None
    if version > FORMAT:
        raise DataError(
            f"{place} has format {version}, from a newer talglm than {__version__}. "
            "Upgrade talglm to open it."
        )
    try:
        require(version >= 1, "format")
        for earlier in range(version, FORMAT):
            _MIGRATIONS[earlier](document)
        _add_defaults(document)
        with np.errstate(all="ignore"):
            return read_record(document)
    except _DAMAGE as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"The model file {place} is damaged: {reason}. Restore it, or fit the model again."
        ) from None


def _add_defaults(document: Document) -> None:
    """Add the keys that a file of any format may leave out."""
    document["method"] = {"nagq": 0, "reml": True, **document["method"]}
    document["statistics"] = {"mode_bias": 0.0, "absorbed_deviance": None, **document["statistics"]}
    document.setdefault("column_types", {})
    document.setdefault("fitted", {"time": "", "data": "", "talglm": document.get("talglm", "")})


def _from_format_1(document: Document) -> None:
    """Add the keys that came with format 2."""
    document["covariance"] |= {"sensitivities": [], "null_directions": []}
    document["history"] = [{**read, "sampling_error": None} for read in document["history"]]
    document["statistics"] |= {"ml_loglik": None, "separated_rows": 0}
    document |= {"array_columns": [], "compares_exactly": False, "learnt": {}, "smooths": []}
    document |= {"absorbed": None, "booleans": []}


def _from_format_2(document: Document) -> None:
    """Add the keys that came with format 3."""
    document["how_read"] = {}
    for group in absorbed_groups(document):
        group["dropped"] = []


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2}  # each makes a document one of the next format
