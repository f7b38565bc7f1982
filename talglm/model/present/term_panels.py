"""Chooses the terms that get a panel, and gathers what each panel shows. `term_plots.py` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from talglm.errors import SpecError, suggestion
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.diagnose.calibration import Calibration, CalibrationAdder, by_value
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import Adder, ScoredRows, open_rows
from talglm.model.present.rating_table import TermEffect, term_effects
from talglm.model.present.surface_plots import Slice, slices_of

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


def with_calibrations(
    record: Record, panels: list[Panel], choice: RowChoice, other_adders: Sequence[Adder] = ()
) -> tuple[list[Panel], Sums]:
    """Return the panels with their calibrations on the chosen rows, and the sums of the one pass.

    That pass also serves the `other_adders`. An interaction gets no calibration.
    """
    with open_rows(record, choice) as rows:
        adders = _adders_by_variable(rows, panels)
        sums = rows.reduce([*dict.fromkeys(adders.values()), *other_adders], "calibration")
        calibrated = []
        for panel in panels:
            by_class = by_value(rows, adders[panel.variable], sums, BINS) if panel.variable else []
            calibrated.append(replace(panel, calibration=_of_same_class(panel.effect, by_class)))
        return calibrated, sums


def _adders_by_variable(rows: ScoredRows, panels: list[Panel]) -> dict[Variable, CalibrationAdder]:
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
    """Return the calibration of the response that the effect is on. An ordinal model's is on no one class."""
    for calibration in by_class:
        if not calibration.class_name or effect.name.startswith(f"{calibration.class_name}~"):
            return calibration
    return None
