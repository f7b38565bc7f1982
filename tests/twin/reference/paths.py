"""The elastic net along a path, and its cross-validation scores as `cv.glmnet` defines them."""

from dataclasses import replace

import numpy as np

from twin.reference.errors import NoAnswerError
from twin.reference.fit import set_up_on, solve
from twin.reference.separation import separated

TIED = 1 - 1e-6  # of λ


def at_strength(setup, alpha, rows=None):
    """Return the setup at another strength, and perhaps on other rows, with the same levels and knots."""
    spec = replace(setup.spec, penalty=replace(setup.spec.penalty, alpha=alpha))
    return set_up_on(spec, rows or setup.rows, setup.design, setup.problem.family)


def held_out_deviances(setup, alpha, folds):
    """Return the deviance of each fold under the fit to the other folds, and each fold's weight."""
    problem, deviances, weights = setup.problem, [], []
    for fold in np.unique(folds):
        is_held = folds == fold
        training = at_strength(setup, alpha, setup.rows.where(~is_held))
        lacks_class = problem.family.has_classes and set(training.rows.y) != set(problem.y)
        if lacks_class or separated(training.problem).any():
            raise NoAnswerError("a training set has no finite optimum")
        trained = solve(training)
        if not determines_predictions(trained, problem):
            raise NoAnswerError("a training set's lasso has many optima, which predict differently")
        eta = problem.predictors[is_held] @ (trained.problem.coordinates @ trained.gamma)
        eta += problem.offsets[is_held]
        if not problem.family.allows(eta).all():
            raise NoAnswerError("a held-out mean is outside the link's domain")
        deviances.append(problem.weights[is_held] @ problem.family.deviance(problem.y[is_held], eta))
        weights.append(problem.weights[is_held].sum())
    return np.array(deviances), np.array(weights)


def determines_predictions(trained, whole):
    """Return whether all the optima of a training set give the rows of the `whole` problem one prediction.

    They differ only in the columns whose gradient is as large as their λ (Tibshirani, 2013).
    """
    problem = trained.problem
    if problem.rank(problem.is_free) < whole.rank(problem.is_free):  # as if a free level is all in the fold
        return False
    if not problem.lasso.any() or problem.ridge.any():
        return True
    by_row = trained.family.derivatives(problem.y, trained.eta)[0]
    gradient = np.einsum("n,nm,nmp->p", problem.weights, by_row, problem.predictors)
    is_tied = np.abs(gradient) >= TIED * problem.lasso
    return problem.rank(is_tied) == whole.rank(is_tied)


def score(deviances, weights):
    """Return the mean deviance, and its standard error from the spread of the folds."""
    mean = deviances.sum() / weights.sum()
    variance = np.average((deviances / weights - mean) ** 2, weights=weights)
    return mean, np.sqrt(variance / (len(weights) - 1))
