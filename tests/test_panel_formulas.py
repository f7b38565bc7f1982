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
