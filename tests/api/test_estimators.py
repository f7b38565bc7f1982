import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from conftest import make_rows
from dask_ml.model_selection import GridSearchCV, train_test_split
from dask_ml.preprocessing import Categorizer, DummyEncoder, StandardScaler
from dask_ml.wrappers import ParallelPostFit
from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import talglm
from talglm.estimators import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

ROWS = make_rows(1200)
X = ROWS[["x", "z"]].to_numpy()


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
@pytest.mark.filterwarnings("ignore:The fit does not determine")  # one check has more columns than rows
@parametrize_with_checks(
    [
        GLMRegressor(),
        GLMClassifier(),
        GLMRegressor("poisson", alpha=0.01),
        GLMClassifier(alpha=0.01, l1_ratio=0.5),
        GLMRegressorCV(alphas=4, cv=3),
        GLMClassifierCV(alphas=3, cv=2, l1_ratio=0.5),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_cross_validation_agrees_with_scikit_learns():
    alphas, folds = np.geomspace(1, 1e-3, 9), KFold(4, shuffle=True, random_state=0)
    ours = GLMRegressorCV(alphas=alphas, cv=folds).fit(X, ROWS.amount)
    theirs = LassoCV(alphas=alphas, cv=folds, tol=1e-12).fit(X, ROWS.amount)
    np.testing.assert_allclose(ours.path_.scores.mean_deviance, theirs.mse_path_.mean(axis=1))
    np.testing.assert_allclose([ours.alpha_, *ours.coef_], [theirs.alpha_, *theirs.coef_])
    with pytest.raises(talglm.SpecError, match="hold out each row once"):
        GLMRegressorCV(cv=TimeSeriesSplit(3)).fit(X, ROWS.amount)


def test_cross_validation_takes_dask_arrays():
    lazy = GLMClassifierCV(alphas=4).fit(da.from_array(X, (300, 2)), da.from_array(ROWS.yes.to_numpy(), 300))
    np.testing.assert_allclose(lazy.coef_, GLMClassifierCV(alphas=4).fit(X, ROWS.yes).coef_, atol=1e-7)


def test_they_agree_with_scikit_learn():
    ours = GLMRegressor("poisson", alpha=0.1).fit(X, ROWS["count"], ROWS.w)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, ROWS["count"], ROWS.w)
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_])
    theirs = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, ROWS.g)
    np.testing.assert_allclose(
        GLMClassifier().fit(X, ROWS.g).predict_proba(X), theirs.predict_proba(X), atol=1e-8
    )


@pytest.mark.parametrize(
    ("kind", "target"), [(GLMRegressor, "amount"), (GLMClassifier, "yes"), (GLMClassifier, "g")]
)
def test_dask_input_stays_lazy_and_keeps_its_names(kind, target):
    frame, features = dd.from_pandas(ROWS.rename(columns={"z": "y"}), npartitions=3), ["x", "y"]
    model = kind().fit(frame[features], frame[target], sample_weight=frame.w)
    eager = kind().fit(X, ROWS[target], sample_weight=ROWS.w)
    assert list(model.feature_names_in_) == features
    assert model.model_.coef.index[-1].endswith("y")
    with dask.config.set(scheduler=lambda *graph, **more: pytest.fail("computed too soon")):
        lazy = {
            name: getattr(model, name)(frame[features])
            for name in ("predict", "predict_proba", "decision_function")
            if hasattr(model, name)
        }
    for name, values in lazy.items():
        assert values.compute().ravel().tolist() == pytest.approx(getattr(eager, name)(X).ravel().tolist())
    assert model.score(frame[features], frame[target]) == pytest.approx(eager.score(X, ROWS[target]))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["y", "x"]])


def test_separation_is_a_warning():
    with pytest.warns(talglm.SeparationWarning):
        assert GLMClassifier().fit(X, X[:, 0] > 0).score(X, X[:, 0] > 0) > 0.99


def test_in_a_dask_ml_pipeline():
    frame = dd.from_pandas(ROWS, npartitions=3)
    as_floats = FunctionTransformer(lambda x: x.astype(float))  # the scaler takes no booleans
    pipeline = make_pipeline(
        Categorizer(), DummyEncoder(drop_first=True), as_floats, StandardScaler(), GLMClassifier()
    )
    predicted = pipeline.fit(frame[["x", "g"]], frame.yes).predict_proba(frame[["x", "g"]])
    np.testing.assert_allclose(
        predicted[:, 1].compute(), talglm.fit("yes ~ x + g", ROWS, family="binomial").predict(ROWS)
    )


@pytest.mark.parametrize(
    ("estimator", "target"), [(GLMRegressor("poisson"), "count"), (GLMClassifier(), "h")]
)
def test_with_dask_mls_model_selection(estimator, target):
    y = ROWS[target].to_numpy(str if target == "h" else float)
    x_train, x_test, y_train, _ = train_test_split(
        da.from_array(X, (300, 2)), da.from_array(y, 300), random_state=0
    )
    search = GridSearchCV(estimator, {"alpha": [0.0, 100.0]}, cv=2).fit(x_train, y_train)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    wrapped = ParallelPostFit(search.best_estimator_)
    assert wrapped.predict(x_test).compute().tolist() == search.predict(x_test).compute().tolist()


@pytest.mark.parametrize(
    ("absent", "code", "extra"),
    [
        ("sklearn", "import talglm.estimators", "ml"),
        ("matplotlib", "talglm.fit_arrays([[0], [1], [3]], [0, 1, 1]).plot_convergence()", "plot"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(absent, code, extra):
    done = subprocess.run(
        [sys.executable, "-c", f"import sys, talglm; sys.modules['{absent}'] = None; {code}"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert f'pip install ".[{extra}]"' in done.stderr
