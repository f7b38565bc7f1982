"""Average marginal effects, with standard errors by the delta method."""

import numpy as np
import pandas as pd

from twin.reference.covariances import covariance, standard_errors
from twin.reference.predictions import encode
from twin.reference.variables import Basis, Factor, Flag, Indicators, Number, numbers

IMAGINARY_STEP = 1e-40  # Im f(x + ih) / h is f'(x), with no subtraction to lose digits in
GAMMA_STEP = 3e-3  # in standard errors. Under a strong ridge, a shorter step is lost in rounding


def marginal_effects(fit):
    """Return the estimate and the standard error of each effect, and for each class if there are classes."""
    matrix = covariance(fit)
    noise = min(fit.dispersion, fit.deviance / fit.n_obs)  # one row can make Pearson's statistic immense
    steps = GAMMA_STEP * np.sqrt(noise / np.diag(fit.information()))
    rows = {}
    for name, effect in effects(fit):
        slopes = [(effect(fit.gamma + step) - effect(fit.gamma - step)) / 2 for step in np.diag(steps)]
        se = standard_errors(np.array(slopes).T / steps, matrix)
        labels = [f"{label}~{name}" for label in fit.family.classes] if fit.family.has_classes else [name]
        rows |= zip(labels, zip(effect(fit.gamma), se, strict=True), strict=True)
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se"], float)


def effects(fit):
    """Yield the name of each effect, and the effect as a function of γ. Absorbed columns have none."""
    absorbed = {name for group in fit.spec.absorbed for name in group.columns}
    variables = [each for each in fit.spec.term_variables if absorbed.isdisjoint(each.columns)]
    for variable in variables:
        if isinstance(variable, Flag):
            yield variable.text, switch(fit, variable, 0.0, 1.0)
        if isinstance(variable, Factor):
            base = fit.design.base(variable)
            is_only_a_multiplier = isinstance(variable, Indicators) and (variable,) not in fit.spec.terms
            name = variable.columns[0] if is_only_a_multiplier else variable.text
            for level in fit.design.levels[variable]:
                if level != base:
                    yield f"{name}[T.{level}]", switch(fit, variable, base, level)
    smooth = [each for each in variables if isinstance(each, Basis) or getattr(each, "is_smooth", False)]
    for column in dict.fromkeys(name for each in smooth for name in each.columns):
        yield column, derivative(fit, column)


def average(fit, values):
    return np.atleast_1d(np.average(values, axis=0, weights=fit.rows.total_weights))


def switch(fit, variable, base, level):
    """Return the mean change of the prediction when every row moves from the base to the level."""
    before, after = (encode(fit, fit.design.matrix(fit.rows.frame, {variable: at})) for at in (base, level))

    def mean(design, gamma):
        eta = design @ gamma + fit.problem.offsets
        return fit.family.mean(eta if fit.family.allows(eta).all() else np.nan * eta)

    return lambda gamma: average(fit, mean(after, gamma) - mean(before, gamma))


def derivative(fit, column):
    """Return the mean derivative of the prediction by a column, whose bands and comparisons stay fixed."""
    frame = fit.rows.frame
    moved = frame.assign(**{column: numbers(frame[column]) + 1j * IMAGINARY_STEP})
    held = {each: each.values(frame) for each in fit.spec.predictors if not isinstance(each, Number | Basis)}
    slopes = encode(fit, fit.design.matrix(moved, held).imag / IMAGINARY_STEP)
    return lambda gamma: average(fit, fit.family.mean_change(fit.problem.eta(gamma), slopes @ gamma))
