"""The model file: strict JSON, with no code in it. See docs/reference/model-file.md."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm._version import __version__
from talglm.errors import DataError, TalglmError, check_choice
from talglm.families.catalogue import FAMILIES
from talglm.formats.records import StoredFields
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Absorption
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.signatures import Call
from talglm.formula.notation.terms import Formula, RandomTerm, Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import ROLES, Spec
from talglm.inference.record import Method, Record
from talglm.inference.smooths import SmoothTest
from talglm.inference.statistics import Statistics
from talglm.kernels.design import ColumnScaling
from talglm.kernels.request import Read
from talglm.limits import INTERACTION_ORDER

FORMAT = 3
_STATISTICS = StoredFields(
    Statistics, "deviance", "null_deviance", "loglik", "dispersion", "degrees", "df_resid", "n_obs",
    "n_dropped", "row_sums", "ml_loglik", "separated_rows",
)  # fmt: skip
_METHOD = StoredFields(
    Method, "solver", "is_exact", "trouble", "covariance", "n_clusters", "penalty", "is_theta_estimated",
    "is_from_arrays",
)  # fmt: skip
_READ = StoredFields(Read, "purpose", "is_pass", "rows", "seconds", "objective", "step", "sampling_error")
_SMOOTH = StoredFields(SmoothTest, "edf", "ref_df", "statistic", "p")
_LEARNT = {
    "scale": {"center", "scale"}, "center": {"center", "scale"}, "poly": {"alpha", "beta", "range"},
    "cut": {"breaks"}, "lump": {"levels"}, "bs": {"knots"}, "ns": {"knots"},
    "s": {"knots", "values", "roughness"},
}  # fmt: skip


def strict(value: Any) -> Any:
    """Plain values for JSON, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else strict(value.tolist())
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _texts(term: Term) -> list[str]:
    return [variable.text for variable in term]


def _listed(levels: Levels | None) -> list[Any]:
    return [] if levels is None else list(levels.values.to_pylist())


def _lower_triangle(matrix: Array) -> str:
    return base64.b64encode(matrix[np.tri(len(matrix), dtype=bool)].astype("<f8").tobytes()).decode()


def _symmetric(text: str, size: int) -> Array:
    lower = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    _require(len(lower) == size * (size + 1) // 2, "covariance")
    matrix, below = np.zeros((size, size)), np.tri(size, dtype=bool)
    matrix[below] = matrix.T[below] = lower
    return matrix


def dumps(record: Record) -> str:
    encoding, spec, names = record.encoding, record.encoding.spec, record.coordinates.names
    assert spec.formula.response
    document = strict(
        {
            "format": FORMAT,
            "talglm": __version__,
            "formula": spec.formula.text,
            "family": {"name": record.family.name, **asdict(record.family)},  # its public arguments
            "coefficients": dict(zip(names, record.coefficients.tolist(), strict=True)),
            "separated": [
                name for name, is_separated in zip(names, record.separated, strict=True) if is_separated
            ],
            "statistics": _STATISTICS.write(record.statistics),
            "method": _METHOD.write(record.method),
            "dropped": record.missing,
            "history": [_READ.write(read) for read in record.history],
            "response": spec.formula.response.text,
            "terms": [_texts(term) for term in spec.formula.terms],
            "random_terms": [
                {"effects": [*map(_texts, r.effects)], "group": _texts(r.group)} for r in spec.formula.random
            ],
            "columns": {role: expression.text for role, expression in spec.roles.items()},
            "missing": spec.missing,
            "learnt": spec.learnt,
            "booleans": [*record.encoding.booleans],
            "smooths": [_SMOOTH.write(test) for test in record.smooths],
            "null_model": record.null_channels,
            "covariance": {
                "centre": record.scaling.centre,
                "scale": record.scaling.scale,
                "lower": _lower_triangle(record.covariance),
                "sensitivities": [*map(_lower_triangle, record.sensitivities)],
                "null_directions": record.null_directions,
            },
            "array_columns": record.array_columns,
            "compares_exactly": record.compares_exactly,
            "how_read": record.how_read,
        }
    )
    document["levels"] = {name: levels.values.to_pylist() for name, levels in encoding.factors.items()}
    document["random_effects"] = {
        group.name: {
            "covariance": strict(covariance),
            "levels": group.levels.values.to_pylist(),
            "effects": strict(effects.T),
        }
        for group, covariance, effects in zip(
            encoding.random_groups, record.effect_covariances, record.effects, strict=False
        )
    }
    document["absorbed"] = (absorption := encoding.absorption) and {
        "singletons": absorption.singletons,
        "perfect": absorption.perfect,
        "degrees": absorption.degrees,
        "groups": [
            {
                "group": _texts(g.variables),
                "levels": g.levels.values.to_pylist(),
                "effects": strict(effects[:, 0]),
                "dropped": _listed(absorption.dropped.get(term_name(g.variables))),
            }
            for g, effects in zip(encoding.groups, record.effects, strict=True)
        ],
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def loads(content: bytes | str, place: object) -> Record:
    try:
        document = json.loads(content)
        if (version := _typed(document["format"], int)) > FORMAT:
            raise DataError(
                f"{place} has format {version}, from a newer talglm than {__version__}. Upgrade talglm to "
                "open it."
            )
    except DataError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        raise DataError(f"{place} is not a talglm model file, or is damaged.") from None
    try:
        _require(version >= 1, "format")
        for earlier in range(version, FORMAT):
            _MIGRATIONS[earlier](document)
        with np.errstate(all="ignore"):
            return _record(document)
    except (
        TalglmError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        pa.ArrowException,
    ) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"The model file {place} is damaged: {reason}. Restore it, or fit the model again."
        ) from None


def _from_format_1(document: dict[str, Any]) -> None:
    document["covariance"] |= {"sensitivities": [], "null_directions": []}
    document["history"] = [{**read, "sampling_error": None} for read in document["history"]]
    document["statistics"] |= {"ml_loglik": None, "separated_rows": 0}
    document |= {"array_columns": [], "compares_exactly": False, "learnt": {}, "smooths": []}
    document |= {"absorbed": None, "booleans": []}


def _from_format_2(document: dict[str, Any]) -> None:
    document["how_read"] = {}
    for group in _absorbed_groups(document):
        group["dropped"] = []


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2}  # each makes a document one of the next format


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} is not valid")


