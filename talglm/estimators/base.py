"""What all the estimators share: one fit of their arrays, and its coefficients and predictions."""

from typing import Any

import numpy as np
from dask.base import is_dask_collection
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted

from talglm.api.fit import fit_named_arrays
from talglm.errors import CompleteSeparationError, SeparationWarning, SpecError, warn
from talglm.estimators.inputs import checked_features
from talglm.fitting.fit_options import Options
from talglm.optimize.objective.penalties import ElasticNet, Firth

_RESCUE_ALPHA = 1e-6  # a ridge that makes the coefficients finite where the classes are separated completely


class GLMEstimator(BaseEstimator):  # type: ignore[misc]
    """What the regressor and the classifier share: checking the input, fitting, and predicting."""

    link: str | None
    alpha: float
    firth: bool = False  # also for an estimator that an earlier release pickled
    l1_ratio: float
    fit_intercept: bool
    solver: Any
    tol: float
    max_passes: int
    seed: int
    # These have defaults here too, since older pickles lack them.
    factors: Any = None
    bounds: Any = None
    monotone: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self, y: Any, sample_weight: Any, family: Any) -> dict[str, Any]:
        """Return the options of `talglm.fit` that every estimator has."""
        if sample_weight is not None and not is_dask_collection(sample_weight):
            sample_weight = np.full(len(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            sample_weight = check_array(
                sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
        settings = {
            name: getattr(self, name) for name in ("link", "tol", "max_passes", "seed", "bounds", "monotone")
        }
        return settings | {"family": family, "weights": sample_weight, "missing": "raise", "progress": False}

    @property
    def _names(self) -> list[str] | None:
        """The names of the columns, if X was a frame."""
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> None:
        """Fit `model_`. scikit-learn expects a result even from separated classes, so those get a ridge."""
        shared = self._options(y, sample_weight, family) | {"solver": self.solver}

        def fitted(penalty: ElasticNet | Firth) -> Any:
            return fit_named_arrays(
                X, y, self._names, self.fit_intercept, Options.of(shared | {"penalty": penalty})
            )

        try:
            self.model_ = fitted(self._penalty())
        except CompleteSeparationError:
            warn(
                "The features separate the classes completely, so no coefficient has a finite estimate. "
                f"They were fitted with alpha={_RESCUE_ALPHA}; set alpha to choose the penalty yourself.",
                SeparationWarning,
            )
            self.model_ = fitted(ElasticNet(_RESCUE_ALPHA))
        self.n_iter_ = self.model_.n_passes

    def _penalty(self) -> ElasticNet | Firth:
        """Return the penalty that the parameters ask for."""
        net = ElasticNet(self.alpha, self.l1_ratio, factors=self.factors)
        if not isinstance(self.firth, bool | np.bool_):
            raise SpecError(f"firth must be True or False, not {self.firth!r}.")
        if self.firth and net.alpha:
            raise SpecError("firth and alpha are two penalties. Give one of them.")
        return Firth() if self.firth else net

    def _coefficients(self) -> tuple[Any, Any]:
        """Return the intercepts, of shape (k,), and the slopes, (k, features). An aliased one is zero."""
        table = self.model_.coef.fillna(0.0).to_numpy().reshape(-1, self.n_features_in_ + self.fit_intercept)
        return table[:, 0] * self.fit_intercept, table[:, int(self.fit_intercept) :].copy()

    def _predict(self, X: Any, kind: str) -> Any:
        """Return the model's predictions of this kind, lazily for Dask input."""
        check_is_fitted(self, "model_")
        values = self.model_.predict(checked_features(self, X), kind=kind)
        return values.map_blocks(_complete, dtype=float) if is_dask_collection(values) else values


def _complete(values: Any) -> Any:
    """Return a block of predictions, or raise scikit-learn's error if a row lacked a value."""
    if np.isnan(values).any():
        raise ValueError("Input X contains NaN.")
    return values
