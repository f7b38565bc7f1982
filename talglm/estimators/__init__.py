"""scikit-learn estimators over the same fit. They need the extra `ml`.

The public classes are defined here, since pickles name their module.
"""

from typing import Any, Self

import numpy as np
from dask.base import is_dask_collection

from talglm.errors import SpecError, import_extra
from talglm.families.catalogue import family_of

import_extra("sklearn", "ml")

from sklearn.base import ClassifierMixin, RegressorMixin  # noqa: E402

from talglm.estimators import inputs  # noqa: E402
from talglm.estimators.base import GLMEstimator  # noqa: E402
from talglm.estimators.cross_validated import CrossValidated  # noqa: E402

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]


class GLMRegressor(RegressorMixin, GLMEstimator):  # type: ignore[misc]
    """A generalized linear model for a numeric target. The arguments are those of `talglm.fit`.

    After `fit`: `coef_`, `intercept_`, `n_iter_`, and `model_`, the `talglm.Model` with its inference.
    On Dask input, predictions are lazy. There is no penalty unless `alpha` or `firth` is set.
    The keys of `factors`, `bounds` and `monotone` are a frame's columns, or else x0, x1 and so on.

    >>> GLMRegressor().fit([[0], [1], [2]], [1.0, 3.0, 5.0]).predict([[3]]).round(6)
    array([7.])
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        link: str | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float = 1e-3,
        max_passes: int = 100,
        seed: int = 0,
        factors: Any = None,
        bounds: Any = None,
        monotone: Any = None,
        firth: bool = False,
    ) -> None:
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.seed = seed
        self.factors = factors
        self.bounds = bounds
        self.monotone = monotone
        self.firth = firth

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self.family, "name", self.family) != "gaussian"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to NumPy, sparse or Dask arrays, or to frames."""
        if family_of(self.family).has_classes:
            raise SpecError("GLMRegressor is for numbers. For classes, use GLMClassifier or talglm.fit.")
        self._fit(*inputs.checked_for_fit(self, X, y, y_numeric=True), sample_weight, self.family)
        intercepts, slopes = self._coefficients()
        self.intercept_, self.coef_ = float(intercepts[0]), slopes[0]
        return self

    def predict(self, X: Any) -> Any:
        """Return the fitted mean of each row."""
        return self._predict(X, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², without loading Dask input."""
        if not is_dask_collection(X):
            return float(super().score(X, y, sample_weight))
        predicted, y, weights = map(inputs.dask_vector, (self.predict(X), y, sample_weight))
        variance = inputs.weighted_mean((y - inputs.weighted_mean(y, weights)) ** 2, weights)
        return 1 - inputs.weighted_mean((y - predicted) ** 2, weights) / variance


class GLMClassifier(ClassifierMixin, GLMEstimator):  # type: ignore[misc]
    """Logistic regression for any labels: binomial for two classes, and multinomial for more.

    After `fit`: `classes_`, `coef_`, `intercept_`, `n_iter_`, and `model_`, the `talglm.Model`. On Dask
    input, predictions are lazy. Without `alpha` or `firth` there is no penalty, and separation is a warning.

    >>> GLMClassifier(alpha=0.1).fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"]).predict([[4]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        *,
        link: str | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float = 1e-3,
        max_passes: int = 100,
        seed: int = 0,
        factors: Any = None,
        bounds: Any = None,
        monotone: Any = None,
        firth: bool = False,
    ) -> None:
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.seed = seed
        self.factors = factors
        self.bounds = bounds
        self.monotone = monotone
        self.firth = firth

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to NumPy, sparse or Dask arrays, or to frames."""
        X, y = inputs.checked_for_fit(self, X, y)
        if is_dask_collection(y) and y.ndim > 1:
            y = y[:, 0]
        self.classes_ = inputs.classes_in(y)
        if len(self.classes_) < 2:
            raise ValueError(
                f"The target needs at least 2 classes, but has only one class: {self.classes_.tolist()}."
            )
        numbers = inputs.blockwise(self.classes_.searchsorted, y, np.intp)
        self._fit(X, numbers, sample_weight, "binomial" if len(self.classes_) == 2 else "multinomial")
        # A class whose rows all have zero weight is not in the model, and has probability zero.
        self._fitted_classes = [int(name) for name in getattr(self.model_.family, "classes", (0, 1))]
        intercepts, slopes = self._coefficients()
        if len(self.classes_) == 2:
            self.intercept_, self.coef_ = intercepts, slopes
        else:  # a row for each class; the first is the reference
            self.intercept_ = np.full(len(self.classes_), -np.inf)
            self.coef_ = np.zeros((len(self.classes_), self.n_features_in_))
            self.intercept_[self._fitted_classes] = [0.0, *intercepts]
            self.coef_[self._fitted_classes[1:]] = slopes
        return self

    def decision_function(self, X: Any) -> Any:
        """Return the linear predictor: one for two classes, and otherwise one for each class."""
        eta = self._predict(X, "link")
        if len(self.classes_) == 2:
            return eta
        of_each_class = eta @ np.eye(len(self.classes_))[self._fitted_classes[1:]]
        is_absent = np.isinf(self.intercept_)
        return of_each_class + np.where(is_absent, -np.inf, 0.0)

    def predict_proba(self, X: Any) -> Any:
        """Return the probabilities, with a column for each of `classes_`."""
        p = self._predict(X, "response")
        if len(self.classes_) == 2:
            return p[:, None] * np.array([-1.0, 1.0]) + np.array([1.0, 0.0])  # 1 − p and p, lazily for Dask
        return p @ np.eye(len(self.classes_))[self._fitted_classes]

    def predict_log_proba(self, X: Any) -> Any:
        """Return the log of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> Any:
        """Return the most probable class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return inputs.blockwise(self.classes_.take, likeliest, self.classes_.dtype)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy, without loading Dask input."""
        if not is_dask_collection(X):
            return float(super().score(X, y, sample_weight))
        predicted, y, weights = map(inputs.dask_vector, (self.predict(X), y, sample_weight))
        return inputs.weighted_mean(predicted == y, weights)


