"""Tests of terms treat a boolean as the factor that it is in R, even where its coefficient is a number's."""

import pytest
from conftest import make_rows
from numpy.testing import assert_allclose

import talglm

ROWS = make_rows(300).assign(flag=lambda rows: rows.h == "v", copy=lambda rows: rows.x)
AS_FACTOR = ROWS.assign(flag=ROWS.h)


@pytest.mark.parametrize(
    ("formula", "family", "later"),
    [
        ("amount ~ 0 + flag + g", "gaussian", "g"),
        ("count ~ 0 + x + copy + flag + C(g, Sum)", "poisson", "C(g, Sum)"),
        ("amount ~ z + x:flag + x:g", "gamma", "x:g"),
        ("k ~ 0 + flag + g", "multinomial", "g"),
        ("grade ~ x:flag + x:g", "ordinal", "x:g"),
    ],
)
def test_a_later_term_does_not_take_a_booleans_margin(formula, family, later):
    model, expected = (talglm.fit(formula, rows, family=family) for rows in (ROWS, AS_FACTOR))
    assert len([name for name in model.coef.index if "flag[" in name]) == 0
    assert_allclose(model.anova(ROWS), expected.anova(AS_FACTOR), rtol=1e-5)
    assert_allclose(model.drop1(ROWS), expected.drop1(AS_FACTOR), rtol=1e-5)
    ours, theirs = model.wald_test(later), expected.wald_test(later)
    assert (ours.statistic, ours.df) == pytest.approx((theirs.statistic, theirs.df), rel=1e-5)


def test_the_booleans_own_name_tests_its_coefficient():
    model = talglm.fit("amount ~ 0 + flag + g", ROWS)
    assert model.wald_test("flag").statistic == pytest.approx((model.coef["flag"] / model.se["flag"]) ** 2)
