import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, make_rows
from scipy import optimize, stats
from sklearn import metrics

import talglm

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_robust_errors_match_weighted_least_squares(kind, tall, rows, request, tmp_path):
    if tall:
        request.getfixturevalue("as_if_large")
    rows = rows.assign(site="s" + rows.site.astype(str))
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=400)
    ours, theirs = (
        ({"cluster_by": "site"}, {"groups": pd.factorize(rows.site)[0]})
        if kind == "cluster"
        else ({"cov": kind}, {})
    )
    data, formula = talglm.read_parquet(tmp_path, chunk_bytes=1), "amount ~ x * g + h"
    model = talglm.fit(formula, data, weights="w", **ours)
    assert_same_fit(model, smf.wls(formula, rows, weights=rows.w).fit(cov_type=kind, cov_kwds=theirs))
    assert model.n_passes == talglm.fit(formula, data, weights="w").n_passes + 1


@pytest.mark.parametrize("ways", [["k"], ["site", "k"]])
def test_clustered_t_tests_have_one_degree_of_freedom_less_than_the_clusters(ways, rows):
    rows = rows.assign(k=np.arange(len(rows)) % 7)
    model = talglm.fit("amount ~ x", rows, cluster_by=ways)
    clusters = {"groups": rows[ways].to_numpy().squeeze()}
    expected = smf.ols("amount ~ x", rows).fit(cov_type="cluster", cov_kwds=clusters, use_t=True)
    np.testing.assert_allclose(model.table().p, expected.pvalues, rtol=1e-6)
    for table in (model.table(), model.effects(), model.marginal_effects(rows)):
        np.testing.assert_allclose(
            table[["lower", "upper"]].iloc[-1], expected.conf_int().loc["x"], rtol=1e-6
        )
    at_zero = model.predict(pd.DataFrame({"x": [0.0]}), interval=0.95)
    np.testing.assert_allclose(at_zero[["lower", "upper"]].iloc[0], expected.conf_int().loc["Intercept"])
    assert "df = 6," in model.summary()


def indefinite():
    """A two-way fit whose coefficients have positive variances, though some of their combinations do not."""
    for seed in range(100):
        rows = make_rows(60, seed).assign(site=np.arange(60) // 10, k=np.arange(60) % 5)
        with warnings.catch_warnings(action="ignore"):
            model = talglm.fit("amount ~ g", rows, cluster_by=["site", "k"])
        if model.se.notna().all() and np.linalg.eigvalsh(model.cov.iloc[1:, 1:])[0] < 0:
            return model
    raise AssertionError


def test_a_wald_test_names_a_negative_two_way_variance():
    model = indefinite()
    vectors = np.linalg.eigh(model.cov)[1]
    for contrasts in ("g", vectors[:, 0], vectors.T):
        with pytest.raises(talglm.SpecError, match="negative variance"):
            model.wald_test(contrasts)
    assert model.wald_test("g[T.b]").statistic == pytest.approx(model.table().t["g[T.b]"] ** 2)


def test_an_effect_with_a_negative_two_way_variance_has_no_interval():
    cells = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "x": 1.0, "y": [1.0, -1.0, -1.0, 1.0]})
    with pytest.warns(talglm.DataWarning, match="negative variance"):
        model = talglm.fit("y ~ 0 + x", cells, cluster_by=["a", "b"])
    with pytest.warns(talglm.DataWarning, match="negative variance"):
        assert model.effects()[["lower", "upper"]].isna().all(axis=None)


def test_hc3_of_a_glm_is_that_of_its_working_regression(rows):
    model = talglm.fit("yes ~ x + g", rows, family="binomial", link="probit", cov="HC3")
    eta, mean = model.predict(rows, kind="link"), model.predict(rows)
    slope = stats.norm.pdf(eta)
    working = smf.wls(
        "u ~ x + g", rows.assign(u=eta + (rows.yes - mean) / slope), weights=slope**2 / (mean * (1 - mean))
    )
    assert_same_fit(model, working.fit(cov_type="HC3"))


def test_observed_information(rows):
    model = talglm.fit("yes ~ x + g", rows, family="binomial", link="probit", cov="observed")
    assert_same_fit(model, smf.probit("yes ~ x + g", rows).fit(disp=0))


def test_robust_errors_that_do_not_exist_are_refused(rows):
    with pytest.raises(talglm.FitError, match="leverage 1"):
        talglm.fit("amount ~ g", pd.concat([rows, rows.head(1).assign(g="alone")]), cov="HC3")
    with pytest.raises(talglm.FitError, match="two clusters"):
        talglm.fit("amount ~ x", rows.assign(site=1), cluster_by="site")


