"""The twin against R, statsmodels, pyfixest and glmnet, so that it is no mere second opinion."""

import ast
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from twin.drawing.terms import added, crossed, g, h, log, poly, power, site, smooth, spline, x, year, z
from twin.reference import families, hypotheses, margins, mixed, paths, predictions, separation, smoothness
from twin.reference.classes import Multinomial, Ordinal
from twin.reference.errors import NoAnswerError
from twin.reference.fit import fit, set_up, solve
from twin.reference.spec import ElasticNet, RandomTerm, Spec
from twin.reference.variables import factor, number

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
ROWS = pd.read_csv(FIXTURES / "rows.csv")
R = json.loads((HERE / "anchors.json").read_text())
amount, count, w = map(number, ["amount", "count", "w"])
GAUSSIAN = families.Gaussian("identity")
MODELS = {
    "gaussian": Spec(
        GAUSSIAN, amount, added(spline("ns", "x", 3), spline("bs", "z", 4), poly("site", 2)), weights=w
    ),
    "gamma": Spec(families.Gamma("inverse"), amount, crossed(x, g), weights=w),
    "inverse_gaussian": Spec(families.InverseGaussian("log"), amount, added(x, g), weights=w),
    "poisson": Spec(families.Poisson("log"), count, added(g, x), has_intercept=False, offset=log("w")),
    "cloglog": Spec(families.Binomial("cloglog"), number("yes"), added(x, g)),
    "negative_binomial": Spec(
        families.NegativeBinomial("log", estimates_theta=True), number("spread"), added(x, g)
    ),
}


def errors(twin):
    return hypotheses.coefficient_table(twin)["se"]


def test_the_reference_imports_only_itself_and_general_libraries():
    imported = set()
    for path in (HERE / "reference").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            if isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    outside = {name.split(".")[0] for name in imported if not name.startswith("twin.reference")}
    assert outside == {"collections", "dataclasses", "functools", "itertools", "numpy", "pandas", "scipy"}


@pytest.mark.parametrize("name", MODELS)
def test_fits_are_those_of_r(name):
    twin = fit(MODELS[name], ROWS)
    found = {"coef": twin.coef, "se": errors(twin), "aic": twin.criterion(2)}
    found |= {"deviance": twin.deviance, "null_deviance": twin.null_deviance}
    for quantity, expected in R["models"][name].items():
        assert_allclose(found[quantity], expected, rtol=1e-5, err_msg=quantity)


@pytest.mark.parametrize("name", R["sandwiches"])
def test_sandwiches_are_those_of_r(name):
    options = {"cluster_by": (site, factor("k"))} if name == "two_way" else {"cov": name}
    assert_allclose(
        errors(fit(replace(MODELS["cloglog"], **options), ROWS)), R["sandwiches"][name], rtol=1e-5
    )


def test_tests_and_residuals_are_those_of_r():
    small, large = fit(replace(MODELS["cloglog"], terms=added(x)), ROWS), fit(MODELS["cloglog"], ROWS)
    assert hypotheses.score_test(small, large) == pytest.approx((R["rao"], 3), rel=1e-5)
    assert_allclose(
        hypotheses.drop1(fit(MODELS["inverse_gaussian"], ROWS))["statistic"], R["drop1"], rtol=1e-5
    )
    for kind, expected in R["residuals"].items():
        assert_allclose(predictions.residuals(fit(MODELS["gamma"], ROWS), kind)[:3], expected, rtol=1e-5)


def test_an_ordinal_model_with_counts_is_that_of_polr():
    twin = fit(Spec(Ordinal("logit"), factor("grade"), added(x, h), freq_weights=number("k")), ROWS)
    assert_allclose(twin.coef, R["ordinal"]["coef"], atol=1e-5)
    assert twin.deviance == pytest.approx(R["ordinal"]["deviance"])


