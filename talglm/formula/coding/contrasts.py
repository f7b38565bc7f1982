"""The contrasts other than treatment's. R and statsmodels agree on their values."""

from collections.abc import Sequence

import numpy as np

from talglm._types import Array

_POLYNOMIALS = (".Linear", ".Quadratic", ".Cubic")


def contrast_matrix(kind: str, n_levels: int) -> Array:
    """Return the contrasts "sum", "helmert", "diff" or "poly", as n_levels − 1 columns by n_levels.

    For three levels, sum's are (1, 0, −1) and (0, 1, −1), and Helmert's are (−1, 1, 0) and (−1, −1, 2).
    Diff's are the steps (0, 1, 1) and (0, 0, 1), each less its mean.
    """
    if kind == "sum":
        return np.column_stack([np.eye(n_levels - 1), np.full(n_levels - 1, -1.0)])
    if kind == "helmert":
        return np.asarray(np.diag(np.arange(n_levels))[1:] - np.tri(n_levels - 1, n_levels))
    if kind == "diff":
        steps = 1.0 - np.tri(n_levels - 1, n_levels)
        return np.asarray(steps - steps.mean(axis=1, keepdims=True))
    # Gram's polynomials. Each is the last times the score, less its part along the earlier ones.
    scores = np.arange(n_levels) - (n_levels - 1) / 2
    rows = np.full((n_levels, n_levels), n_levels**-0.5)
    for degree in range(1, n_levels):
        row = scores * rows[degree - 1]
        row -= (rows[:degree] @ row) @ rows[:degree]
        rows[degree] = row / np.linalg.norm(row)
    return rows[1:]


def contrast_names(kind: str, labels: Sequence[str]) -> list[str]:
    """Return what statsmodels adds to the factor's name for each column, such as `[S.a]` or `.Linear`."""
    if kind == "sum":
        return [f"[S.{text}]" for text in labels[:-1]]
    if kind == "helmert":
        return [f"[H.{text}]" for text in labels[1:]]
    if kind == "diff":
        return [f"[D.{text}]" for text in labels[:-1]]
    higher = [f"^{degree}" for degree in range(4, len(labels))]
    return [*_POLYNOMIALS, *higher][: len(labels) - 1]