def test_negative_binomial(rows):
    model = talglm.fit("spread ~ x + g", rows, family="negative-binomial", exposure="w")
    joint = smf.negativebinomial("spread ~ x + g", rows, exposure=rows.w).fit(
        [*model.coef * 0.99, 0.5], method="newton", disp=0
    )
    assert (model.family.theta, model.loglik, model.aic) == pytest.approx(
        (1 / joint.params["alpha"], joint.llf, joint.aic)
    )
    family = sm.families.NegativeBinomial(alpha=joint.params["alpha"])
    held = smf.glm("spread ~ x + g", rows, family=family, exposure=rows.w).fit(tol=1e-13)
    given = talglm.fit(
        "spread ~ x + g", rows, family=talglm.families.NegativeBinomial(model.family.theta), exposure="w"
    )
    for each in (model, given):
        assert_same_fit(each, held)
        assert (each.deviance, each.null_deviance, each.loglik) == pytest.approx(
            (held.deviance, held.null_deviance, held.llf)
        )


@pytest.mark.parametrize("n", [500, 100_000])
def test_counts_without_overdispersion_give_the_poisson_fit(n):
    rows = make_rows(n)
    model = talglm.fit("k ~ x", rows, family="negative-binomial")
    assert_same_fit(model, talglm.fit("k ~ x", rows, family="poisson"), 1e-3)
    assert model.family.theta > 1e6
    assert model.n_passes <= 10


def test_the_gamma_shape_maximises_the_likelihood(rows):
    model = talglm.fit("amount ~ x", rows, family="gamma", weights="w")
    mean = model.predict(rows)

    def loss(shape):
        return -stats.gamma.logpdf(rows.amount, shape * rows.w, scale=mean / (shape * rows.w)).sum()

    assert model.family.shape == pytest.approx(optimize.minimize_scalar(loss, bounds=(1, 50)).x, rel=1e-5)


def test_for_least_squares_the_three_tests_have_closed_forms(rows):
    small, large = talglm.fit("amount ~ x", rows), talglm.fit("amount ~ x + g", rows)
    gain = small.deviance - large.deviance
    results = (
        large.wald_test("g"),
        talglm.lr_test(small, large),
        talglm.score_test(small, "amount ~ x + g + I(2 * x)", rows),
    )
    for result, dispersion in zip(
        results, (large.dispersion, large.dispersion, small.dispersion), strict=True
    ):
        assert (result.statistic, result.df) == (pytest.approx(gain / dispersion), 3)
        assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 3))


def test_the_score_test_of_independence_is_pearsons(rows):
    small = talglm.fit("grade ~ 1", rows, family="multinomial")
    expected = stats.chi2_contingency(pd.crosstab(rows.grade, rows.g))
    result = talglm.score_test(small, "grade ~ g", rows)
    assert (result.statistic, result.df) == (pytest.approx(expected.statistic), expected.dof)
    large = talglm.fit("grade ~ g", rows, family="multinomial")
    expected = stats.chi2_contingency(pd.crosstab(rows.grade, rows.g), lambda_="log-likelihood")
    assert (talglm.lr_test(small, large).statistic, large.wald_test("g").df) == (
        pytest.approx(expected.statistic),
        9,
    )


@pytest.mark.parametrize(
    ("inner", "outer"),
    [("x:g", "x * g"), ("k", "C(k)"), ("0 + g", "g + x"), ("g", "0 + g + x"), ("x", "0 + g + x")],
)
def test_models_that_are_nested_but_coded_differently(inner, outer, rows):
    small, large = (talglm.fit(f"amount ~ {terms}", rows) for terms in (inner, outer))
    gain = small.deviance - large.deviance
    assert talglm.lr_test(small, large).statistic == pytest.approx(gain / large.dispersion)
    assert talglm.score_test(small, large.formula, rows).statistic == pytest.approx(gain / small.dispersion)


def test_wald_contrasts(rows):
    model = talglm.fit("count ~ x + g", rows, family="poisson")
    expected = (
        smf.glm("count ~ x + g", rows, family=sm.families.Poisson())
        .fit()
        .wald_test("g[T.b] = g[T.c]", scalar=True)
    )
    for contrast in ([0, 0, 1, -1, 0], [[0, 0, 1, -1, 0], [0, 0, -2, 2, 0]], {"g[T.b]": 1, "g[T.c]": -1}):
        assert (model.wald_test(contrast).statistic, model.wald_test(contrast).df) == (
            pytest.approx(expected.statistic, rel=1e-5),
            1,
        )
    assert model.wald_test(["x", "g"]).df == 4
    for bad in ("gg", [1, 0], []):
        with pytest.raises(talglm.SpecError):
            model.wald_test(bad)


