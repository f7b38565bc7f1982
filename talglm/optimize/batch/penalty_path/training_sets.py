"""Finds which folds of a cross-validation can be scored.

If the rows outside a fold lack a class, their fit gives it no chance, and the fold's deviance is infinite
at every strength. Any finite score would only show where the intercept had stopped on its way to infinity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.errors import FitError, listing
from talglm.families.binomial import Binomial
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary

LEAST_FOLDS = 2  # for a standard error of the scores


@dataclass(frozen=True)
class TrainingSet:
    """What the rows outside one fold have of the response."""

    fold: str  # its name in messages
    rows: DataSummary
    class_weights: Array | None  # in a multinomial or ordinal model


def unscorable_folds(coordinates: Coordinates, training: Mapping[int, TrainingSet]) -> dict[int, str]:
    """Return the folds whose training sets lack a class, each with a clause that says so.

    The other folds can still choose a strength, unless they are too few, or have only one class to score.
    Then this raises a FitError.
    """
    family = coordinates.layout.family
    if family.has_intercept and not coordinates.has_constant:  # the penalty keeps all finite
        return {}
    causes = {}
    has_one_class = False
    for number, outside in training.items():
        if outside.class_weights is None:
            lacking = _lacking_side(coordinates, outside.rows)
            n_present = 1
        else:
            lacking = _lacking_classes(getattr(family, "classes", ()), outside.class_weights)
            n_present = int(np.count_nonzero(outside.class_weights))
        if lacking:
            response = coordinates.encoding.spec.formula.response
            assert response
            causes[number] = f"{outside.fold} has every row in which {response.name} is {lacking}"
            has_one_class |= n_present == 1
    if causes and (has_one_class or len(training) - len(causes) < LEAST_FOLDS):
        raise FitError(
            f"No alpha has a finite score: {listing(causes.values(), 3)}, which leaves none to train on. "
            "Name folds that share those rows out, or merge rare classes."
        )
    return causes


def _lacking_classes(classes: Sequence[str], weights: Array) -> str:
    """Return the names of the classes without weight as text, which is empty if there are none."""
    return " or ".join(repr(name) for name, weight in zip(classes, weights, strict=True) if not weight)


def _lacking_side(coordinates: Coordinates, rows: DataSummary) -> str:
    """Return what a response lacks that is always on one edge of its range, or else no text."""
    family = coordinates.layout.family
    classes = coordinates.encoding.classes
    least, greatest = rows.extremes[:2]
    if greatest == 0 and not family.accepts(np.array([-1.0]))[0]:
        return repr(classes.labels[1]) if classes else "above 0"
    if least == 1 and isinstance(family, Binomial):
        return repr(classes.labels[0]) if classes else "below 1"
    return ""
