"""Makes a model from a model file's document, of the current format.

A file may be damaged or edited by hand, so every value's type and shape is checked here, and not left to
fail during a prediction. The errors are Python's own; `model_file.loads` words them for the user.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.errors import check_choice
from talglm.families.base import Family
from talglm.families.catalogue import FAMILIES
from talglm.formats.model_keys import (
    FILE_READ,
    LEARNT,
    METHOD,
    ORIGIN,
    READ,
    SMOOTH,
    STATISTICS,
    decode_symmetric,
)
from talglm.formats.records import StoredFields
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Absorption
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.signatures import TENSORS, Call
from talglm.formula.notation.terms import Formula, RandomTerm, Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import ROLES, Spec
from talglm.inference.record import Constrained, Record
from talglm.kernels.design import ColumnScaling
from talglm.limits import INTERACTION_ORDER

Document = dict[str, Any]
"""A JSON object: the whole file, or a part of it."""

_EXACT_INTEGERS = 2**53  # a float holds every integer below this


def read_record(document: Document) -> Record:
    """Return the model that the document describes."""
    family = _family(document["family"])
    encoding = _encoding(document, family.has_intercept)
    if family.has_classes:
        classes = encoding.classes
        stored_classes = document["family"]["classes"]
        require(classes and list(classes.labels) == stored_classes and len(classes) > 1, "list of classes")
    require(not family.estimates_theta, "family")

    covariance = document["covariance"]
    scaling = _scaling(covariance, encoding)
    coefficients = np.array([_number(value) for value in document["coefficients"].values()], float)
    size = len(coefficients)
    separated = set(typed(document["separated"], list))
    random_effects, effect_covariances = _random_effects(document, encoding)
    absorbed_effects = _absorbed_effects(document, encoding)
    size_with_absorbed = size + sum(map(len, absorbed_effects))
    n_channels = family.n_parameters + family.n_predictors
    record = Record(
        encoding=encoding,
        family=family,
        scaling=scaling,
        coefficients=coefficients,
        covariance=decode_symmetric(covariance["lower"], size),
        separated=np.array([name in separated for name in document["coefficients"]], bool),
        null_channels=_array(document["null_model"], (n_channels,), "null model"),
        statistics=_plain_record(STATISTICS, document["statistics"]),
        method=_plain_record(METHOD, document["method"]),
        missing={name: typed(count, int) for name, count in document["dropped"].items()},
        history=tuple(
            _plain_record(FILE_READ if "files" in read else READ, read) for read in document["history"]
        ),
        effects=(*absorbed_effects, *random_effects),
        effect_covariances=tuple(effect_covariances),
        sensitivities=tuple(decode_symmetric(text, size) for text in covariance["sensitivities"]),
        null_directions=tuple(
            _array(values, (size_with_absorbed,), "null direction")
            for values in covariance["null_directions"]
        ),
        smooths=tuple(_plain_record(SMOOTH, test) for test in document["smooths"]),
        smoothness=tuple(map(_number, typed(document.get("sp", []), list))),
        constrained=_constrained(document),
        compares_exactly=typed(document["compares_exactly"], bool),
        origin=_plain_record(ORIGIN, document["fitted"]),
        how_read=typed(document["how_read"], dict),
        column_types={name: typed(kind, str) for name, kind in typed(document["column_types"], dict).items()},
        array_columns=tuple(typed(label, str) for label in typed(document["array_columns"], list)),
    )
    _check_consistent(record, names=list(document["coefficients"]))
    return record


def _check_consistent(record: Record, names: list[str]) -> None:
    """Check that the parts of the model agree. `names` are those that the file gives the coefficients."""
    require(
        record.coordinates.names == names and not np.isinf(record.coefficients).any(), "list of coefficients"
    )
    require(len(record.smooths) in (0, len(record.coordinates.smooths)), "list of smooths")
    n_margins = sum(len(smooth.margins) for smooth in record.coordinates.smooths)
    require(len(record.smoothness) in (0, n_margins), "list of smoothing parameters")
    require(record.statistics.n_obs > 0 and len(record.statistics.row_sums) == 4, "list of statistics")
    for covariance in record.effect_covariances:
        require((np.diag(covariance) >= 0).all(), "covariance of random effects")


def _constrained(document: Document) -> Constrained:
    """Return the model's constraints, which a file may leave out if it has none."""
    if "constraints" not in document:
        return Constrained()
    stored = document["constraints"]
    held, tied = (tuple(typed(stored[key], list)) for key in ("held", "tied"))
    require({*held, *tied} <= document["coefficients"].keys(), "list of constraints")
    return Constrained(
        typed(stored["text"], str), held, tied, tuple(typed(name, str) for name in stored.get("monotone", []))
    )


