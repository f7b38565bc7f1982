"""Draws the effects of a grouping's levels, whether they are random or absorbed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.formula.expressions.levels import Levels
from talglm.inference.record import Record
from talglm.model.present.captions import effect_name
from talglm.model.present.level_axes import LevelAxes, height_for
from talglm.model.present.plot_parts import INK, MOST_LABELS, tidy

_BINS = 40  # of a histogram


class GroupEffect(NamedTuple):
    """One effect of a grouping, such as its intercept or a slope, with a value for each level."""

    title: str
    levels: Levels
    values: Array

    @property
    def height(self) -> float:
        """The inches that the picture needs for the levels' names, or zero if the usual height will do."""
        return height_for(self.levels.labels) if len(self.levels) <= MOST_LABELS else 0.0


def group_effects(record: Record) -> Iterator[GroupEffect]:
    """Yield each effect of each grouping, but none that is the same for all the levels."""
    n_absorbed = len(record.encoding.absorbed_groups)
    groups = [*record.encoding.absorbed_groups, *record.encoding.random_groups]
    for number, (group, by_level) in enumerate(zip(groups, record.effects, strict=False)):
        for name, values in zip(group.effects, by_level.T, strict=True):
            if number < n_absorbed:
                kind = "absorbed effects"
            else:
                kind = "random intercepts" if name == "Intercept" else f"random slopes of {name}"
            if np.ptp(values) > 0:
                yield GroupEffect(f"{group.name}: {kind}", group.levels, values)


def draw_group_effect(record: Record, effect: GroupEffect, axes: Any) -> Any:
    """Draw a point for each of a few levels, or a histogram of many, and return the axes."""
    label = effect_name(record, exponentiate=False)
    if len(effect.levels) <= MOST_LABELS:
        along = LevelAxes.named(axes, effect.levels.labels)
        along.plot(np.arange(len(effect.levels)), effect.values, "o", color=INK, markersize=4)
        return along.finish(label)
    low, high = effect.values.min(), effect.values.max()
    # The edges are given, since NumPy refuses to divide a range that is mostly rounding.
    axes.hist(effect.values, np.linspace(low, high, _BINS + 1), color=INK, alpha=0.6)
    axes.set(xlabel=f"{label}, for {len(effect.levels):,} levels", ylabel="Levels")
    axes.yaxis.get_major_locator().set_params(integer=True)
    return tidy(axes, "y")
