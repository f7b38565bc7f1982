"""A path with groups or smooths gives the ordinary fits, and scores them on the held-out rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import talglm
from talglm.formats.checkpoint import CheckpointStore


def make_rows(n=900):
    random = np.random.RandomState(2)
    rows = pd.DataFrame(random.normal(size=(n, 4)), columns=["a", "b", "c", "z"])
    rows = rows.assign(g=random.randint(8, size=n), h=random.randint(15, size=n), fold=np.arange(n) % 3)
    eta = 0.4 * rows.a - 0.1 * rows.b + 0.4 * np.sin(2 * rows.z)
    eta += 0.4 * random.normal(size=8)[rows.g] + 0.4 * random.normal(size=15)[rows.h]
    return rows.assign(count=random.poisson(np.exp(eta)), amount=eta + random.normal(size=n))


ROWS = make_rows()


@pytest.mark.parametrize(("response", "family"), [("amount", "gaussian"), ("count", "poisson")])
def test_absorbed_effects_give_the_path_of_free_dummies(response, family):
    options = {"family": family, "alphas": 6, "folds": "fold"}
    absorbed = talglm.fit_path(f"{response} ~ a + b + c | g + h", ROWS, **options)
    free = {"C(g)": 0, "C(h)": 0}
    dummies = talglm.fit_path(f"{response} ~ a + b + c + C(g) + C(h)", ROWS, factors=free, **options)
    assert_allclose(absorbed.coef.index, dummies.coef.index, rtol=1e-4)
    assert_allclose(absorbed.coef, dummies.coef[["a", "b", "c"]], atol=1e-4)
    assert_allclose(
        absorbed.scores[["mean_deviance", "se"]], dummies.scores[["mean_deviance", "se"]], atol=1e-4
    )
    assert absorbed.scores["n_nonzero"].iloc[[0, -1]].tolist() == [0, 3]
    assert_allclose(absorbed.best.predict(ROWS), dummies.best.predict(ROWS), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ a + b + c + (1 | h)", "poisson"),
        ("count ~ a + b + c + s(z, k=6)", "poisson"),
        ("amount ~ a + b + c + (1 | h) | g", "gaussian"),
    ],
)
def test_each_strength_is_an_ordinary_fit(formula, family):
    options = {"family": family, "bounds": {"a": (None, 0.3)}}
    path = talglm.fit_path(formula, ROWS, alphas=[0.3, 0.05, 0.01], folds="fold", **options)

    def fit(rows):
        return talglm.fit(formula, rows, penalty=talglm.ElasticNet(0.05, 1), **options)

    assert_allclose(path.coef.loc[0.05, ["a", "b", "c"]], fit(ROWS).coef[["a", "b", "c"]], atol=2e-4)
    assert path.coef.loc[0.3, "c"] == 0
    scores = [fit(ROWS[ROWS.fold != k]).evaluate(ROWS[ROWS.fold == k])["mean_deviance"] for k in range(3)]
    within = 5e-3 if "s(" in formula else 1e-4  # a path takes its knots from all the rows
    assert path.scores.loc[0.05, "mean_deviance"] == pytest.approx(np.mean(scores), rel=within)


def test_rows_are_scored_only_if_their_absorbed_level_has_an_effect():
    options = {"family": "poisson", "alphas": [0.1, 0.01], "folds": "fold"}
    # Outside fold 0 this level has only zeros. Its rows in the other folds do not depend on the slopes.
    level = ROWS.head(6).assign(g=99, count=[3, 0, 0, 4, 0, 0])
    path = talglm.fit_path("count ~ a + b | g", pd.concat([ROWS, level]), **options)
    without = talglm.fit_path("count ~ a + b | g", ROWS, **options)
    assert_allclose(path.scores["mean_deviance"], without.scores["mean_deviance"], rtol=0.03)
    with pytest.raises(talglm.FitError, match="no effects for their absorbed levels"):
        talglm.fit_path("count ~ a + b | g", ROWS, family="poisson", folds=3, fold_by="g")


def test_a_path_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    options = {"family": "poisson", "alphas": 22, "folds": None}
    whole = talglm.fit_path("count ~ a + b | g", ROWS, **options)
    save = CheckpointStore.save_cache

    def save_and_stop(store, state):
        save(store, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CheckpointStore, "save_cache", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            talglm.fit_path("count ~ a + b | g", ROWS, checkpoint=tmp_path / "path.zip", **options)
    resumed = talglm.fit_path("count ~ a + b | g", ROWS, checkpoint=tmp_path / "path.zip", **options)
    assert_allclose(resumed.coef, whole.coef, atol=1e-4)
    assert resumed.n_passes < whole.n_passes / 2
