"""The keys of an option such as `bounds`, each of which is a term or one coefficient's name.

Coefficients have names only once the levels are known. So a key is checked twice: against the formula before
any read, and against the coefficients afterwards. Spaces never matter.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import SpecError, suggestion
from talglm.families.base import Family
from talglm.formula.notation.terms import Term, respelt, term_name, with_multipliers
from talglm.formula.spec import Spec
from talglm.optimize.objective.coordinates import Coordinates

_ENDING = r"(?:\[.*\]|\.Linear|\.Quadratic|\.Cubic|\^\d+)"  # that a level or a column adds to a variable


def by_name(option: str, given: Any, example: str) -> dict[str, Any]:
    """Return a copy of an option that must be a dict whose keys are names, or None for an empty one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series) or not all(isinstance(key, str) for key in dict(given)):
        raise SpecError(f"{option} must be a dict by the names of terms, such as {example}.")
    return dict(given.items())


def term_named(key: str, spec: Spec) -> Term | None:
    """Return the fixed term that the key spells as a formula would, with its variables in any order."""
    terms = _terms(spec)
    for term in terms:
        if term_name(term) == key:
            return term
    spellings = [sorted(_plain(text).split(":")) for text in (key, respelt(key, spec.columns))]
    return next((term for term in terms if sorted(_plain(term_name(term)).split(":")) in spellings), None)


def check_keys(option: str, keys: Iterable[str], spec: Spec, family: Family) -> dict[str, Term | None]:
    """Return the term that each key is, or is a coefficient of. An ordinal model's threshold has None.

    Raise a SpecError for a key that can be no coefficient, whatever the data holds; and for a smooth's.
    """
    owners = {}
    for key in keys:
        term = term_named(key, spec)
        if term is None:
            term = _owner(key, spec, family)
        may_be_threshold = "|" in key and family.has_classes and not family.has_intercept
        if term is None and not may_be_threshold:
            raise _unknown(option, key, map(term_name, _terms(spec)))
        if term and any(variable.is_smooth for variable in term):
            raise SpecError(
                f"{option} cannot name {key!r}: a smooth has a penalty of its own, and its coefficients "
                "mean nothing one by one. A smooth takes sp=, or monotone=."
            )
        owners[key] = term
    return owners


def parameters_named(option: str, key: str, coordinates: Coordinates) -> Array:
    """Return the places of the key's coefficient, or of its term's coefficients in every linear predictor."""
    family, encoding = coordinates.layout.family, coordinates.encoding
    term = term_named(key, encoding.spec)
    if term is not None and (term or coordinates.has_intercept_column):
        return parameters_of(term, coordinates).ravel()
    first = int(family.estimates_theta)  # theta is no coefficient
    names = coordinates.names[first:]
    if key in names:
        return np.array([first + names.index(key)])
    alike = [first + place for place, name in enumerate(names) if _plain(name) == _plain(key)]
    if not alike and _plain(key) in _base_names(coordinates):
        raise SpecError(f"{option} names {key!r}, which is a base level, and so is always zero.")
    if len(alike) != 1:
        raise _unknown(option, key, [*encoding.columns_by_term(), *names])
    return np.array(alike)


def parameters_of(term: Term, coordinates: Coordinates) -> Array:
    """Return the places of a term's coefficients, with shape (linear predictors, the term's columns)."""
    layout = coordinates.layout
    columns = np.array(coordinates.encoding.columns_by_term().get(term_name(term), []), int)
    channels = range(layout.family.n_parameters, layout.family.n_parameters + layout.family.n_predictors)
    return np.array([layout.span(channel).start + columns for channel in channels])


def unknown_term(option: str, key: str, spec: Spec) -> SpecError:
    """Return the error for a key that must be a whole term, and is none."""
    advice = _nearest(key, map(term_name, _terms(spec)))
    return SpecError(f"{option} names {key!r}, which is no term of the formula. {advice}")


def _terms(spec: Spec) -> list[Term]:
    """Return the fixed terms, without an intercept for which absorbed effects stand."""
    return [term for term in spec.formula.terms if term or not spec.formula.absorbed]


def _base_names(coordinates: Coordinates) -> set[str]:
    """Return the plain names that the base levels' coefficients would have."""
    codings = (coding for run in coordinates.encoding.runs for coding in run.codings)
    return {
        _plain(f"{coding.variable.name}[T.{coding.levels.labels[level]}]")
        for coding in codings
        for level in coding.left_out
    }


def _owner(key: str, spec: Spec, family: Family) -> Term | None:
    """Return the first term that could have a coefficient of this name."""
    names = [key]
    if family.has_classes and family.has_intercept:  # a multinomial's names begin with the class
        names += [key[tilde.end() :] for tilde in re.finditer("~", key)]
    for term in _terms(spec):
        variables = "|".join(re.escape(_plain(variable.name)) for variable in with_multipliers(term))
        part = f"(?:{variables}){_ENDING}?"
        for name in map(_plain, names):
            is_of_parts = term and re.search(_ENDING, name) and re.fullmatch(f"{part}(?::{part})*", name)
            if is_of_parts or name == _plain(term_name(term)):
                return term
    return None


def _plain(name: str) -> str:
    """Return a name without its spaces, and with one kind of quotes."""
    return "".join(name.split()).replace('"', "'")


def _unknown(option: str, key: str, known: Iterable[str]) -> SpecError:
    """Return the error for a key that names nothing."""
    advice = _nearest(key, known)
    return SpecError(f"{option} names {key!r}, which is no term or coefficient of the model. {advice}")


def _nearest(key: str, known: Iterable[str]) -> str:
    """Return a sentence with the nearest name. A function of the key, as C(g) is of g, is the nearest."""
    known = list(dict.fromkeys(known))
    of_key = [name for name in known if re.search(rf"\({re.escape(key)}[,)]", name)]
    return f"Did you mean {of_key[0]!r}?" if of_key else suggestion(key, known)
