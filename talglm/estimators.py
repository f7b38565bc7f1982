"""scikit-learn estimators over the same fit. They need the extra `ml`."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from dask.base import is_dask_collection

from talglm import limits
from talglm.api.fit import fit_named_arrays, open_arrays, session_for
from talglm.api.fit_path import fit_spec
from talglm.api.path_plan import PathPlan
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
from talglm.optimize.objective.penalties import ElasticNet, Firth

import_extra("sklearn", "ml")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]

_RESCUE_ALPHA = 1e-6  # a ridge that makes the coefficients finite where the classes are separated completely
_GRID_RATIO = 1e-4  # always, where glmnet's follows the number of rows: weights are to act as repeated rows


def _lazy(value: Any) -> Any:
    """Return a Dask frame or series as a Dask array, and anything else as it is."""
    return value.to_dask_array() if hasattr(value, "to_dask_array") else value


class _GLM(BaseEstimator):  # type: ignore[misc]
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

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """Return X and y, checked. Dask input is checked as it is read, since scikit-learn would load it."""
        if not (is_dask_collection(X) or is_dask_collection(y)):
            return validate_data(self, X, y, dtype=np.float64, **checks)  # type: ignore[no-any-return]
        self._features(X, reset=True)
        return _lazy(X), _lazy(y) if is_dask_collection(y) else column_or_1d(y)

    def _features(self, X: Any, *, reset: bool = False) -> Any:
        """Return X once its columns are seen to be the fit's; or with `reset`, remember its columns."""
        if not is_dask_collection(X):
            return validate_data(self, X, dtype=np.float64, reset=reset)
        if hasattr(X, "columns"):
            without_rows = X._meta
        else:
            if np.isnan(X.shape[1:]).any():
                X = X.copy().compute_chunk_sizes()
            without_rows = np.empty((0, *X.shape[1:]))
        validate_data(self, without_rows, reset=reset, skip_check_array=True)
        return _lazy(X)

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
        values = self.model_.predict(self._features(X), kind=kind)
        return values.map_blocks(_complete, dtype=float) if is_dask_collection(values) else values


def _complete(values: Any) -> Any:
    """Return a block of predictions, or raise scikit-learn's error if a row lacked a value."""
    if np.isnan(values).any():
        raise ValueError("Input X contains NaN.")
    return values


def _mean(values: Any, weights: Any) -> float:
    """Return the mean of a Dask array, with any weights."""
    return float(values.mean() if weights is None else (values * weights).sum() / weights.sum())


def _dask_vector(vector: Any) -> Any:
    """Return a Dask array of one dimension and a known length, or None for None."""
    import dask.array as da

    if vector is None:
        return None
    array = da.asarray(_lazy(vector) if is_dask_collection(vector) else np.asarray(vector))
    if np.isnan(array.shape[0]):
        array = array.copy().compute_chunk_sizes()
    return array.ravel()


def _classes_in(y: Any) -> Any:
    """Return the sorted labels of a NumPy or Dask vector, or raise scikit-learn's error if they are none."""
    if not is_dask_collection(y):
        check_classification_targets(y)
        return np.unique(y)
    unknown_sizes = ((np.nan,) * y.numblocks[0],)
    by_block = y.map_blocks(lambda block: np.unique(np.asarray(block)), chunks=unknown_sizes, dtype=y.dtype)
    labels = by_block.compute()
    # Only floats may be no classes. Of other labels, scikit-learn would warn that most are distinct.
    check_classification_targets(labels if labels.dtype.kind == "f" else labels[:1])
    return np.unique(labels)


class GLMRegressor(RegressorMixin, _GLM):  # type: ignore[misc]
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
        """Fit to NumPy or Dask arrays or frames."""
        if family_of(self.family).has_classes:
            raise SpecError("GLMRegressor is for numbers. For classes, use GLMClassifier or talglm.fit.")
        self._fit(*self._validated(X, y, y_numeric=True), sample_weight, self.family)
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
        predicted, y, weights = map(_dask_vector, (self.predict(X), y, sample_weight))
        return 1 - _mean((y - predicted) ** 2, weights) / _mean((y - _mean(y, weights)) ** 2, weights)


class GLMClassifier(ClassifierMixin, _GLM):  # type: ignore[misc]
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
        """Fit to NumPy or Dask arrays or frames."""
        X, y = self._validated(X, y)
        if is_dask_collection(y) and y.ndim > 1:
            y = y[:, 0]
        self.classes_ = _classes_in(y)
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
        return _blockwise(self.classes_.take, likeliest, self.classes_.dtype)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy, without loading Dask input."""
        if not is_dask_collection(X):
            return float(super().score(X, y, sample_weight))
        predicted, y, weights = map(_dask_vector, (self.predict(X), y, sample_weight))
        return _mean(predicted == y, weights)


class _CrossValidated(_GLM):
    """Replaces an estimator's one fit by a cross-validated path."""

    alphas: Any
    cv: Any
    standardize: bool

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> None:
        """Fit `path_`, and take its best model as `model_`."""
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
        plan = PathPlan.of(self.l1_ratio, self.alphas, named, None, self.standardize, self.factors)
        if isinstance(plan.alphas, Grid):
            plan = replace(plan, alphas=Grid(plan.alphas.size, _GRID_RATIO))
        with session_for(source, options) as session:
            self.path_, _ = fit_spec(session, spec, plan, options)
        self.model_ = self.path_.best
        self.alpha_ = self.path_.best_alpha
        self.n_iter_ = self.path_.n_passes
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
        """Return each row's fold in scikit-learn's splits, which must hold out each row exactly once."""
        wanted = "cv must be a number of folds; or, for data in memory, a splitter or its splits"
        if self.cv is None or is_dask_collection(X):
            raise SpecError(f"{wanted}.")
        rows = np.arange(len(X))
        numbers = np.zeros(len(X), int)
        times_held_out = np.zeros(len(X), int)
        trains_on_the_rest = True
        try:
            for number, split in enumerate(check_cv(self.cv).split(X, y)):
                if number == limits.FOLDS:
                    raise ValueError(f"it has more than {limits.FOLDS} folds")
                train, test = (rows[part] for part in split)
                numbers[test] = number
                times_held_out[test] += 1
                is_partition = len(np.union1d(train, test)) == len(train) + len(test) == len(X)
                trains_on_the_rest &= is_partition or not len(test)
        except (ValueError, TypeError, IndexError) as error:
            raise SpecError(f"{wanted}, such as list(GroupKFold().split(X, y, groups)): {error}") from None
        if (times_held_out != 1).any() or not trains_on_the_rest:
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


def _blockwise(function: Any, values: Any, dtype: Any) -> Any:
    """Apply a function to a NumPy vector, or lazily to each block of a Dask one."""
    if is_dask_collection(values):
        return values.map_blocks(function, meta=np.empty(0, dtype))
    return function(values)
