"""A path of penalties, as users meet it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from talglm.model.model import Model
from talglm.model.present import plots


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """What `talglm.fit_path` gives. Its tables have a row for each alpha, from the largest down.

    coef: the coefficients, each within about a fiftieth of its standard error of the exact one.
    scores: `mean_deviance` on the held-out folds, its standard error `se`, and `n_nonzero` slopes.
    best_alpha, best: the alpha with the least mean deviance, and its exact `Model`.
    one_se_alpha, one_se: the same for the largest alpha within one standard error of that.
    n_passes: the full reads of the data, for all of those.

    Without folds, the scores are NaN and the two choices are None.
    """

    coef: pd.DataFrame
    scores: pd.DataFrame
    best_alpha: float | None
    best: Model | None
    one_se_alpha: float | None
    one_se: Model | None
    n_passes: int
    _slopes: tuple[str, ...]
    _has_converged: bool

    def __repr__(self) -> str:
        chosen = (
            f"; best {self.best_alpha:.4g}, within one standard error {self.one_se_alpha:.4g}"
            if self.best
            else ""
        )
        return f"<talglm.Path: {len(self.coef):,} alphas{chosen}>"

    def plot(self, *, axes: Any = None) -> Any:
        """The slopes against alpha, above the mean deviance with its error band, as two matplotlib axes."""
        chosen = {"best": self.best_alpha, "one se": self.one_se_alpha} if self.best else {}
        return plots.path(self.coef[list(self._slopes)], self.scores, chosen, axes)
