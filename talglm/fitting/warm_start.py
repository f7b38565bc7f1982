"""Carries coefficients from an earlier model, or from the user, into a new model's parameters."""

from collections.abc import Mapping

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError, suggestion
from talglm.formula.coding.column_runs import Coding
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record
from talglm.optimize.first_pass.start import Given
from talglm.optimize.objective.coordinates import Coordinates


def from_names(values: Mapping[str, float], coordinates: Coordinates) -> Given:
    for name in values.keys() - set(coordinates.names):
        raise SpecError(
            f"start names {name!r}, which is no coefficient. {suggestion(name, coordinates.names)}"
        )
    coefficients = np.array([values.get(name, np.nan) for name in coordinates.names])
    return _given(coordinates, np.nan_to_num(coefficients), ~np.isnan(coefficients))


def _given(coordinates: Coordinates, coefficients: Array, is_known: Array) -> Given:
    parameters = np.zeros(coordinates.layout.size)
    parameters[: len(coefficients)] = coordinates.from_user(coefficients)
    return Given(parameters, is_known)


def from_model(old: Record, coordinates: Coordinates, *, even_separated: bool = False) -> Given:
    family, encoding = coordinates.layout.family, coordinates.encoding
    if (old.family.link, old.family.has_classes) != (family.link, family.has_classes):
        raise SpecError(
            f"start is a {old.family.name} model with the {old.family.link} link, which is no start for "
            "this one."
        )
    usable = zip(old.coordinates.names, np.nan_to_num(old.coefficients), old.separated, strict=True)
    values = {name: value for name, value, is_separated in usable if even_separated or not is_separated}
    if theta := getattr(old.family, "theta", None):
        values["log(theta)"] = np.log(theta)
    coefficients = np.array([values.get(name, 0.0) for name in coordinates.names])
    is_known = np.array([name in values for name in coordinates.names])
    old_bases = _bases(old.encoding)
    for run in encoding.runs:
        moved = [
            c for c in run.codings if c.has_base and old_bases.get(c.variable.name) not in (None, _base(c))
        ]
        if not moved:
            continue
        # The base level has come or gone. A main effect is measured again from the new base.
        name, columns = moved[0].variable.name, slice(run.start, run.start + run.width)
        shift = values.get(f"{name}[T.{_base(moved[0])}]")
        if shift is not None and len(run.term) == 1 and "Intercept" in values and not family.has_classes:
            slopes, known = coefficients[family.n_parameters :], is_known[family.n_parameters :]
            slopes[columns] -= shift
            slopes[0] += shift
            known[columns] |= np.equal(run.names(), f"{name}[T.{old_bases[name]}]")
        else:
            is_known[:] = False
    given = _given(coordinates, coefficients, is_known)
    is_absorbed, carried = coordinates.layout.is_absorbed, 0
    alike = old.encoding.absorbed_groups if is_absorbed else old.encoding.random_groups
    old_groups = {group.name: (group, effects) for group, effects in zip(alike, old.effects, strict=False)}
    for group, effects in zip(
        encoding.groups, coordinates.layout.split(given.parameters).effects, strict=True
    ):
        before, values_before = old_groups.get(group.name, (None, effects))
        if (
            before
            and before.effects == group.effects
            and is_text(before.levels.values.type) == is_text(group.levels.values.type)
        ):
            at = before.levels.numbers(group.levels.values)
            effects[:] = np.where(
                at[:, None] >= 0, values_before[at], values_before.mean(axis=0) * is_absorbed
            )
            carried += 1
    if is_absorbed and not carried == len(old_groups) == len(encoding.groups):
        given.parameters[len(coefficients) :] = 0.0  # some of them would be no start at all
    elif is_absorbed:
        given.parameters[:] = coordinates.from_user(
            coefficients, coordinates.layout.split(given.parameters).effects
        )
    return given


def _base(coding: Coding) -> str:
    return coding.levels.labels[coding.base]


def _bases(encoding: Encoding) -> dict[str, str]:
    return {c.variable.name: _base(c) for run in encoding.runs for c in run.codings if c.has_base}
