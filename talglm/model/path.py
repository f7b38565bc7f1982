"""A path of penalties, as users meet it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from talglm.model.model import Model
from talglm.model.present import path_plot


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The fits of one model along a sequence of penalties, as `talglm.fit_path` returns them.

    The tables have a row for each strength of the penalty, `alpha`, from the largest down. If the path was
    fitted without folds, the held-out deviances are NaN, and the chosen alphas and models are None.

    coef: the coefficients, with a column for each. Each is within about a fiftieth of its standard error of
        the exact one.
    scores: the `mean_deviance` on the held-out folds, its standard error `se`, and the count of slopes that
        are not zero, `n_nonzero`.
    best_alpha, best: the alpha with the least mean deviance, and the exact `Model` at that alpha.
    one_se_alpha, one_se: the largest alpha whose mean deviance is within one standard error of the least,
        and the exact `Model` at that alpha.
    n_passes: how many times the data was read in full, for all of these.
    """

    coef: pd.DataFrame
    scores: pd.DataFrame
    best_alpha: float | None
    best: Model | None
    one_se_alpha: float | None
    one_se: Model | None
    n_passes: int
    _slopes: tuple[str, ...]  # the columns of `coef` that are drawn
    _has_converged: bool

    def __repr__(self) -> str:
        description = f"{len(self.coef):,} alphas"
        if self.best:
            description += f"; best {self.best_alpha:.4g}, within one standard error {self.one_se_alpha:.4g}"
        return f"<talglm.Path: {description}>"

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the slopes against alpha and, below them, the held-out mean deviance with its error band.

        axes: matplotlib axes to draw on, one for each picture. By default a new figure is made.

        Returns an array of the axes. A path without folds has only the first picture.
        """
        chosen = {"best": self.best_alpha, "one se": self.one_se_alpha} if self.best else {}
        return path_plot.draw_path(self.coef[list(self._slopes)], self.scores, chosen, axes)