class GLMRegressorCV(CrossValidated, GLMRegressor):
    """`GLMRegressor` with its `alpha` chosen by cross-validation, with the arguments of `talglm.fit_path`.

    `cv` is a number of folds, or a splitter such as `KFold`. After `fit` there are also `alpha_`, `alphas_`
    and `path_`, the `talglm.Path`.

    >>> x = np.random.default_rng(0).normal(size=(200, 2))
    >>> GLMRegressorCV(alphas=[5, 0.01]).fit(x, 2 * x[:, 0]).alpha_
    0.01
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        link: str | None = None,
        alphas: Any = 20,
        l1_ratio: float = 1.0,
        cv: Any = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-3,
        max_passes: int = 100,
        seed: int = 0,
        factors: Any = None,
        bounds: Any = None,
        monotone: Any = None,
    ) -> None:
        self.family = family
        self.link = link
        self.fit_intercept = fit_intercept
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.standardize = standardize
        self.tol = tol
        self.max_passes = max_passes
        self.seed = seed
        self.factors = factors
        self.bounds = bounds
        self.monotone = monotone


class GLMClassifierCV(CrossValidated, GLMClassifier):
    """`GLMClassifier` with its `alpha` chosen by the held-out log loss, as in `GLMRegressorCV`."""

    def __init__(
        self,
        *,
        link: str | None = None,
        alphas: Any = 20,
        l1_ratio: float = 1.0,
        cv: Any = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-3,
        max_passes: int = 100,
        seed: int = 0,
        factors: Any = None,
        bounds: Any = None,
        monotone: Any = None,
    ) -> None:
        self.link = link
        self.fit_intercept = fit_intercept
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.standardize = standardize
        self.tol = tol
        self.max_passes = max_passes
        self.seed = seed
        self.factors = factors
        self.bounds = bounds
        self.monotone = monotone
