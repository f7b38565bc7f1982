"""From a path's held-out losses to its scores and the strengths that they choose, and doubts about those."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.errors import FitError, listing
from talglm.optimize.batch.penalty_path.fits import PathFit

_LEVEL = 0.1  # standard errors: a score this near the best is level with it
_BEYOND_CHANCE = 10  # dispersions, which a material gain in deviance must pass
_MATERIAL_SHARE = 1e-3  # of the deviance, which it must also pass
_PERFECT = 1e-4  # of the first score: the fit is all but perfect, and nothing material is left to gain
_NEARBY = 3  # strengths within this factor are neighbours
_IMPOSSIBLE = (
    "a training set's model is impossible for some held-out rows. Choose other folds, or another link"
)


@dataclass(frozen=True)
class PathScores:
    """Each strength's mean deviance over the held-out rows, and its standard error, as in cv.glmnet."""

    mean: Array
    se: Array

    @classmethod
    def of(cls, path: PathFit) -> "PathScores":
        """Return the scores of a path with folds, or raise a FitError if none is finite."""
        weights = np.array([path.weights[fold] for fold in path.held_out])
        with np.errstate(invalid="ignore"):  # a fold's rows may be outside the domain of its fit
            by_fold = 2 * np.column_stack([*path.held_out.values()]) / weights
            mean = np.average(by_fold, axis=1, weights=weights)
            variance = np.average((by_fold - mean[:, None]) ** 2, axis=1, weights=weights)
        if not np.isfinite(mean).any():
            raise FitError(f"No alpha has a finite score: {_IMPOSSIBLE}.")
        return cls(mean, np.sqrt(variance / (len(weights) - 1)))

    @property
    def best(self) -> int:
        """Return the position of the strength with the least mean deviance."""
        return int(self.mean.argmin())

    @property
    def one_se(self) -> int:
        """Return the position of the largest strength that is within one standard error of the best."""
        return int(np.argmax(self.mean <= self.mean[self.best] + self.se[self.best]))


def doubts_about_scores(path: PathFit, scores: PathScores) -> Iterator[str]:
    """Yield a warning for each reason not to trust the scores or their choice."""
    if path.unscored:
        yield (
            f"The scores leave out {len(path.unscored)} of the {len(path.weights)} folds, since "
            f"{listing(path.unscored, 3)}, which leaves none to train on. Merge rare classes."
        )
    is_lost = ~np.isfinite(scores.mean)
    if is_lost.any():
        alphas = listing(f"{alpha:.3g}" for alpha in path.alphas[is_lost])
        yield f"The score is infinite at alpha {alphas}: {_IMPOSSIBLE}."
    if _ends_too_soon(path, scores):
        yield (
            f"No alpha scores clearly better than the weakest, {path.alphas[-1]:.3g}, which still holds the "
            "coefficients well back, so the best strength is probably below it. Add weaker ones to alphas."
        )


def _ends_too_soon(path: PathFit, scores: PathScores) -> bool:
    """Return whether strengths below the last would probably score materially better.

    The scores need not be falling there. They are level while no further slope has entered.
    """
    best, last = scores.best, len(path.alphas) - 1
    is_perfect = scores.mean[last] <= _PERFECT * scores.mean[0]
    if last == 0 or path.alphas[last] == 0 or is_perfect:
        return False
    if scores.mean[last] > scores.mean[best] + _LEVEL * scores.se[best]:
        return False
    if path.headroom is None:  # only the scores can tell
        return best == last and bool(path.alphas[scores.one_se] < _NEARBY * path.alphas[last])
    deviance = scores.mean[last] * path.rows.weight
    gain, dispersion = path.headroom
    return bool(gain > max(_BEYOND_CHANCE * dispersion, _MATERIAL_SHARE * deviance))
