"""Whether a model has a finite optimum, by linear programming (Konis, 2007)."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

POSITIVE = 1e-5  # the least margin that counts, with rows of length 1 and a direction in the unit cube
SINGULAR = 1e-7  # of the largest singular value


def null_space(matrix):
    if len(matrix) == 0:
        return np.eye(matrix.shape[1])
    return linalg.null_space(np.linalg.qr(matrix, mode="r"), rcond=SINGULAR)


def unit_rows(matrix):
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


def separated(problem):
    """Return, for each inequality of the family's `recession`, whether some direction makes it strict.

    Along such a direction the loss falls for ever. Only unpenalised parameters can take part in it.
    """
    free = problem.design[:, :, problem.is_free_gamma]
    rising, level = problem.family.recession(problem.y, free)
    found = np.zeros(len(rising), bool)
    if rising.size == 0:
        return found
    rising = unit_rows(rising) @ null_space(unit_rows(level))
    while rising.size and not found.all():
        rest = rising[~found]
        best = optimize.linprog(-rest.sum(axis=0), A_ub=-rest, b_ub=np.zeros(len(rest)), bounds=(-1, 1))
        is_strict = rest @ best.x > POSITIVE
        if not is_strict.any():
            break
        found[~found] = is_strict
    return found


def separated_rows(problem):
    """Return which rows can be fitted perfectly, in a family with one predictor."""
    found = problem.family.escapes(problem.y) != 0
    found[found] = separated(problem)
    return found


def undetermined(problem, is_kept):
    """Return which parameters the kept rows leave undetermined, in a family with one predictor."""
    is_in = problem.is_free & problem.coordinates.any(axis=1)  # an aliased parameter is held at zero
    if not is_kept.any():
        return is_in
    by_row = {name: getattr(problem, name)[is_kept] for name in ("y", "weights", "predictors", "offsets")}
    kept = replace(problem, **by_row)
    rank = kept.rank(is_in)
    # On those rows, such a parameter's column adds nothing to the others.
    return is_in & np.array([kept.rank(is_in & ~is_it) == rank for is_it in np.eye(len(is_in), dtype=bool)])
