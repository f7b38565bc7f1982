"""Folds of counted rows, training sets that lack a class, and what a path says of its rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from numpy.testing import assert_allclose

import talglm
from talglm.data.encode.keys import Folds
from talglm.estimators import GLMClassifierCV

ROWS = make_rows(240).assign(part=np.array(list("pqrs"))[np.arange(240) % 4])
CELLS = pd.DataFrame({"g": list("aabbcc"), "y": [1, 0] * 3, "n": [900, 2100, 1400, 1600, 500, 2500]})


@pytest.mark.parametrize("count", [1, 2.5, 7, 40, 10**7])
def test_a_count_is_shared_out_as_its_repeats_would_be(count):
    places, folds = np.arange(4000), Folds(4, seed=3)
    shares = folds.shares(places, np.full(4000, float(count)))
    variance = (int(count) - 1 + (1 + count % 1) ** 2) * 3 / 16
    assert shares.min() >= 0 and (shares.sum(axis=0) == count).all()
    assert_allclose(shares.mean(axis=1), count / 4, atol=4 * np.sqrt(variance / 4000))
    assert_allclose(shares.var(axis=1), variance, rtol=0.1)
    assert shares[folds.of_places(places), places].all()


def test_counted_rows_score_as_the_repeated_rows_in_the_same_folds():
    shares = Folds(3).shares(np.arange(6), CELLS.n.to_numpy(float)).astype(int)
    repeated = pd.concat(
        CELLS.loc[CELLS.index.repeat(counts)].assign(fold=fold) for fold, counts in enumerate(shares)
    )
    counted = talglm.fit_path("y ~ g", CELLS, alphas=5, folds=3, family="binomial", freq_weights="n")
    expected = talglm.fit_path("y ~ g", repeated, alphas=5, folds="fold", family="binomial")
    assert_allclose(counted.scores, expected.scores, rtol=0.01)
    assert_allclose(counted.best.coef, expected.best.coef, atol=1e-6)


def test_shared_counts_follow_neither_the_chunks_nor_reach_the_chosen_model(tmp_path):
    rows = ROWS.assign(n=ROWS.site * ROWS.k)
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=70)
    options = {"freq_weights": "n", "weights": "w", "filter": "z < 2.8"}
    whole, split = (
        talglm.fit_path("amount ~ x + g", each, l1_ratio=0, alphas=3, **options)
        for each in (rows, talglm.read_parquet(tmp_path, chunk_bytes=1))
    )
    assert_allclose(whole.scores, split.scores)
    exact = talglm.fit("amount ~ x + g", rows, penalty=talglm.ElasticNet(whole.best_alpha), **options)
    assert_same_fit(whole.best, exact)
    assert (whole.best.n_obs, whole.best.loglik) == pytest.approx((exact.n_obs, exact.loglik))


def test_a_few_totals_that_are_held_out_whole_are_a_warning():
    totals = pd.DataFrame({"g": list("abcdef"), "hits": [90, 140, 50, 70, 20, 160], "misses": 200})
    with pytest.warns(talglm.DataWarning, match="held out whole"):
        talglm.fit_path("cbind(hits, misses) ~ g", totals, alphas=3, family="binomial")
    cells = pd.concat([CELLS, CELLS])
    with pytest.warns(talglm.DataWarning, match="held out whole"):
        GLMClassifierCV(alphas=3).fit(pd.get_dummies(cells.g), cells.y, sample_weight=cells.n)


@pytest.mark.parametrize(
    ("response", "family", "says"),
    [
        ("yes * (part == 'q')", "binomial", "above 0"),
        ("1 - yes * (part == 'q')", "binomial", "below 1"),
        ("count * (part == 'q')", "poisson", "above 0"),
        ("cost * (part == 'q')", "tweedie", "above 0"),
        ("grade * (part == 'q')", "ordinal", "'1' or '2' or '3'"),
    ],
)
def test_a_training_set_of_one_class_is_refused(response, family, says):
    rows = ROWS.assign(y=ROWS.eval(response, engine="python"))
    with pytest.raises(talglm.FitError, match=f"the fold 'q' has every row in which y is {says}"):
        talglm.fit_path("y ~ x", rows, alphas=2, folds="part", family=family)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_a_fold_that_has_all_of_one_class_of_several_is_left_out(family):
    rows = ROWS.assign(y=ROWS.grade.where((ROWS.part == "q") | (ROWS.grade != 2), 1))
    with pytest.warns(talglm.DataWarning, match="1 of the 4 folds, since the fold 'q' .* y is '2'"):
        found = talglm.fit_path("y ~ x", rows, alphas=[0.01], folds="part", family=family)
    options = {"family": family, "penalty": talglm.ElasticNet(0.01, 1)}
    scores = [
        talglm.fit("y ~ x", rows[rows.part != part], **options).evaluate(rows[rows.part == part])
        for part in "prs"
    ]
    expected = np.mean([each["mean_deviance"] for each in scores])
    assert found.scores.mean_deviance.iloc[0] == pytest.approx(expected, rel=5e-3)


def test_a_classifier_shares_out_a_class_that_one_fold_would_have():
    y = np.zeros(240, int)
    y[np.flatnonzero(Folds(5).of_places(np.arange(240)) == 2)[:3]] = 1
    assert np.isfinite(GLMClassifierCV(alphas=2).fit(ROWS[["x"]], y).path_.scores.mean_deviance).all()


@pytest.mark.parametrize("folds", [None, 3])
def test_a_path_gives_the_warnings_of_a_fit_once(folds):
    rows = ROWS.assign(x=ROWS.x.where(ROWS.k < 3), share=1 / 240)
    said = []
    for call in (
        lambda **options: talglm.fit(penalty=talglm.ElasticNet(1e-4, 1), **options),
        lambda **options: talglm.fit_path(alphas=[1e-3, 1e-4], folds=folds, **options),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call(formula="amount ~ x", data=rows, freq_weights="share")
        said.append(sorted(str(each.message) for each in caught))
    assert said[0] == said[1] and len(said[0]) == 2


@pytest.mark.parametrize(("response", "says"), [("yes * (g != 'c')", r"g\[T.c\]"), ("x > 0", "completely")])
@pytest.mark.parametrize("is_large", [False, True])
def test_separation_at_alpha_zero_is_a_warning(rows, response, says, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    with pytest.warns(talglm.SeparationWarning, match=f"At alpha 0: .*{says}"):
        talglm.fit_path(f"{response} ~ x + g", rows, alphas=[0.1, 0], folds=None, family="binomial")


def test_a_multinomial_lasso_depends_on_the_base_class():
    penalty, orders = talglm.ElasticNet(0.02, 1), ([0, 1, 2, 3], [3, 2, 1, 0])
    first, second = (
        talglm.fit(
            "grade ~ x",
            ROWS.assign(grade=pd.Categorical(ROWS.grade, order)),
            family="multinomial",
            penalty=penalty,
        ).predict(ROWS)
        for order in orders
    )
    assert (first - second).abs().to_numpy().max() > 0.01