def _family(stored: Document) -> Family:
    """Return the family of the stored name, made with the other keys as its arguments."""
    arguments = dict(stored)
    kind = FAMILIES[arguments.pop("name")]
    require(set(arguments) == {field.name for field in fields(kind)}, "family")
    if kind.has_classes:
        arguments["classes"] = tuple(typed(arguments["classes"], list))
    family = kind(**arguments)
    _number(arguments.get("shape"))  # only to check its type
    return family


def _scaling(covariance: Document, encoding: Encoding) -> ColumnScaling:
    """Return the centres and scales of the dense columns, in which the covariance is stored."""
    dense_at = np.array([run.start for run in encoding.runs if not run.codings], np.intp)
    centre = _array(covariance["centre"], dense_at.shape, "covariance's centre")
    scale = _array(covariance["scale"], dense_at.shape, "covariance's scale")
    require((scale > 0).all(), "covariance's scale")
    return ColumnScaling(len(encoding.names), dense_at, centre, scale)


def _random_effects(document: Document, encoding: Encoding) -> tuple[list[Array], list[Array]]:
    """Return each random grouping's effects, as levels × effects, and then each one's covariance."""
    effects = []
    covariances = []
    for group in encoding.random_groups:
        stored = document["random_effects"][group.name]
        n_effects = len(group.correlation_sets)
        by_effect = _array(stored["effects"], (n_effects, len(group.levels)), "table of random effects")
        effects.append(by_effect.T.copy())
        covariances.append(
            _array(stored["covariance"], (n_effects, n_effects), "covariance of random effects")
        )
    return effects, covariances


def _absorbed_effects(document: Document, encoding: Encoding) -> list[Array]:
    """Return each absorbed grouping's effects, as levels × 1."""
    return [
        _array(stored["effects"], (len(group.levels),), "table of absorbed effects")[:, None]
        for group, stored in zip(encoding.absorbed_groups, absorbed_groups(document), strict=True)
    ]


def absorbed_groups(document: Document) -> list[Document]:
    """Return the stored absorbed groupings, of which most models have none."""
    return [] if document["absorbed"] is None else list(document["absorbed"]["groups"])


def _encoding(document: Document, has_intercept_column: bool) -> Encoding:
    """Return what turns a row into the model's columns. The formula's text is not parsed again."""
    absorbed = {_term(stored["group"]): stored for stored in absorbed_groups(document)}
    formula = _formula(document, tuple(absorbed))
    absorption = _absorption(document["absorbed"]) if absorbed else None
    random = {group: document["random_effects"][term_name(group)] for group in formula.random_groups}
    require(set(document["columns"]) <= set(ROLES), "list of columns")
    check_choice("missing", document["missing"], ("drop", "raise"))
    roles = {role: Expression.of(typed(text, str)) for role, text in document["columns"].items()}
    factors = {name: _levels(values) for name, values in document["levels"].items()}
    groups = {term_name(group): _levels(stored["levels"]) for group, stored in (random | absorbed).items()}
    n_stored = len(document["random_effects"]) + len(absorbed_groups(document))
    require(len(formula.groups) == n_stored and all(formula.groups), "list of groups")
    spec = Spec(formula, roles, document["missing"]).with_learnt(document["learnt"])
    for expression in spec.expressions():
        for text, call in expression.learners.items():
            _check_learnt(text, call, spec.learnt[text])
    booleans = tuple(typed(name, str) for name in document["booleans"])
    return Encoding(spec, factors, groups, has_intercept_column and not absorption, absorption, booleans)


def _formula(document: Document, absorbed: tuple[Term, ...]) -> Formula:
    """Return the formula, from its stored response, terms and random terms."""
    random = tuple(
        RandomTerm(tuple(map(_term, stored["effects"])), _term(stored["group"]))
        for stored in document["random_terms"]
    )
    (response,) = _term([document["response"]])
    terms = tuple(map(_term, document["terms"]))
    return Formula(typed(document["formula"], str), response, terms, random, absorbed=absorbed)


