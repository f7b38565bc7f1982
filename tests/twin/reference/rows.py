"""The rows of a fit, and what each contributes beside its predictors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twin.reference.variables import Factor


@dataclass(frozen=True)
class Rows:
    frame: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray  # of one repeat of the row
    counts: np.ndarray  # how many rows it stands for

    def where(self, is_kept):
        return Rows(self.frame[is_kept], self.y[is_kept], self.weights[is_kept], self.counts[is_kept])

    @property
    def total_weights(self):
        return self.weights * self.counts


def values_or_ones(variable, frame):
    return variable.values(frame) if variable else np.ones(len(frame))


def filtered(spec, data):
    return data[spec.filter.values(data) == 1] if spec.filter else data


def is_incomplete(variables, frame):
    return np.any([np.zeros(len(frame), bool), *(each.is_missing(frame) for each in variables)], axis=0)


def offset_of(spec, frame):
    offsets = [each.values(frame) for each in (*spec.offset_terms, spec.offset) if each]
    return sum(offsets) + np.log(values_or_ones(spec.exposure, frame))


def codes(group, frame):
    """Return each row's level as a number from 0."""
    return pd.factorize(group.values(frame))[0]


def rows_of_fit(spec, data):
    """Return the rows that are fitted, and the family with the classes that they hold."""
    frame = filtered(spec, data)
    frame = frame[~is_incomplete(spec.variables, frame)]
    trials = values_or_ones(spec.trials, frame)
    weights = values_or_ones(spec.weights, frame) * trials
    rows = Rows(frame, spec.response.values(frame), weights, values_or_ones(spec.freq_weights, frame))
    rows = rows.where(rows.total_weights > 0)
    family = spec.family
    if isinstance(spec.response, Factor):
        classes = spec.response.levels(rows.frame)
        rows = replace(rows, y=np.array([classes.index(label) for label in rows.y], int))
        if family.has_classes:
            family = replace(family, classes=tuple(classes))
    else:
        rows = replace(rows, y=rows.y / values_or_ones(spec.trials, rows.frame))
    return without_idle_levels(rows, spec.absorbed, family), family


def without_idle_levels(rows, groups, family):
    """Drop the absorbed levels that have one row or are fitted perfectly, until none is left."""
    while len(rows.y):
        signs = escapes(family, rows.y)
        is_idle = np.zeros(len(rows.y), bool)
        for group in groups:
            level = codes(group, rows.frame)
            is_alone = np.bincount(level, rows.counts) == 1
            is_perfect = np.abs(np.bincount(level, signs)) == np.bincount(level)
            is_idle |= (is_alone | is_perfect)[level]
        if not is_idle.any():
            break
        rows = rows.where(~is_idle)
    return rows


def escapes(family, y):
    """Return which way each row would push an effect of its own without end, as +1, −1 or 0."""
    if family.has_classes:
        return 1 * (y == len(family.classes) - 1) - 1 * (y == 0)
    return family.escapes(y)
