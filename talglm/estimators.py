"""scikit-learn estimators over the same fit. They need the extra `ml`."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from dask.base import is_dask_collection

from talglm import limits
from talglm.api.fit import fit_named_arrays, open_arrays, session_for
from talglm.api.fit_path import PathPlan, fit_spec
from talglm.data.encode.keys import Folds
from talglm.errors import (
    CompleteSeparationError,
    SeparationWarning,
    SpecError,
    check_number,
    import_extra,
    warn,
)
from talglm.families.catalogue import family_of
from talglm.fitting.fit_options import Options
from talglm.formula.expressions.parsing import quote
from talglm.optimize.batch.penalty_path.grid import Grid
from talglm.optimize.objective.penalties import ElasticNet

import_extra("sklearn", "ml")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]

_RESCUE_ALPHA = 1e-6
_GRID_RATIO = 1e-4  # always, where glmnet's follows the number of rows: weights are to act as repeated rows


def _lazy(value: Any) -> Any:
    """A Dask frame or series as a Dask array; anything else as it is."""
    return value.to_dask_array() if hasattr(value, "to_dask_array") else value


class _GLM(BaseEstimator):  # type: ignore[misc]
    link: str | None
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    solver: Any
    tol: float
    max_passes: int
    seed: int

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """scikit-learn's own checks would load Dask collections, so those are checked as they are read."""
        if not (is_dask_collection(X) or is_dask_collection(y)):
            return validate_data(self, X, y, dtype=np.float64, **checks)  # type: ignore[no-any-return]
        self._features(X, reset=True)
        return _lazy(X), _lazy(y) if is_dask_collection(y) else column_or_1d(y)

    def _features(self, X: Any, *, reset: bool = False) -> Any:
        if not is_dask_collection(X):
            return validate_data(self, X, dtype=np.float64, reset=reset)
        X = X if hasattr(X, "columns") or not np.isnan(X.shape[1:]).any() else X.copy().compute_chunk_sizes()
        validate_data(
            self,
            X._meta if hasattr(X, "columns") else np.empty((0, *X.shape[1:])),
            reset=reset,
            skip_check_array=True,
        )
        return _lazy(X)

    def _options(self, y: Any, sample_weight: Any, family: Any) -> dict[str, Any]:
        if sample_weight is not None and not is_dask_collection(sample_weight):
            sample_weight = np.full(len(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            sample_weight = check_array(
                sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
        own = {name: getattr(self, name) for name in ("link", "tol", "max_passes", "seed")}
        return own | {"family": family, "weights": sample_weight, "missing": "raise", "progress": False}

    @property
    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> None:
        shared = self._options(y, sample_weight, family) | {"solver": self.solver}

        def fitted(penalty: ElasticNet) -> Any:
            return fit_named_arrays(
                X, y, self._names, self.fit_intercept, Options.of(shared | {"penalty": penalty})
            )

        try:
            self.model_ = fitted(ElasticNet(self.alpha, self.l1_ratio))
        except CompleteSeparationError:
            warn(
                "The features separate the classes completely, so no coefficient has a finite estimate. "
                f"They were fitted with alpha={_RESCUE_ALPHA}; set alpha to choose the penalty yourself.",
                SeparationWarning,
            )
            self.model_ = fitted(ElasticNet(_RESCUE_ALPHA))
        self.n_iter_ = self.model_.n_passes

    def _coefficients(self) -> tuple[Any, Any]:
        """Intercepts, and a row of slopes for each. An aliased column counts as zero."""
        table = self.model_.coef.fillna(0.0).to_numpy().reshape(-1, self.n_features_in_ + self.fit_intercept)
        return table[:, 0] * self.fit_intercept, table[:, int(self.fit_intercept) :].copy()

    def _predict(self, X: Any, kind: str) -> Any:
        check_is_fitted(self, "model_")
        values = self.model_.predict(self._features(X), kind=kind)
        return values.map_blocks(_complete, dtype=float) if is_dask_collection(values) else values


def _complete(values: Any) -> Any:
    if np.isnan(values).any():
        raise ValueError("Input X contains NaN.")
    return values


def _mean(values: Any, weights: Any) -> float:
    return float(values.mean() if weights is None else (values * weights).sum() / weights.sum())


def _side_by_side(*vectors: Any) -> list[Any]:
    """Dask arrays with the same chunks. None stays None."""
    import dask.array as da

    arrays = [
        None if v is None else da.asarray(_lazy(v) if is_dask_collection(v) else np.asarray(v))
        for v in vectors
    ]
    arrays = [a.copy().compute_chunk_sizes() if a is not None and np.isnan(a.shape[0]) else a for a in arrays]
    return [None if a is None else a.ravel() for a in arrays]


class GLMRegressor(RegressorMixin, _GLM):  # type: ignore[misc]
    """A generalized linear model for a numeric target. The arguments are those of `talglm.fit`.

    After `fit`: `coef_`, `intercept_`, `n_iter_`, and `model_`, the `talglm.Model` with its inference.
    On Dask input, predictions are lazy. There is no penalty unless `alpha` is set.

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
    ) -> None:
        self.family, self.link, self.alpha, self.l1_ratio = family, link, alpha, l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self.family, "name", self.family) != "gaussian"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to NumPy or Dask arrays or frames."""
        if family_of(self.family).has_classes:
            raise SpecError("GLMRegressor is for numbers. For classes, use GLMClassifier or talglm.fit.")
        self._fit(*self._validated(X, y, y_numeric=True), sample_weight, self.family)
        intercepts, slopes = self._coefficients()
        self.intercept_, self.coef_ = float(intercepts[0]), slopes[0]
        return self

    def predict(self, X: Any) -> Any:
        """The fitted mean of each row."""
        return self._predict(X, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², without loading Dask input."""
        if not is_dask_collection(X):
            return float(super().score(X, y, sample_weight))
        predicted, y, weights = _side_by_side(self.predict(X), y, sample_weight)
        return 1 - _mean((y - predicted) ** 2, weights) / _mean((y - _mean(y, weights)) ** 2, weights)


class GLMClassifier(ClassifierMixin, _GLM):  # type: ignore[misc]
    """Logistic regression for any labels: binomial for two classes, and multinomial for more.

    After `fit`: `classes_`, `coef_`, `intercept_`, `n_iter_`, and `model_`, the `talglm.Model`. On Dask
    input, predictions are lazy. There is no penalty unless `alpha` is set, and separation is a warning.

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
    ) -> None:
        self.link, self.alpha, self.l1_ratio, self.fit_intercept = link, alpha, l1_ratio, fit_intercept
        self.solver, self.tol, self.max_passes, self.seed = solver, tol, max_passes, seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to NumPy or Dask arrays or frames."""
        X, y = self._validated(X, y)
        if is_dask_collection(y):
            y = y if y.ndim == 1 else y[:, 0]
            labels = y.map_blocks(
                lambda block: np.unique(np.asarray(block)),
                chunks=((np.nan,) * y.numblocks[0],),
                dtype=y.dtype,
            ).compute()
        else:
            labels = y
        check_classification_targets(
            labels[:1] if is_dask_collection(y) and labels.dtype.kind != "f" else labels
        )
        self.classes_ = np.unique(labels)
        if len(self.classes_) < 2:
            raise ValueError(
                f"The target needs at least 2 classes, but has only one class: {self.classes_.tolist()}."
            )
        numbers = _blockwise(self.classes_.searchsorted, y, np.intp)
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
        """The linear predictor: one for two classes, and otherwise one for each class."""
        eta = self._predict(X, "link")
        if len(self.classes_) == 2:
            return eta
        return eta @ np.eye(len(self.classes_))[self._fitted_classes[1:]] + np.where(
            np.isinf(self.intercept_), -np.inf, 0.0
        )

    def predict_proba(self, X: Any) -> Any:
        """A column for each of `classes_`."""
        p = self._predict(X, "response")
        if len(self.classes_) == 2:
            return p[:, None] * np.array([-1.0, 1.0]) + np.array([1.0, 0.0])
        return p @ np.eye(len(self.classes_))[self._fitted_classes]

    def predict_log_proba(self, X: Any) -> Any:
        """The log of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> Any:
        """The most probable class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return _blockwise(self.classes_.take, likeliest, self.classes_.dtype)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy, without loading Dask input."""
        if not is_dask_collection(X):
            return float(super().score(X, y, sample_weight))
        predicted, y, weights = _side_by_side(self.predict(X), y, sample_weight)
        return _mean(predicted == y, weights)


class _CrossValidated(_GLM):
    alphas: Any
    cv: Any
    standardize: bool

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> None:
        options = Options.of(self._options(y, sample_weight, family))
        if isinstance(self.cv, Integral):
            check_number("cv", self.cv, 2, limits.FOLDS, whole=True)
            folds = self._folds_by_class(y)
        else:
            folds = self._fold_numbers(X, y)
        source, spec = open_arrays(X, y, self._names, self.fit_intercept, options, folds)
        if source.n_rows == 1:
            raise ValueError("Cross-validation needs more than 1 sample.")
        named = self.cv if folds is None else quote(source.columns[-1])
        plan = PathPlan.of(self.l1_ratio, self.alphas, named, None, self.standardize)
        if isinstance(plan.alphas, Grid):
            plan = replace(plan, alphas=Grid(plan.alphas.size, _GRID_RATIO))
        with session_for(source, options) as session:
            self.path_ = fit_spec(session, spec, plan, options)[0]
        self.model_, self.alpha_, self.n_iter_ = self.path_.best, self.path_.best_alpha, self.path_.n_passes
        self.alphas_ = self.path_.scores.index.to_numpy()

    def _folds_by_class(self, y: Any) -> Any:
        """Return folds that share out every class, if the seeded ones would hold one out whole; else None."""
        if not is_classifier(self) or is_dask_collection(y):
            return None
        drawn = Folds(int(self.cv), seed=self.seed).of_places(np.arange(len(y)))
        if all(np.ptp(drawn[y == each]) for each in np.unique(y)):
            return None
        numbers = np.empty(len(y), int)
        numbers[np.lexsort((drawn, y))] = np.arange(len(y)) % self.cv
        return numbers

    def _fold_numbers(self, X: Any, y: Any) -> Any:
        """Of scikit-learn's splits, which must be folds: each row is held out once, and trains otherwise."""
        wanted = "cv must be a number of folds; or, for data in memory, a splitter or its splits"
        if self.cv is None or is_dask_collection(X):
            raise SpecError(f"{wanted}.")
        rows, numbers, times = np.arange(len(X)), np.zeros(len(X), int), np.zeros(len(X), int)
        try:
            for number, split in enumerate(check_cv(self.cv).split(X, y)):
                if number == limits.FOLDS:
                    raise ValueError(f"it has more than {limits.FOLDS} folds")
                train, test = (rows[part] for part in split)
                numbers[test] = number
                times[test] += 1 if len(np.union1d(train, test)) == len(train) + len(test) == len(X) else 2
        except (ValueError, TypeError, IndexError) as error:
            raise SpecError(f"{wanted}, such as list(GroupKFold().split(X, y, groups)): {error}") from None
        if (times != 1).any():
            raise SpecError("cv must hold out each row once and train on all the others, as KFold does.")
        return numbers


class GLMRegressorCV(_CrossValidated, GLMRegressor):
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
    ) -> None:
        self.family, self.link, self.fit_intercept = family, link, fit_intercept
        self.alphas, self.l1_ratio, self.cv, self.standardize = alphas, l1_ratio, cv, standardize
        self.tol, self.max_passes, self.seed = tol, max_passes, seed


class GLMClassifierCV(_CrossValidated, GLMClassifier):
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
    ) -> None:
        self.link, self.fit_intercept = link, fit_intercept
        self.alphas, self.l1_ratio, self.cv, self.standardize = alphas, l1_ratio, cv, standardize
        self.tol, self.max_passes, self.seed = tol, max_passes, seed


def _blockwise(function: Any, values: Any, dtype: Any) -> Any:
    return (
        values.map_blocks(function, meta=np.empty(0, dtype))
        if is_dask_collection(values)
        else function(values)
    )