@pytest.mark.parametrize(
    ("formula", "change", "options", "says"),
    [
        ("count ~ z + g", lambda rows: rows, {}, "lacks x"),
        ("spread ~ x + g", lambda rows: rows, {}, "same response"),
        ("count ~ x", lambda rows: rows, {}, "nothing to test"),
        ("count ~ x + g", lambda rows: rows[1:], {}, "same rows"),
        ("count ~ x + g", lambda rows: rows.assign(count=rows.spread), {}, "same rows"),
        ("count ~ x + g", lambda rows: rows.assign(x=rows.z), {}, "same rows"),
        ("count ~ x + g", lambda rows: rows, {"family": "quasipoisson"}, "not nested"),
        ("count ~ x + g", lambda rows: rows, {"weights": "w"}, "same rows"),
        ("count ~ x + g", lambda rows: rows, {"penalty": talglm.ElasticNet(1.0)}, "penalised"),
    ],
)
def test_comparisons_that_are_not_valid_are_refused(formula, change, options, says, rows):
    small = talglm.fit("count ~ x", rows, family="poisson")
    with pytest.raises(talglm.SpecError, match=says):
        talglm.lr_test(small, talglm.fit(formula, change(rows), **{"family": "poisson", **options}))
    if not options:
        with pytest.raises(talglm.SpecError, match=says):
            talglm.score_test(small, formula, change(rows))


@pytest.mark.parametrize("link", ["log", "inverse"])
def test_intervals_for_predictions(link, rows):
    model = talglm.fit("count ~ x + g", rows.assign(x=rows.x + 1e9), family="poisson", link=link)
    family = sm.families.Poisson(
        {"log": sm.families.links.Log, "inverse": sm.families.links.InversePower}[link](), check_link=False
    )
    expected = (
        smf.glm("count ~ x + g", rows, family=family).fit(tol=1e-13).get_prediction(rows).summary_frame(0.1)
    )
    bounds = np.sort(expected[["mean_ci_lower", "mean_ci_upper"]], axis=1)
    predicted = model.predict(rows.assign(x=rows.x + 1e9), interval=0.9)
    np.testing.assert_allclose(predicted, np.column_stack([expected["mean"], bounds]), rtol=1e-6)


def test_tables(rows):
    model, expected = talglm.fit("amount ~ x", rows[:20]), smf.ols("amount ~ x", rows[:20]).fit()
    np.testing.assert_allclose(
        model.table(0.9)[["t", "p", "lower", "upper"]],
        np.column_stack([expected.tvalues, expected.pvalues, expected.conf_int(0.1)]),
    )
    np.testing.assert_allclose(model.cov, expected.cov_params())
    odds = talglm.fit("yes ~ h", rows, family="binomial").table(exponentiate=True).loc["h[T.v]"]
    table = sm.stats.Table2x2(pd.crosstab(rows.h, rows.yes).to_numpy())
    assert (odds["estimate"], odds["lower"], odds["upper"]) == pytest.approx(
        (table.oddsratio, *table.oddsratio_confint())
    )


def test_evaluate(rows):
    other = make_rows(seed=1)
    model = talglm.fit("yes ~ x + g", rows, family="binomial", weights="w")
    scores, p = model.evaluate(other), model.predict(other)
    for name, score in {
        "auc": metrics.roc_auc_score,
        "log_loss": metrics.log_loss,
        "brier": metrics.brier_score_loss,
        "d2": metrics.d2_log_loss_score,
    }.items():
        assert scores[name] == pytest.approx(score(other.yes, p, sample_weight=other.w), abs=1e-4), name
    assert scores["n_obs"] == len(other)
    for response, options in [
        ("count", {"family": "poisson", "exposure": "w", "filter": "k > 1"}),
        ("grade", {"family": "ordinal"}),
    ]:
        model = talglm.fit(f"{response} ~ x + g", rows, **options)
        scores = model.evaluate(rows)
        assert (scores["mean_deviance"], scores["d2"]) == pytest.approx(
            (model.deviance / model.n_obs, 1 - model.deviance / model.null_deviance)
        )


def test_a_wald_test_is_refused_if_rounding_would_drop_some_of_its_restrictions():
    rows = make_rows(300)
    formula = "amount ~ 0 + g + year + I(year ** 2) + I(year ** 3)"
    assert talglm.fit(formula, rows.assign(year=rows.site // 2)).wald_test("g").df == 4
    with pytest.raises(talglm.SpecError, match="Centre the variables"):
        talglm.fit(formula, rows.assign(year=2005 + rows.site // 2)).wald_test("g")
