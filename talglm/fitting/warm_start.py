"""Carries coefficients from an earlier model, or from the user, into a new model's parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError, suggestion
from talglm.formula.coding.column_runs import Coding
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record
from talglm.optimize.first_pass.start import Given
from talglm.optimize.objective.coordinates import Coordinates


def from_names(values: Mapping[str, float], coordinates: Coordinates) -> Given:
    """Return the start that has these coefficients, by name. The others, and any NaN, are not known."""
    names = set(coordinates.names)
    for name in values:
        if name not in names:
            raise SpecError(
                f"start names {name!r}, which is no coefficient. {suggestion(name, coordinates.names)}"
            )
    coefficients = np.array([values.get(name, np.nan) for name in coordinates.names])
    return Given(_parameters(coordinates, np.nan_to_num(coefficients)), ~np.isnan(coefficients))


def from_model(old: Record, coordinates: Coordinates, *, even_separated: bool = False) -> Given:
    """Return the start that has an earlier model's coefficients and effects, wherever the names agree.

    Coefficients without a finite estimate are left out, unless `even_separated`.
    """
    family = coordinates.layout.family
    if (old.family.link, old.family.has_classes) != (family.link, family.has_classes):
        raise SpecError(
            f"start is a {old.family.name} model with the {old.family.link} link, which is no start for "
            "this one."
        )
    values = _values_by_name(old, even_separated=even_separated)
    coefficients = np.array([values.get(name, 0.0) for name in coordinates.names])
    is_known = np.array([name in values for name in coordinates.names])
    _follow_base_levels(coefficients, is_known, values, old.encoding, coordinates)
    parameters = _parameters(coordinates, coefficients)

    effects = coordinates.layout.split(parameters).effects  # views of the parameters
    has_all_groups = _copy_effects(old, coordinates, effects)
    if coordinates.layout.is_absorbed:
        if has_all_groups:
            parameters[:] = coordinates.from_user(coefficients, effects)
        else:  # only some of the absorbed effects would be no start at all
            parameters[len(coefficients) :] = 0.0
    return Given(parameters, is_known)


def _parameters(coordinates: Coordinates, coefficients: Array) -> Array:
    """Return the optimiser's parameters for coefficients in the user's units, with every effect at zero."""
    parameters = np.zeros(coordinates.layout.size)
    parameters[: len(coefficients)] = coordinates.from_user(coefficients)
    return parameters


def _values_by_name(old: Record, *, even_separated: bool) -> dict[str, float]:
    """Return the model's coefficients, with zero for the aliased ones, and its log(theta) if it has one."""
    rows = zip(old.coordinates.names, np.nan_to_num(old.coefficients), old.separated, strict=True)
    values = {name: value for name, value, is_separated in rows if even_separated or not is_separated}
    theta = getattr(old.family, "theta", None)
    if theta:
        values["log(theta)"] = np.log(theta)
    return values


def _follow_base_levels(
    coefficients: Array, is_known: Array, values: Mapping[str, float], old: Encoding, coordinates: Coordinates
) -> None:
    """Change the first two arguments in place, for factors whose base level has come or gone.

    A main effect is measured again from its new base. Any other such term leaves no coefficient known.
    """
    family = coordinates.layout.family
    old_bases = _base_levels(old)
    for run in coordinates.encoding.runs:
        rebased = [coding for coding in run.codings if _has_new_base(coding, old_bases)]
        if not rebased:
            continue
        name = rebased[0].variable.name
        shift = values.get(f"{name}[T.{_base_level(rebased[0])}]")
        if shift is None or len(run.term) != 1 or "Intercept" not in values or family.has_classes:
            is_known[:] = False
            continue
        intercept = family.n_parameters
        columns = slice(intercept + run.start, intercept + run.start + run.width)
        coefficients[columns] -= shift
        coefficients[intercept] += shift
        is_known[columns] |= np.equal(run.names(), f"{name}[T.{old_bases[name]}]")


def _base_level(coding: Coding) -> str:
    return coding.levels.labels[coding.base]


def _base_levels(encoding: Encoding) -> dict[str, str]:
    """Return the base level of each factor that has one, by the factor's name."""
    bases = {}
    for run in encoding.runs:
        for coding in run.codings:
            if coding.has_base:
                bases[coding.variable.name] = _base_level(coding)
    return bases


def _has_new_base(coding: Coding, old_bases: Mapping[str, str]) -> bool:
    name = coding.variable.name
    return coding.has_base and name in old_bases and old_bases[name] != _base_level(coding)


def _copy_effects(old: Record, coordinates: Coordinates, effects: Sequence[Array]) -> bool:
    """Fill each grouping's (levels, effects) array from the old model's, if that has the same grouping.

    A new level gets the mean of the absorbed effects, or zero if they are random. Return whether the two
    models have all their absorbed groupings in common.
    """
    old_by_kind = {
        (group.name, group.is_absorbed): (group, values)
        for group, values in zip(old.encoding.groups, old.effects, strict=False)
    }
    n_absorbed_copied = 0
    for group, new_values in zip(coordinates.encoding.groups, effects, strict=True):
        if (group.name, group.is_absorbed) not in old_by_kind:
            continue
        old_group, old_values = old_by_kind[group.name, group.is_absorbed]
        if _are_alike(old_group, group):
            old_numbers = old_group.levels.numbers(group.levels.values)  # negative for a new level
            for_new_levels = old_values.mean(axis=0) if group.is_absorbed else 0.0
            new_values[:] = np.where(old_numbers[:, None] >= 0, old_values[old_numbers], for_new_levels)
            n_absorbed_copied += group.is_absorbed
    return n_absorbed_copied == len(old.encoding.absorbed_groups) == len(coordinates.layout.absorbed)


def _are_alike(old: Group, new: Group) -> bool:
    """Return whether two groupings have the same effects, and levels that can be compared."""
    return old.effects == new.effects and is_text(old.levels.values.type) == is_text(new.levels.values.type)
