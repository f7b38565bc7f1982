"""Chooses the terms that get a panel, and gathers what each panel shows. `term_plots.py` draws them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from talglm.errors import SpecError, suggestion
from talglm.formula.expressions.levels import label
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.diagnose.calibration import Calibration, CalibrationAdder, by_value
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import ScoredRows, open_rows
from talglm.model.present.effects_table import TermEffect, term_effects
from talglm.model.present.surface_plots import Slice, slices_of
from talglm.model.present.table_notes import exact_labels
from talglm.model.present.term_grid import PER_UNIT

BINS = 20  # into which a picture divides a number
_MOST_PANELS = 24


@dataclass(frozen=True)
class Panel:
    """What is drawn for one term: its effect and, with data, the calibration by its variable."""

    effect: TermEffect
    calibration: Calibration | None = None
    surface: Slice | None = None  # a tensor has a panel for each of its slices

    @property
    def variable(self) -> Variable | None:
        """The term's variable, or None if it is an interaction or a tensor of several."""
        has_one = len(self.effect.axes) == 1 and not self.surface
        return self.effect.axes[0].variable if has_one else None

    @property
    def has_levels(self) -> bool:
        """Whether the term is one factor or boolean."""
        return self.variable is not None and self.effect.axes[0].has_levels

    @property
    def is_slope(self) -> bool:
        """Whether the term is a number, or a product of numbers, and so has just one coefficient."""
        return all(axis.labels == [PER_UNIT] for axis in self.effect.axes)

    @property
    def has_estimate(self) -> bool:
        """Whether there is anything to draw. There is not if all but a base is aliased, or all separated."""
        table = self.effect.table
        is_aliased = table["estimate"].isna()
        is_base = table["se"] == 0
        if is_aliased.any() and (is_aliased | is_base).all():
            return False
        return not np.isinf(table["se"]).all()

    def by_level(self) -> pd.DataFrame:
        """Return a factor's calibration with a row for each level of its effect, NaN if the data lacks it."""
        assert self.calibration
        assert self.variable
        table = self.calibration.table
        labels = exact_labels(self.variable.expression, [label(level) for level in table.index])
        return table.set_axis(labels).reindex(self.effect.table["level"])


def choose_panels(record: Record, terms: Any, level: float, *, exponentiate: bool) -> tuple[list[Panel], int]:
    """Return the panels to draw, and the number of terms that they were chosen from.

    If `terms` is None, every term has a panel, or of too many, those with the clearest effects.
    """
    effects = term_effects(record, level, exponentiate=exponentiate)
    effects = [effect for effect in effects if effect.axes]  # an intercept or a threshold has no picture
    if terms is not None:
        named = [_effect_named(effects, str(term)) for term in (terms if is_list_like(terms) else [terms])]
        return _panels_of(named, exponentiate=exponentiate), len(named)
    strengths = [_strength(effect, exponentiate=exponentiate) for effect in effects]
    strongest = sorted(range(len(effects)), key=strengths.__getitem__, reverse=True)[:_MOST_PANELS]
    chosen = [effects[number] for number in sorted(strongest)]
    return _panels_of(chosen, exponentiate=exponentiate), len(effects)


def _panels_of(effects: list[TermEffect], *, exponentiate: bool) -> list[Panel]:
    """Return a panel for each effect, or for each slice of a tensor's."""
    panels = []
    for effect in effects:
        if effect.axes[-1].margins:
            panels += [Panel(effect, surface=each) for each in slices_of(effect, exponentiate=exponentiate)]
        else:
            panels.append(Panel(effect))
    return panels


def _effect_named(effects: list[TermEffect], name: str) -> TermEffect:
    """Return the effect of the term with this name, in which spaces do not count."""
    by_name = {"".join(effect.name.split()): effect for effect in effects}
    name = "".join(name.split())
    if name not in by_name:
        known = [effect.name for effect in effects]
        raise SpecError(f"The model has no term {name!r}. {suggestion(name, known)}")
    return by_name[name]


def _strength(effect: TermEffect, *, exponentiate: bool) -> float:
    """Return how far the term's furthest row is from no effect, in standard errors if it has those."""
    table = effect.table
    with np.errstate(all="ignore"):
        estimates = np.log(table["estimate"]) if exponentiate else table["estimate"]
        distances = estimates.abs() / table["se"].fillna(1.0)
        return float(np.nan_to_num(distances.max()))


def with_calibrations(record: Record, panels: list[Panel], choice: RowChoice) -> list[Panel]:
    """Return the panels with their calibrations on the chosen rows, from one pass."""
    with open_rows(record, choice) as rows:
        adders = adders_by_variable(rows, panels)
        sums = rows.reduce([*dict.fromkeys(adders.values())], "calibration")
        return calibrated(rows, panels, adders, sums)


def calibrated(
    rows: ScoredRows, panels: list[Panel], adders: dict[Variable, CalibrationAdder], sums: Sums
) -> list[Panel]:
    """Return the panels with the calibrations that these adders have summed. An interaction gets none."""
    found = []
    for panel in panels:
        by_class = by_value(rows, adders[panel.variable], sums, BINS) if panel.variable else []
        calibration = _of_same_class(panel.effect, by_class)
        if calibration and not panel.has_levels and calibration.table.index.notna().sum() < 2:
            calibration = None  # a number that does not vary in these rows has no axis to be drawn along
        found.append(replace(panel, calibration=calibration))
    return found


def adders_by_variable(rows: ScoredRows, panels: list[Panel]) -> dict[Variable, CalibrationAdder]:
    """Return an adder for the variable of each panel that has one."""
    encoding = rows.record.encoding
    # The data may name the columns of a model of arrays otherwise than the model does.
    in_data = dict(zip(encoding.spec.formula.predictors, rows.spec.formula.predictors, strict=True))
    adders = {}
    for variable in dict.fromkeys(panel.variable for panel in panels if panel.variable):
        is_factor = bool(encoding.levels_of(variable))
        adders[variable] = CalibrationAdder.of(rows, in_data[variable].expression, as_factor=is_factor)
    return adders


def _of_same_class(effect: TermEffect, by_class: list[Calibration]) -> Calibration | None:
    """Return the calibration of the class that the effect is on, or else of the last or the only one.

    An ordinal model's effect is on no one class, but the share of its last class rises and falls with it.
    """
    for calibration in by_class:
        if effect.name.startswith(f"{calibration.class_name}~"):
            return calibration
    return by_class[-1] if by_class else None
