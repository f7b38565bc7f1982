"""The table of effects: what each term adds to the linear predictor, at every level and along every curve."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from talglm.errors import SpecError
from talglm.families.base import Family
from talglm.formula.notation.terms import term_name
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import check_ratios
from talglm.model.describe.contrast_tables import contrast_table
from talglm.model.predict.plan import Plan
from talglm.model.present.table_notes import model_notes, term_notes
from talglm.model.present.term_grid import GridAxis, TermGrid, term_grids

_COLUMNS = ["term", "level", "estimate", "lower", "upper"]


class TermEffect(NamedTuple):
    """The effect of one term on one linear predictor."""

    name: str
    axes: list[GridAxis]  # in the table, the last varies fastest
    table: pd.DataFrame  # estimate, se, p, lower, upper and level; `se` is never exponentiated


def effects_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    """Return the rows of all the terms. If the prediction needs more than they hold, a `note` says what."""
    effects = term_effects(record, level, exponentiate=exponentiate)
    if not effects:
        return pd.DataFrame(columns=_COLUMNS)
    parts = [_bases_first(effect).assign(term=effect.name)[_COLUMNS] for effect in effects]
    table = pd.concat(parts, ignore_index=True)

    notes_by_term = [term_notes([axis.variable for axis in effect.axes]) for effect in effects]
    notes_by_term[0] += model_notes(record)
    if any(notes_by_term):
        first_rows = np.cumsum([0, *map(len, parts[:-1])])
        table["note"] = ""
        table.loc[first_rows, "note"] = ["; ".join(notes) for notes in notes_by_term]
    return table


def term_effects(record: Record, level: float, *, exponentiate: bool) -> list[TermEffect]:
    """Return the effect of each term on each linear predictor, after any thresholds of an ordinal model."""
    family = record.family
    if not isinstance(exponentiate, bool | np.bool_):
        raise SpecError("exponentiate must be True or False. The effects come from the model, without data.")
    if exponentiate:
        check_ratios(family)
    layout = record.coordinates.layout
    identity = scipy.sparse.eye_array(layout.n_fixed, format="csr")
    grids = _from_first_levels(list(term_grids(Plan.of(record))))

    effects = []
    if family.n_parameters:
        names = record.coordinates.names[: family.n_parameters]
        table = _estimates(record, identity[: family.n_parameters], names, level, exponentiate=exponentiate)
        effects.append(TermEffect("Threshold", [], table))
    for predictor, prefix in enumerate(_predictor_prefixes(family)):
        columns_to_coefficients = identity[layout.span(family.n_parameters + predictor)]
        for grid in grids:
            contrasts = grid.design @ columns_to_coefficients
            table = _estimates(record, contrasts, grid.labels, level, exponentiate=exponentiate)
            effects.append(TermEffect(prefix + term_name(grid.term), grid.axes, table))
    return effects


def _from_first_levels(grids: list[TermGrid]) -> list[TermGrid]:
    """Return the grids with each main effect of steps, `C(g, Diff)`, measured from its first level.

    Its coefficients are measured from the mean of the levels. The intercept takes the difference, and so
    without one nothing changes.
    """
    if not grids or grids[0].term:
        return grids
    intercept, *others = grids
    for number, grid in enumerate(others):
        if len(grid.axes) == 1 and grid.axes[0].variable.contrasts == "diff":
            at_first = grid.design[np.zeros(len(grid.labels), int)]
            others[number] = grid._replace(design=grid.design - at_first)
            intercept = intercept._replace(design=intercept.design + at_first[[0]])
    return [intercept, *others]


def _predictor_prefixes(family: Family) -> list[str]:
    """Return what goes before a term's name for each linear predictor. Only a multinomial has several."""
    if family.has_classes and family.has_intercept:
        return [f"{name}~" for name in getattr(family, "classes", ())[1:]]
    return [""]


def _estimates(
    record: Record, contrasts: Any, labels: list[Any], level: float, *, exponentiate: bool
) -> pd.DataFrame:
    """Return the table of a `TermEffect`, whose rows are the sparse `contrasts` of the coefficients."""
    table = contrast_table(record, contrasts, level)
    if exponentiate:
        ratios = ["estimate", "lower", "upper"]
        with np.errstate(over="ignore"):
            table[ratios] = np.exp(table[ratios])
    return table.assign(level=pd.Series(labels, dtype=object))


def _bases_first(effect: TermEffect) -> pd.DataFrame:
    """Return the effect's table with the base level of each factor before its other levels."""
    if not effect.axes:
        return effect.table
    sizes = [len(axis.labels) for axis in effect.axes]
    orders = [
        np.append(axis.base, np.delete(np.arange(size), axis.base))
        for axis, size in zip(effect.axes, sizes, strict=True)
    ]
    rows = np.ravel_multi_index(np.ix_(*orders), sizes).ravel()
    return effect.table.iloc[rows]
