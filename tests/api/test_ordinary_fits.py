"""Ordinary fits, against statsmodels and against values printed by R."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, make_rows
from scipy import stats

import talglm

F, L = sm.families, sm.families.links
LINKS = {
    "identity": L.Identity, "log": L.Log, "logit": L.Logit, "probit": L.Probit, "cloglog": L.CLogLog,
    "cauchit": L.Cauchy, "inverse": L.InversePower, "inverse-squared": L.InverseSquared, "sqrt": L.Sqrt,
}  # fmt: skip
POSITIVE = ["log", "identity", "inverse", "inverse-squared", "sqrt"]
FAMILIES = {
    "gaussian": ("amount", F.Gaussian, POSITIVE),
    "binomial": ("yes", F.Binomial, ["logit", "probit", "cloglog", "cauchit", "log", "identity"]),
    "quasibinomial": ("yes", F.Binomial, ["logit"]),
    "poisson": ("count", F.Poisson, POSITIVE),
    "quasipoisson": ("spread", F.Poisson, ["log"]),
    "gamma": ("amount", F.Gamma, POSITIVE),
    "inverse-gaussian": ("amount", F.InverseGaussian, POSITIVE),
    "tweedie": ("cost", lambda link, **more: F.Tweedie(link, 1.5, **more), ["log", "identity"]),
}
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


@pytest.mark.parametrize("tall", [False, True], ids=["small", "tall"])
@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, (*_, links) in FAMILIES.items() for link in links]
)
def test_every_family_and_link_agrees_with_statsmodels(family, link, tall, request):
    rows = make_rows(20_000 if tall else 2000)
    if tall:
        request.getfixturevalue("as_if_large")
    response, theirs, _ = FAMILIES[family]
    formula, rows["shift"] = f"{response} ~ x + z + g", 0.01 * rows.k
    model = talglm.fit(formula, rows, family=family, link=link, weights="w", offset="shift")

    def reference(formula, start):
        glm = smf.glm(
            formula,
            rows,
            family=theirs(LINKS[link](), check_link=False),
            var_weights=rows.w,
            offset=rows["shift"],
        )
        scale = "X2" if "quasi" in family else None
        return glm.fit(
            start[glm.exog_names].to_numpy() * 1.001, tol=1e-13, tol_criterion="params", scale=scale
        )

    expected = reference(formula, model.coef)
    assert_same_fit(model, expected, 2e-3 if tall else 1e-6)
    assert model.deviance == pytest.approx(expected.deviance, rel=1e-8)
    assert model.dispersion == pytest.approx(expected.scale, rel=1e-3)
    start = pd.Series({"Intercept": LINKS[link]()(rows[response].mean())})
    assert model.null_deviance == pytest.approx(reference(f"{response} ~ 1", start).deviance, rel=1e-7)
    assert model.df_resid == expected.df_resid


def test_the_poisson_example_of_r():
    trial = pd.DataFrame(
        {
            "counts": [18, 17, 15, 20, 10, 20, 25, 13, 12],
            "outcome": [1, 2, 3] * 3,
            "treatment": np.repeat([1, 2, 3], 3),
        }
    )
    model = talglm.fit("counts ~ C(outcome) + C(treatment)", trial, family="poisson")
    np.testing.assert_allclose(model.coef, [3.045, -0.4543, -0.2930, 0, 0], atol=5e-4)
    np.testing.assert_allclose(model.se, [0.1709, 0.2022, 0.1927, 0.2, 0.2], atol=5e-5)
    assert (model.deviance, model.null_deviance, model.aic) == pytest.approx(
        (5.1291, 10.5814, 56.761), abs=5e-4
    )
    assert model.bic == pytest.approx(model.aic + 5 * (np.log(9) - 2))


def test_the_gamma_example_of_r():
    clotting = pd.DataFrame(
        {"u": [5, 10, 15, 20, 30, 40, 60, 80, 100], "lot": [118, 58, 42, 35, 27, 25, 21, 19, 18]}
    )
    model = talglm.fit("lot ~ log(u)", clotting, family="gamma", link="inverse")
    np.testing.assert_allclose(model.coef, [-0.01655438, 0.01534311], rtol=1e-6)
    np.testing.assert_allclose(model.table()["t"], [-17.85, 36.98], atol=1e-2)
    assert (model.dispersion, model.aic, model.family.shape) == pytest.approx(
        (0.002446, 37.99, 538.13), rel=1e-4
    )


def test_likelihoods_are_sums_of_log_densities(rows):
    rows = rows.assign(trials=rows.k + 2, share=np.minimum(rows["count"], rows.k + 2) / (rows.k + 2))
    model = talglm.fit("share ~ x", rows, family="binomial", weights="trials")
    successes = (rows.share * rows.trials).round()
    assert model.loglik == pytest.approx(
        stats.binom.logpmf(successes, rows.trials, model.predict(rows)).sum()
    )
    model = talglm.fit("amount ~ x", rows, weights="w")
    deviation = np.sqrt(model.deviance / len(rows) / rows.w)
    assert model.loglik == pytest.approx(stats.norm.logpdf(rows.amount, model.predict(rows), deviation).sum())
    model = talglm.fit("amount ~ x", rows, family="inverse-gaussian")
    shape = len(rows) / model.deviance
    assert model.loglik == pytest.approx(
        stats.invgauss.logpdf(rows.amount, model.predict(rows) / shape, scale=shape).sum()
    )


def test_without_an_intercept_the_null_model_is_the_offset(rows):
    model = talglm.fit("count ~ 0 + g + x", rows, family="poisson", exposure="z")
    assert_same_fit(
        model, smf.glm("count ~ 0 + g + x", rows, family=F.Poisson(), exposure=rows.z).fit(tol=1e-13)
    )
    assert model.null_deviance == pytest.approx(F.Poisson().deviance(rows["count"], rows.z))


def test_missing_values_are_dropped_with_one_warning(rows):
    holes = rows.copy()
    holes.loc[:9, "x"], holes.loc[5:11, "g"] = np.nan, None
    with pytest.warns(talglm.DataWarning, match=r"12 rows.*x: 10.*g: 7") as caught:
        model = talglm.fit("count ~ I(x > 0) + g", holes, family="poisson")
    assert (len(caught), caught[0].filename, model.n_dropped) == (1, __file__, 12)
    assert_same_fit(model, talglm.fit("count ~ I(x > 0) + g", rows[12:], family="poisson"))
    with pytest.raises(talglm.DataError, match="has missing values"):
        talglm.fit("count ~ x", holes, missing="raise")


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
@pytest.mark.parametrize(
    "how", [{"x": np.nan}, {"w": 0.0}, {"k": 9}], ids=["missing", "weightless", "filtered"]
)
def test_a_level_seen_only_in_unused_rows_is_no_level(how, rows):
    more = pd.concat([rows.head(3).assign(g="A first", **how), rows])
    options = {"family": "poisson", "weights": "w", "filter": "k < 9"}
    assert_same_fit(
        talglm.fit("count ~ x + g", more, **options), talglm.fit("count ~ x + g", rows, **options)
    )


def test_a_binomial_response_may_be_boolean_or_a_factor(rows):
    plain = talglm.fit("yes ~ x", rows, family="binomial")
    for response in (
        rows.yes == 1,
        rows.yes.map({0: "no", 1: "yes"}),
        pd.Categorical.from_codes(rows.yes, ["z", "a"]),
    ):
        assert_same_fit(talglm.fit("yes ~ x", rows.assign(yes=response), family="binomial"), plain)


@pytest.mark.parametrize(
    ("formula", "options", "error", "says"),
    [
        ("count ~ sit", {}, talglm.DataError, "Did you mean 'site'"),
        ("count ~ x", {"family": "binomial"}, talglm.DataError, "count has the value"),
        ("count ~ x", {"family": "gamma"}, talglm.DataError, "above zero"),
        ("g ~ x", {"family": "binomial"}, talglm.DataError, "4 levels"),
        ("g ~ x", {}, talglm.DataError, "needs numbers"),
        ("count ~ x", {"weights": "x"}, talglm.DataError, "negative"),
        ("count ~ x", {"weights": "g"}, talglm.DataError, "must be numbers"),
        ("count ~ x", {"exposure": "yes"}, talglm.DataError, "exposure"),
        ("count ~ log(yes)", {}, talglm.DataError, "-inf where yes = 0"),
        ("count ~ sqrt(x)", {}, talglm.DataError, "nan where x = -"),
        ("count ~ x", {"filter": "x > 99"}, talglm.DataError, "no rows"),
        ("count ~ g", {"filter": "x > 99"}, talglm.DataError, "no rows"),
        ("count ~ x", {"weight": "w"}, talglm.SpecError, "Did you mean 'weights'"),
        ("count ~ x", {"weights": np.ones(3)}, talglm.SpecError, "column's name"),
        ("count ~ x", {"family": "poison"}, talglm.SpecError, "Did you mean 'poisson'"),
        ("count ~ x", {"solver": "lbgfs"}, talglm.SpecError, "lbfgs"),
        ("count ~ x", {"tol": 0}, talglm.SpecError, "tol"),
        ("count ~ x", {"max_passes": 1.5}, talglm.SpecError, "whole"),
        ("count ~ x", {"start": {"q": 1}}, talglm.SpecError, "'q'"),
        ("count ~ x", {"cov": "HC3", "cluster_by": "site"}, talglm.SpecError, "cluster_by"),
    ],
)
def test_bad_input_names_the_cause(formula, options, error, says, rows):
    with pytest.raises(error, match=says):
        talglm.fit(formula, rows, **options)


def test_tall_data_takes_about_two_passes(as_if_beyond_the_cache):
    random = np.random.default_rng(0)
    x = random.normal(size=(1_000_000, 10))
    eta = x @ np.linspace(-0.3, 0.3, 10)
    assert talglm.fit_arrays(x, eta + random.normal(size=len(x))).n_passes == 1
    y = random.logistic(size=len(x)) < eta
    model = talglm.fit_arrays(da.from_array(x, 20_000), y, family="binomial")
    assert model.n_passes == 2
    assert model.history.purpose.tolist() == ["sample", "curvature", "curvature"]
    assert_same_fit(model, talglm.fit_arrays(x, y, family="binomial", tol=1e-8), 1e-3)


def test_sorted_rows_and_a_level_of_three_rows_at_the_end(as_if_beyond_the_cache):
    rows = make_rows(400_000).sort_values("yes")
    rows = pd.concat([rows, rows.tail(3).assign(g="rare", yes=[1, 1, 0])])
    model = talglm.fit("yes ~ x + z + g", rows, family="binomial")
    assert_same_fit(model, smf.glm("yes ~ x + z + g", rows, family=F.Binomial()).fit(tol=1e-12), 1e-3)
    assert model.n_passes <= 6


def test_least_squares_takes_one_pass_on_sorted_rows(as_if_large, as_if_beyond_the_cache, tmp_path):
    rows = make_rows(100_000).sort_values("amount")
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=5000)
    model = talglm.fit("amount ~ x + z + g", talglm.read_parquet(tmp_path / "rows.parquet", chunk_bytes=1))
    assert_same_fit(model, smf.ols("amount ~ x + z + g", rows).fit())
    assert model.n_passes == 1


def test_yesterdays_model_saves_passes_when_levels_come_and_go():
    yesterday, today = make_rows(6000, 1), make_rows(3000, 2)
    today = today[today.g != "a"].assign(h=lambda rows: rows.h.where(rows.k > 1, "a new base"))
    for formula in ("count ~ x + g", "count ~ x + g + h"):
        options = {"family": "poisson", "solver": "lbfgs"}
        cold = talglm.fit(formula, today, **options)
        warm = talglm.fit(formula, today, **options, start=talglm.fit(formula, yesterday, family="poisson"))
        assert_same_fit(warm, cold)
        assert warm.history.objective.dropna().iloc[0] < cold.history.objective.dropna().iloc[0]


def test_yesterdays_model_saves_passes_on_new_rows_with_other_levels():
    def day(seed, levels, n=1_000_000):
        random = np.random.default_rng(seed)
        shares = 1 / np.arange(1, len(levels) + 1)
        g, x = random.choice(levels, n, p=shares / shares.sum()), random.normal(size=n)
        mean = np.exp(0.5 * x - 0.5 + np.random.default_rng(0).normal(0, 0.5, 100)[g])
        return pd.DataFrame({"y": random.poisson(mean), "x": x, "g": g})

    warm, saved = None, []
    for first in range(6):  # each day the base level goes, and another comes
        today = day(first, np.arange(first, first + 60))
        cold, warm = (
            talglm.fit("y ~ x + C(g)", today, family="poisson", solver="irls", start=s) for s in (None, warm)
        )
        assert_same_fit(warm, cold, 2e-3)
        saved.append(cold.n_passes - warm.n_passes)
    assert min(saved) == 0
    assert sum(saved) > 0


def test_starting_at_the_answer_takes_one_pass(as_if_large):
    rows = make_rows(30_000)
    model = talglm.fit("yes ~ x + g", rows, family="binomial")
    assert model.n_passes > 1
    for start in (model, model.coef):
        assert talglm.fit("yes ~ x + g", rows, family="binomial", start=start).n_passes == 1
