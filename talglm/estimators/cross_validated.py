"""Chooses an estimator's penalty by cross-validation, with talglm's folds or with scikit-learn's."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from talglm import limits
from talglm.api.fit import open_arrays, session_for
from talglm.api.fit_path import fit_spec
from talglm.api.path_plan import PathPlan
from talglm.data.encode.keys import Folds
from talglm.errors import SpecError, check_number
from talglm.estimators.base import GLMEstimator
from talglm.fitting.fit_options import Options
from talglm.formula.expressions.parsing import quote
from talglm.optimize.batch.penalty_path.grid import Grid

_GRID_RATIO = 1e-4  # always, where glmnet's follows the number of rows: weights are to act as repeated rows


class CrossValidated(GLMEstimator):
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
        n_rows = X.shape[0]
        rows = np.arange(n_rows)
        numbers = np.zeros(n_rows, int)
        times_held_out = np.zeros(n_rows, int)
        trains_on_the_rest = True
        try:
            for number, split in enumerate(check_cv(self.cv).split(X, y)):
                if number == limits.FOLDS:
                    raise ValueError(f"it has more than {limits.FOLDS} folds")
                train, test = (rows[part] for part in split)
                numbers[test] = number
                times_held_out[test] += 1
                is_partition = len(np.union1d(train, test)) == len(train) + len(test) == n_rows
                trains_on_the_rest &= is_partition or not len(test)
        except (ValueError, TypeError, IndexError) as error:
            raise SpecError(f"{wanted}, such as list(GroupKFold().split(X, y, groups)): {error}") from None
        if (times_held_out != 1).any() or not trains_on_the_rest:
            raise SpecError("cv must hold out each row once and train on all the others, as KFold does.")
        return numbers