def _typed(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise TypeError(f"it has {str(value)[:40]!r} where {kinds[0].__name__} is expected")
    return value


def _number(value: Any) -> float:
    number: float = math.nan if value is None else _typed(value, float, int)
    return number if abs(number) < 2**53 else float(number)


def _array(values: Any, shape: tuple[int, ...], what: str) -> Array:
    array = np.array(values)
    _require(array.shape == shape and array.dtype.kind in "fi" and np.isfinite(array).all(), what)
    return array.astype(float)


def _plain(stored: StoredFields, values: dict[str, Any]) -> Any:
    """A record of plain values, each checked against its field's annotation."""
    kinds = {field.name: field.type for field in fields(stored.kind)}

    def checked(value: Any, kind: Any) -> Any:
        if kind == tuple[float, ...]:
            return tuple(map(_number, value))
        return _number(value) if kind is float else _typed(value, *getattr(kind, "__args__", [kind]))

    return stored({key: checked(values[key], kinds[field]) for key, field in stored.fields.items()})


def _term(texts: list[str]) -> Term:
    _require(len(set(texts)) == len(_typed(texts, list)) <= INTERACTION_ORDER, "list of terms")
    return tuple(Variable.of(_typed(text, str)) for text in texts)


def _levels(values: list[Any]) -> Levels:
    array = Levels.of(_typed(values, list)).values
    _require(
        not pa.types.is_nested(array.type) and not array.null_count and len(array.unique()) == len(array),
        "list of levels",
    )
    return Levels(array)


def _absorbed_groups(document: dict[str, Any]) -> list[dict[str, Any]]:
    return [] if document["absorbed"] is None else list(document["absorbed"]["groups"])


def _absorption(stored: dict[str, Any]) -> Absorption:
    singletons, perfect, degrees = (_typed(stored[key], int) for key in ("singletons", "perfect", "degrees"))
    dropped = {
        term_name(_term(each["group"])): _levels(each["dropped"])
        for each in stored["groups"]
        if _typed(each["dropped"], list)
    }
    return Absorption(singletons, perfect, degrees, dropped=dropped)


def _encoding(document: dict[str, Any], has_intercept_column: bool) -> Encoding:
    random = tuple(
        RandomTerm(tuple(map(_term, r["effects"])), _term(r["group"])) for r in document["random_terms"]
    )
    (response,) = _term([document["response"]])
    terms, absorption = tuple(map(_term, document["terms"])), None
    stored = {_term(each["group"]): each for each in _absorbed_groups(document)}
    formula = Formula(_typed(document["formula"], str), response, terms, random, absorbed=tuple(stored))
    if stored:
        absorption = _absorption(document["absorbed"])
    else:
        stored = {group: document["random_effects"][term_name(group)] for group in formula.groups}
    _require(set(document["columns"]) <= set(ROLES), "list of columns")
    check_choice("missing", document["missing"], ("drop", "raise"))
    roles = {role: Expression.of(_typed(text, str)) for role, text in document["columns"].items()}
    factors = {name: _levels(values) for name, values in document["levels"].items()}
    groups = {term_name(group): _levels(each["levels"]) for group, each in stored.items()}
    count = len(document["random_effects"]) + len(_absorbed_groups(document))
    _require(len(groups) == count and all(formula.groups) and not (random and absorption), "list of groups")
    spec = Spec(formula, roles, document["missing"]).with_learnt(document["learnt"])
    for text, call in (each for expression in spec.expressions() for each in expression.learners.items()):
        _check_learnt(text, call, spec.learnt[text])
    booleans = tuple(_typed(name, str) for name in document["booleans"])
    return Encoding(spec, factors, groups, has_intercept_column and not absorption, absorption, booleans)


def _check_learnt(text: str, call: Call, learnt: Mapping[str, list[Any]]) -> None:
    what = f"record of {text}"
    _require(learnt.keys() == _LEARNT.get(call.name, {"zone"}), what)
    if "zone" in learnt:
        _require([*map(type, learnt["zone"])] == [str], what)
        return
    if call.name == "lump":
        _require(learnt["levels"] == [] or _levels(learnt["levels"]), what)
        return
    count = len(learnt.get("knots", learnt.get("alpha", ())))
    sizes = {
        "center": 1,
        "scale": 1,
        "beta": count + 1,
        "roughness": count - 1,
        "values": count * (count - 1),
    }
    for name, values in learnt.items():
        array = _array(values, (sizes.get(name, len(values)),), what)
        if name in ("knots", "breaks", "range"):
            _require((np.diff(array) >= 0).all() and array[0] < array[-1], what)
        _require(name not in ("scale", "beta") or (array > 0).all(), what)


def _record(document: dict[str, Any]) -> Record:
    arguments = dict(document["family"])
    kind = FAMILIES[arguments.pop("name")]
    _require(set(arguments) == {field.name for field in fields(kind)}, "family")
    if kind.has_classes:
        arguments["classes"] = tuple(_typed(arguments["classes"], list))
    family = kind(**arguments)
    _number(arguments.get("shape"))
    encoding = _encoding(document, family.has_intercept)
    if family.has_classes:
        _require(
            encoding.classes
            and tuple(encoding.classes.labels) == arguments["classes"]
            and len(encoding.classes) > 1,
            "list of classes",
        )
    _require(not family.estimates_theta, "family")

    dense_at = np.array([run.start for run in encoding.runs if not run.codings], np.intp)
    stored = document["covariance"]
    centre, scale = (
        _array(stored[name], dense_at.shape, f"covariance's {name}") for name in ("centre", "scale")
    )
    _require((scale > 0).all(), "covariance's scale")
    coefficients = np.array([_number(value) for value in document["coefficients"].values()], float)

    groups = [
        (group, document["random_effects"][group.name], len(group.correlation_sets))
        for group in encoding.random_groups
    ]
    random_effects = [
        _array(g["effects"], (each, len(group.levels)), "table of random effects").T.copy()
        for group, g, each in groups
    ]
    absorbed = [
        _array(g["effects"], (len(group.levels),), "table of absorbed effects")[:, None]
        for group, g in zip(encoding.absorbed_groups, _absorbed_groups(document), strict=True)
    ]
    record = Record(
        encoding=encoding,
        family=family,
        scaling=ColumnScaling(len(encoding.names), dense_at, centre, scale),
        coefficients=coefficients,
        covariance=_symmetric(stored["lower"], len(coefficients)),
        separated=np.array(
            [name in set(_typed(document["separated"], list)) for name in document["coefficients"]], bool
        ),
        null_channels=_array(
            document["null_model"], (family.n_parameters + family.n_predictors,), "null model"
        ),
        statistics=_plain(_STATISTICS, document["statistics"]),
        method=_plain(_METHOD, document["method"]),
        missing={name: _typed(count, int) for name, count in document["dropped"].items()},
        history=tuple(_plain(_READ, read) for read in document["history"]),
        effects=tuple(random_effects + absorbed),
        effect_covariances=tuple(
            _array(g["covariance"], (each, each), "covariance of random effects") for _, g, each in groups
        ),
        sensitivities=tuple(_symmetric(text, len(coefficients)) for text in stored["sensitivities"]),
        null_directions=tuple(
            _array(each, (len(coefficients) + sum(map(len, absorbed)),), "null direction")
            for each in stored["null_directions"]
        ),
        smooths=tuple(_plain(_SMOOTH, test) for test in document["smooths"]),
        compares_exactly=_typed(document["compares_exactly"], bool),
        how_read=_typed(document["how_read"], dict),
        array_columns=tuple(_typed(label, str) for label in _typed(document["array_columns"], list)),
    )
    _require(
        record.coordinates.names == list(document["coefficients"]) and not np.isinf(coefficients).any(),
        "list of coefficients",
    )
    _require(len(record.smooths) in (0, len(record.coordinates.smooths)), "list of smooths")
    _require(record.statistics.n_obs > 0 and len(record.statistics.row_sums) == 4, "list of statistics")
    _require(
        all((np.diag(each) >= 0).all() for each in record.effect_covariances), "covariance of random effects"
    )
    return record