def _absorption(stored: Document) -> Absorption:
    """Return the counts of dropped rows and of degrees of freedom, and the levels that were dropped."""
    singletons, perfect, degrees = (typed(stored[key], int) for key in ("singletons", "perfect", "degrees"))
    dropped = {
        term_name(_term(group["group"])): _levels(group["dropped"])
        for group in stored["groups"]
        if typed(group["dropped"], list)
    }
    return Absorption(singletons, perfect, degrees, dropped=dropped)


def _check_learnt(text: str, call: Call, learnt: Mapping[str, list[Any]]) -> None:
    """Check what a call such as `ns(x, 3)` learnt from the data: its keys, their lengths and their order."""
    what = f"record of {text}"
    require(learnt.keys() == LEARNT.get(call.name, {"zone"}), what)
    if "zone" in learnt:
        require([type(zone) for zone in learnt["zone"]] == [str], what)
        return
    if call.name == "lump":
        require(learnt["levels"] == [] or _levels(learnt["levels"]), what)
        return
    if call.name in TENSORS:
        _check_tensor(call, learnt, what)
        return
    count = len(learnt.get("knots", learnt.get("alpha", ())))  # a spline's knots, or a polynomial's degree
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
            require((np.diff(array) >= 0).all() and array[0] < array[-1], what)
        if name in ("scale", "beta"):
            require((array > 0).all(), what)


def _check_tensor(call: Call, learnt: Mapping[str, list[Any]], what: str) -> None:
    """Check the shapes of what a `te` or a `ti` learnt, and the order of each margin's knots."""
    sizes = [int(k) for k in call.by_margin("k")]
    # A ti lacks each margin's constant, and a te only their product.
    widths = sizes if call.name == "te" else [k - 1 for k in sizes]
    width = math.prod(widths) - (call.name == "te")
    require(len(learnt["knots"]) == len(learnt["values"]) == len(sizes), what)
    for k, n_columns, knots, values in zip(sizes, widths, learnt["knots"], learnt["values"], strict=True):
        require((np.diff(_array(knots, (k,), what)) > 0).all(), what)
        _array(values, (k, n_columns), what)
    _array(learnt["means"], (width,), what)
    _array(learnt["roughness"], (len(sizes), width), what)


def require(holds: object, what: str) -> None:
    """Raise an error that names this part of the file, unless the condition holds."""
    if not holds:
        raise ValueError(f"its {what} is not valid")


def typed(value: Any, *kinds: type) -> Any:
    """Return the value, whose type must be exactly one of these: a boolean is no int."""
    if type(value) not in kinds:
        raise TypeError(f"it has {str(value)[:40]!r} where {kinds[0].__name__} is expected")
    return value


def _number(value: Any) -> float:
    """Return a stored number, with NaN for null. An integer stays one, unless it is huge."""
    number: float = math.nan if value is None else typed(value, float, int)
    return number if abs(number) < _EXACT_INTEGERS else float(number)


def _array(values: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return nested lists as an array of floats, which must be finite and have this shape."""
    array = np.array(values)
    require(array.shape == shape and array.dtype.kind in "fi" and np.isfinite(array).all(), what)
    return array.astype(float)


def _plain_record(stored: StoredFields, values: Document) -> Any:
    """Return a record of plain values, each checked against its field's annotation."""
    annotations = {field.name: field.type for field in fields(stored.kind)}
    return stored({key: _plain_value(values[key], annotations[name]) for key, name in stored.fields.items()})


def _plain_value(value: Any, annotation: Any) -> Any:
    """Return the value, checked against a plain type, a union of those, or a tuple of floats."""
    if annotation == tuple[float, ...]:
        return tuple(map(_number, value))
    if annotation is float:
        return _number(value)
    return typed(value, *getattr(annotation, "__args__", [annotation]))


def _term(texts: list[str]) -> Term:
    """Return the term that is the product of these distinct variables."""
    require(len(set(texts)) == len(typed(texts, list)) <= INTERACTION_ORDER, "list of terms")
    return tuple(Variable.of(typed(text, str)) for text in texts)


def _levels(values: list[Any]) -> Levels:
    """Return the levels, which must be distinct plain values, none of them null."""
    array = Levels.of(typed(values, list)).values
    is_plain = not pa.types.is_nested(array.type)
    require(is_plain and not array.null_count and len(array.unique()) == len(array), "list of levels")
    return Levels(array)