def test_a_multinomial_model_and_its_marginal_effects_are_those_of_statsmodels():
    twin = fit(Spec(Multinomial("logit"), factor("grade"), added(x, z)), ROWS)
    theirs = smf.mnlogit("grade ~ x + z", ROWS).fit(disp=0)
    assert_allclose(twin.coef, theirs.params.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(errors(twin), theirs.bse.T.to_numpy().ravel(), rtol=1e-6)
    effects, found = theirs.get_margeff(), margins.marginal_effects(twin)
    assert_allclose(found, np.column_stack([effects.margeff.ravel(), effects.margeff_se.ravel()]), rtol=1e-5)


def test_a_tweedie_model_with_the_observed_information_is_that_of_statsmodels():
    twin = fit(Spec(families.Tweedie("log", 1.4), count, added(x, z), cov="observed"), ROWS)
    theirs = smf.glm("count ~ x + z", ROWS, family=sm.families.Tweedie(var_power=1.4)).fit(tol=1e-13)
    observed = np.linalg.inv(-theirs.model.hessian(theirs.params, theirs.scale, observed=True))
    assert_allclose([twin.coef, errors(twin)], [theirs.params, np.sqrt(np.diag(observed))], rtol=1e-6)
    assert twin.deviance == pytest.approx(theirs.deviance)


@pytest.mark.filterwarnings("ignore")
def test_absorbed_effects_with_clusters_are_those_of_pyfixest():
    rows = ROWS.head(120)  # so few that some sites have one row
    twin = fit(Spec(GAUSSIAN, amount, added(x, z), absorbed=(site, g), cluster_by=(site,)), rows)
    theirs = pyfixest.feols("amount ~ x + z | site + g", rows, vcov={"CRV1": "site"})
    assert twin.n_obs < len(rows)
    found = hypotheses.coefficient_table(twin)[["estimate", "se", "p"]]
    assert_allclose(found, theirs.tidy()[["Estimate", "Std. Error", "Pr(>|t|)"]], rtol=1e-5)


@pytest.mark.parametrize("name", ["lmer", "glmer"])
def test_mixed_models_at_the_variances_of_lme4_are_those_of_lme4(name):
    rows = ROWS.assign(amount=ROWS["amount"] + ROWS["site"] % 3, count=ROWS["count"] + ROWS["site"] % 4)
    spec = Spec(GAUSSIAN, amount, added(z), random=(RandomTerm(site),), weights=w)
    if name == "glmer":
        spec = replace(spec, family=families.Poisson("log"), response=count, weights=None)
    twin = mixed.fit_at(spec, rows, [np.array([[R[name]["root"]]])], R[name]["dispersion"])
    assert_allclose([twin.coef, errors(twin)], [R[name]["coef"], R[name]["se"]], rtol=1e-4)
    assert mixed.loglik(twin) == pytest.approx(R[name]["loglik"], abs=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        [smooth("te", {"x": 7, "z": 4}), smooth("s", {"v": 10})],
        [smooth("s", {"x": 10}), smooth("s", {"z": 10}), smooth("ti", {"x": 5, "z": 5})],
    ],
    ids=["y ~ te(x, z, k=c(7, 4)) + s(v)", "y ~ s(x) + s(z) + ti(x, z)"],
)
def test_smooths_are_those_of_mgcv(terms, request):
    theirs = json.loads((FIXTURES / "smooths.json").read_text())[request.node.callspec.id]
    sp = dict(zip([margin for each in terms for margin in each.margins], theirs["sp"], strict=True))
    twin = fit(
        Spec(GAUSSIAN, number("y"), added(*terms), smoothness=sp), pd.read_csv(FIXTURES / "smooths.csv")
    )
    assert_allclose(twin.eta[:12, 0], theirs["link"], atol=1e-6)
    nearby = [smoothness.working_reml(twin, {name: factor}) for name in sp for factor in (0.98, 1.02)]
    assert smoothness.working_reml(twin, {}) > max(nearby)


def test_a_path_and_its_scores_are_those_of_glmnet():
    theirs = json.loads((FIXTURES / "compared.json").read_text())["paths"][4]
    penalty = ElasticNet(1, theirs["l1_ratio"], theirs["standardize"])
    setup = set_up(Spec(families.Poisson("log"), count, added(x, z, g, h, w), penalty=penalty), ROWS)
    for step in (1, 3, 8):
        alpha = theirs["alphas"][step]
        assert_allclose(solve(paths.at_strength(setup, alpha)).coef, theirs["coef"][step], atol=1e-5)
        score = paths.score(*paths.held_out_deviances(setup, alpha, ROWS["site"].to_numpy() % 4))
        assert_allclose(score, [theirs["mean_deviance"][step], theirs["se"][step]], rtol=1e-4)


def test_powers_of_calendar_years_give_the_fit_of_centred_years():
    spec = Spec(families.Poisson("log"), count, added(x, year, power("year", 2), power("year", 3)))
    raw, centred = (fit(spec, ROWS.assign(year=origin + ROWS["site"] // 2)) for origin in (2005, -10))
    assert_allclose(raw.eta, centred.eta, atol=1e-6)
    assert_allclose(errors(raw).iloc[[1, -1]], errors(centred).iloc[[1, -1]], rtol=1e-6)


def test_separation_is_found_in_a_level_without_events_and_nowhere_else():
    spec = MODELS["cloglog"]
    assert not separation.separated(set_up(spec, ROWS).problem).any()
    setup = set_up(spec, ROWS.assign(yes=ROWS["yes"] * (ROWS["g"] != "c")))
    is_separated = separation.separated_rows(setup.problem)
    assert list(is_separated) == list(ROWS["g"] == "c")
    assert list(np.array(setup.names)[separation.undetermined(setup.problem, ~is_separated)]) == ["g[T.c]"]


def test_a_separated_level_is_named_beside_uncentred_powers_of_a_year():
    terms = added(g, year, power("year", 2), power("year", 3))
    spec = Spec(families.Poisson("log"), count, terms, has_intercept=False)
    setup = set_up(spec, ROWS.assign(year=2005 + ROWS["site"] // 2, count=ROWS["count"] * (ROWS["g"] != "a")))
    is_loose = separation.undetermined(setup.problem, ~separation.separated_rows(setup.problem))
    assert list(np.array(setup.names)[is_loose]) == ["g[a]"]


def test_a_lasso_with_two_columns_that_only_held_out_rows_tell_apart_has_no_score():
    folds = ROWS["site"].to_numpy() % 4
    rows = ROWS.assign(z=np.where(folds == 0, ROWS["z"], ROWS["x"]))
    setup = set_up(Spec(GAUSSIAN, amount, added(x, z), penalty=ElasticNet(1e-3, 1.0, False)), rows)
    with pytest.raises(NoAnswerError, match="many optima"):
        paths.held_out_deviances(setup, 1e-3, folds)
