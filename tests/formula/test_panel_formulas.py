"""fixest's notation: i(), the base period of an event study, and what is refused by its name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import talglm


def make_panel(units=30, periods=5):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"unit": np.repeat(np.arange(units), periods)})
    rows["t"] = np.tile(np.arange(periods) - 2, units)
    rows["treated"] = rows.unit % 2
    rows["is_treated"] = rows.treated == 1
    rows["arm"] = np.where(rows.is_treated, "drug", "control")
    rows["k"] = rows.unit % 3
    rows["name"] = "p" + (rows.t + 2).astype(str)
    rows["day"] = pd.Timestamp("2024-03-03") + pd.to_timedelta(rows.t, "D")
    rows["x"] = random.normal(size=len(rows))
    eta = 0.3 * rows.treated * np.maximum(rows.t + 1, 0) + 0.2 * rows.x
    return rows.assign(y=eta + 0.2 * random.normal(size=len(rows)), count=random.poisson(5 * np.exp(eta)))


ROWS = make_panel()
EVENT_STUDY = "y ~ i(t, treated, ref=-1) | unit + t"


@pytest.fixture(scope="module")
def event_study():
    return talglm.fit(EVENT_STUDY, ROWS)


PYFIXEST = {  # pyfixest 0.60: feols(formula, ROWS).coef()
    "i(t)": [-0.0067265, -0.034579, 0.2062217, 0.1773038, 0.5130519],
    "0 + i(t)": [-0.0067265, -0.0413055, 0.1994953, 0.1705774, 0.5063255],
    "i(t, ref=-1)": [-0.0413055, 0.034579, 0.2408008, 0.2118829, 0.547631],
    "0 + i(t, ref=-1)": [-0.0067265, 0.1994953, 0.1705774, 0.5063255],
    "i(t) | unit": [-0.034579, 0.2062217, 0.1773038, 0.5130519],
    "i(t, x)": [0.1560213, 0.2243845, 0.1189594, 0.1643105, 0.1817029, 0.2595756],
    "i(t, x, ref=0) | unit": [0.2371578, 0.1189773, 0.2153868, 0.2496001],
    "i(t, treated, ref=-1) | unit + t": [0.0929933, 0.4102208, 0.4179806, 1.0721262],
    "i(t, arm, ref=-1) | unit": [
        -0.0119176,
        0.0356904,
        0.0028926,
        0.0115679,
        0.0810757,
        0.4459112,
        0.4208732,
        1.0836941,
    ],
}


@pytest.mark.parametrize(("terms", "expected"), PYFIXEST.items())
def test_i_gives_pyfixests_coefficients(terms, expected):
    assert_allclose(talglm.fit(f"y ~ {terms}", ROWS).coef, expected, atol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "i(t, is_treated, ref=-1)",
        "i(t, treated, -1)",
        "i(t, -1):treated",
        "i(name, treated, ref='p1')",
        "i(day, treated, ref='2024-03-02')",
        "i(t, arm, ref=-1, ref2='control')",
        "i(t, i.treated, ref=-1, ref2=0)",
        "i(factor(t), var=treated, ref='-1')",
    ],
)
def test_spellings_of_an_event_study_agree_and_survive_saving(term, event_study, tmp_path):
    talglm.fit(f"y ~ {term} | unit + t", ROWS).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert_allclose(model.coef, event_study.coef, rtol=1e-7)
    assert_allclose(model.predict(ROWS), event_study.predict(ROWS), atol=1e-7)
    assert model.wald_test(term).statistic == pytest.approx(
        event_study.wald_test("i(t,treated,ref=-1)").statistic
    )


def test_i_after_the_fit_is_the_interaction_with_that_base():
    ours = talglm.fit("y ~ i(t, ref=-1) + treated + i(t, treated, ref=-1)", ROWS)
    usual = talglm.fit("y ~ C(t, base=-1) * treated", ROWS)
    assert_allclose(ours.effects()["estimate"], usual.effects()["estimate"], atol=1e-9)
    assert_allclose(ours.marginal_effects(ROWS), usual.marginal_effects(ROWS), rtol=1e-5, atol=1e-9)
    assert_allclose(ours.drop1(ROWS).loc["i(t, treated, ref=-1)"], usual.drop1(ROWS).iloc[-1])


def test_i_for_each_segment():
    for k, model in talglm.fit_many(EVENT_STUDY, ROWS, by="k").items():
        assert_allclose(model.coef, talglm.fit(EVENT_STUDY, ROWS[ROWS.k == k]).coef, rtol=1e-7)


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("C(t)", "i(t, ref=0)", True),
        ("i(t, x, ref=0)", "i(t, x)", True),
        ("x", "i(t, x)", True),
        ("x", "i(t, x, ref=0)", False),
        ("C(t)", "i(t, x, ref=0)", False),
        ("i(t, x, ref=1)", "i(t, x, ref=0)", False),
    ],
)
def test_nesting_allows_for_the_reference_and_the_multiplier(small, large, is_nested):
    models = talglm.fit(f"y ~ {small}", ROWS), talglm.fit(f"y ~ {large} + k", ROWS)
    if is_nested:
        assert talglm.lr_test(*models).df == len(models[1].coef) - len(models[0].coef)
    else:
        with pytest.raises(talglm.SpecError, match="not nested"):
            talglm.lr_test(*models)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ i(t, ref=9)", "base level 9 .* is not in the rows"),
        ("y ~ i(t, ref2=1)", "write i"),
        ("y ~ i(t, x):x", "twice"),
        ("y ~ i(t, ns(x, 3))", "several columns"),
        ("y ~ i(C(t, Sum))", "without contrasts"),
        ("y ~ log(i(t))", "whole variable"),
        ("y ~ x | i(t, x)", "cannot be a group"),
        ("i(t, ref=0) ~ x", "cannot be a response"),
    ],
)
def test_misuses_of_i_are_refused(formula, message):
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit(formula, ROWS)


def test_i_with_several_references(tmp_path):
    columns = {f"d{k}": (ROWS.t == t) * ROWS.treated for k, t in enumerate([-1, 1, 2])}
    expected = talglm.fit("count ~ d0 + d1 + d2 | unit + t", ROWS.assign(**columns), family="poisson")
    formula = "count ~ i(t, treated, ref=c(0, -2)) | unit + t"
    talglm.fit(formula, ROWS, family="poisson").save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert_allclose(model.coef, expected.coef, rtol=1e-6)
    assert_allclose(model.predict(ROWS), expected.predict(ROWS.assign(**columns)), rtol=1e-6)
    effects = model.effects()["estimate"]
    assert_allclose(effects[effects != 0], model.coef)
    assert "t = -2, t = 0" in model.summary()


@pytest.mark.parametrize(
    "terms",
    [
        "C(t, base=-1):treated | unit + t",
        "is_treated:relevel(name, ref='p1') | unit + t",
        "arm:C(t, Treatment(-1)) | unit + t",
        "C(unit) + C(t) + C(t, base=-1):treated",
        "0 + C(unit) + C(t) + treated:C(day, base='2024-03-02')",
    ],
)
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_named_base_is_the_column_that_is_aliased(terms, response, family):
    expected = talglm.fit(f"{response} ~ i(t, treated, ref=-1) | unit + t", ROWS, family=family)
    model = talglm.fit(f"{response} ~ {terms}", ROWS, family=family)
    assert np.isnan(model.coef.iloc[-4])
    assert_allclose(model.coef.iloc[[-5, -3, -2, -1]], expected.coef, rtol=1e-5)
    assert_allclose(model.se.iloc[[-5, -3, -2, -1]], expected.se, rtol=1e-5)
    assert_allclose(model.predict(ROWS), expected.predict(ROWS), atol=1e-5)


def test_a_sum_of_responses_beside_absorbed_effects_is_said_to_be_a_sum():
    with pytest.warns(talglm.DataWarning, match=r"write I\(y \+ count\)"):
        model = talglm.fit("y + count ~ x | unit", ROWS)
    assert_allclose(model.coef, talglm.fit("I(y + count) ~ x | unit", ROWS).coef)


def test_a_named_base_keeps_its_column_where_nothing_is_aliased():
    model = talglm.fit("y ~ C(t, base=-1):x", ROWS)
    assert_allclose(model.coef, talglm.fit("y ~ C(t):x", ROWS).coef)


@pytest.mark.parametrize(
    ("terms", "condition"),
    [
        ("C(t, base=-1):treated | unit + t", "treated == 0 or t != -1"),
        ("i(t, treated, ref=-1) | unit + t", "treated == 0 or t != -1"),
        ("treated:t + i(t, ref=-1):treated | unit + t", None),
        ("C(t, base=-1):treated + C(unit):I(0 * x + 1)", None),
    ],
)
def test_a_base_that_cannot_be_the_reference_is_said(terms, condition):
    with pytest.warns(talglm.DataWarning, match=r"not measured against the base -1 .* i\(\)"):
        talglm.fit(f"y ~ {terms}", ROWS, filter=condition)


def test_a_period_without_treated_rows_leaves_the_base_alone():
    for term in ("C(t, base=-1):treated", "i(t, treated, ref=-1)"):  # a warning would raise
        model = talglm.fit(f"y ~ {term} | unit + t", ROWS, filter="treated == 0 or t != 2")
        assert model.coef.notna().sum() == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2 | unit", r"write I\(x\^2\)"),
        ("y ~ treated:exp(x) ** 2 | unit", r"write I\(exp\(x\) \*\* 2\)"),
        ("c(y, count) ~ x", "Multiple responses"),
        ("y ~ 1 | x ~ k", "Instruments"),
        ("y ~ 1 | unit | x ~ k", "Instruments"),
        ("y ~ 1 | unit | (x ~ k) | unit", "Instruments"),
        ("y ~ t + [x ~ k]", "Instruments"),
        ("y ~ t | x | k", "Instruments"),
        ("y ~ x | unit | 0 | unit", "cluster_by"),
        ("y ~ x + 1 | unit + 1 | t", "own brackets"),
        ("y ~ csw0(x, k)", "Stepwise"),
        ("y ~ x | sw(unit, t)", "Stepwise"),
        ("d(y) ~ l(x, -1:1) | unit", "Lags"),
        ("y ~ sunab(k, t) | unit", "Sun and Abraham"),
        ("y ~ x | unit[t]", "Varying slopes"),
        ("y ~ x | t + unit^k[[x]]", "Varying slopes"),
        ("y ~ .[controls] | unit", "macros"),
        ("y ~ ..controls", "macros"),
        ("y ~ i(t, keep=0:1)", "keep"),
        ("y ~ i(t, bin={'late': [1, 2]})", "bin and bin2"),
        ("y ~ I(is_treated and ~is_treated) + I(t in [1]) + lgo(x)", "Unknown function"),
    ],
)
def test_other_notation_is_refused_by_its_name(formula, message):
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit(formula, ROWS)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ x | 0", "y ~ x"),
        ("y ~ x | unit | 0 | 0", "y ~ x | unit"),
        ("y + count ~ x", "I(y + count) ~ x"),
        ("y + 1 ~ (x + t)^2 | unit", "y ~ x * t | unit"),
    ],
)
def test_notation_that_has_one_meaning_is_fitted(written, meant):
    assert_allclose(talglm.fit(written, ROWS).coef, talglm.fit(meant, ROWS).coef, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\^2\)"),
        ("y ~ k * ((x - 1)^2 + t)", r"write I\(\(x - 1\)\^2\)"),
        ("y ~ 1 | unit", r"\(1 \| unit\)"),
        ("y ~ x + 1 | unit", r"\(1 \| unit\)"),
        ("y ~ x + t | k + t", "instruments"),
    ],
)
def test_notation_that_may_mean_something_else_warns(formula, message):
    with pytest.warns(talglm.DataWarning, match=message):
        talglm.fit(formula, ROWS)


@pytest.mark.parametrize("terms", ["0 | unit", "1 | unit + t", "1 | k^t"])
def test_absorbed_effects_alone_need_not_warn(terms):
    assert talglm.fit(f"y ~ {terms}", ROWS).deviance < talglm.fit("y ~ 1", ROWS).deviance


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"weights": "~count"}),
        ("y ~ x", {"offset": "~log(count + 1) + k"}),
        ("y ~ x + offset(k)", {"offset": "~t"}),
        ("y ~ x", {"cluster_by": ["~arm"]}),
    ],
)
def test_a_tilde_before_an_option_is_refused(formula, options):
    with pytest.raises(talglm.SpecError, match=r"no boolean\. For R's ~"):
        talglm.fit(formula, ROWS, **options)


def test_a_tilde_before_a_boolean_negates_it():
    expected = talglm.fit("y ~ x", ROWS[~ROWS.is_treated]).coef
    assert_allclose(talglm.fit("y ~ x", ROWS, filter="~is_treated").coef, expected)
    with pytest.warns(talglm.DataWarning, match="write !is_treated"):
        assert_allclose(talglm.fit("y ~ x", ROWS, weights="~is_treated").coef, expected)


@pytest.mark.parametrize(
    "use",
    [
        lambda key: talglm.fit_many("y ~ x", ROWS, by=key),
        lambda key: talglm.fit_path("y ~ x", ROWS, folds=key),
        lambda key: talglm.fit_path("y ~ x", ROWS, fold_by=key),
        lambda key: talglm.fit("y ~ x", ROWS).calibration(ROWS, by=key),
    ],
    ids=["by", "folds", "fold_by", "calibration"],
)
def test_a_tilde_before_a_key_is_refused(use):
    with pytest.raises(talglm.SpecError, match="For R's ~t, write"):
        use("~t")


def test_tables_of_deviances_do_not_depend_on_the_named_base():
    named, usual = (talglm.fit(f"y ~ arm + {term}:treated", ROWS) for term in ("C(t, base=-1)", "C(t)"))
    assert_allclose(named.drop1(ROWS), usual.drop1(ROWS), rtol=1e-7, atol=1e-9)
    assert_allclose(named.anova(ROWS), usual.anova(ROWS), rtol=1e-7, atol=1e-9)
