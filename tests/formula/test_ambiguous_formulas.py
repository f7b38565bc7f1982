"""The model fitted is the one that was written, or else the user is told. R's values are from R 4.2."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import talglm

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.read_csv(FIXTURES / "rows.csv").assign(f=lambda r: r.z > 2, on=lambda r: r.h == "u")

# The rank and deviance of lm(amount ~ terms).
IN_R = {
    "x:f": (3, 572.159145),
    "0 + f": (2, 616.025859),
    "0 + x + f": (3, 574.721026),
    "f / x": (4, 571.478157),
    "g:f": (8, 587.443425),
    "f:g": (8, 587.443425),
    "x:I(k > 1)": (3, 575.484951),
    "f:on": (4, 615.458956),
    "0 + f:on": (4, 615.458956),
    "f + f:on": (4, 615.458956),
    "on / f / x": (8, 568.317888),
    "x:f:on": (5, 569.525862),
    "x * f + w:f": (6, 570.438166),
    "0 + f + on": (3, 615.952175),
    "0 + f + g": (5, 590.290215),
    "0 + g + f:x": (6, 542.613280),
    "g * x + g:x:f": (12, 530.561101),
    "x:w + x:f": (3, 576.339208),
    "x:w + x:f + z:f": (5, 571.044135),
    "x %in% g": (5, 565.858425),
    "x %in% f": (3, 572.159145),
    "w * x %in% g": (10, 563.519346),
    "x %in% g * w": (10, 563.519346),
    "(x + w) %in% (g + h)": (17, 530.733541),
    "x:w %in% g + h": (6, 573.517188),
    "x + (0 + w)": (2, 1065.964064),
    "w * (x - 1)": (3, 1065.169342),
    "(x + w - 1) ^ 2": (3, 1065.169342),
    "(x - 1) + 1": (2, 575.516877),
}


def values(expression):
    return talglm.design_arrays(f"amount ~ I({expression})", ROWS)[0].compute()[:, 0]


@pytest.mark.parametrize("terms", IN_R)
def test_terms_span_what_they_do_in_r(terms):
    model = talglm.fit(f"amount ~ {terms}", ROWS)
    assert (model.coef.count(), model.deviance) == pytest.approx(IN_R[terms], abs=1e-5)


@settings(max_examples=40)
@given(
    st.lists(st.sets(st.sampled_from(["f", "on", "g"]), min_size=1).map(sorted), min_size=1, max_size=3),
    st.sampled_from(["{}", "0 + {}", "x:({})", "x / ({})"]),
)
def test_a_boolean_spans_what_text_with_two_levels_does(terms, pattern):
    formula = "amount ~ " + pattern.format(" + ".join(map(":".join, terms)))
    model, as_text = talglm.fit(formula, ROWS), talglm.fit(formula, ROWS.astype({"f": str, "on": str}))
    assert (len(model.coef), model.deviance) == (len(as_text.coef), pytest.approx(as_text.deviance))


def test_only_a_boolean_that_lacks_its_margin_is_named_by_its_sides():
    expected = {"Intercept": 3.3895676, "f": -0.0825790, "f[False]:x": 0.2335476, "f[True]:x": 0.4145321}
    assert talglm.fit("amount ~ f / x", ROWS).coef.to_dict() == pytest.approx(expected, abs=1e-6)
    for terms in ("x * f", "g * f * on", "0 + g + f", "0 + f + g"):
        numbers = ROWS.astype({"f": int, "on": int})
        assert_same_fit(*(talglm.fit(f"amount ~ {terms}", data) for data in (ROWS, numbers)))


@pytest.mark.parametrize(
    ("small", "large"),
    [("0 + f", "f + x"), ("x:f", "x * f"), ("f", "f / x"), ("0 + f + g", "0 + f + g + f:x")],
)
def test_a_score_test_carries_a_boolean_into_a_model_that_codes_it_otherwise(small, large):
    inner, outer = (talglm.fit(f"amount ~ {terms}", ROWS) for terms in (small, large))
    expected = (inner.deviance - outer.deviance) / inner.dispersion  # exact for least squares
    assert talglm.score_test(inner, outer.formula, ROWS).statistic == pytest.approx(expected)


def test_a_boolean_has_two_random_effects_as_in_lmer():
    rows = ROWS.assign(y=ROWS.amount + np.where(ROWS.f, ROWS.site % 3, ROWS.site % 5))
    model = talglm.fit("y ~ x + (0 + f | site)", rows)
    assert list(model.random_effects["site"]) == ["f[False]", "f[True]"]
    assert model.loglik == pytest.approx(-649.601422, abs=1e-3)
    assert list(talglm.fit("y ~ x + (f | site)", rows).random_effects["site"]) == ["Intercept", "f"]


def test_both_sides_of_a_boolean_are_stored_and_predicted(tmp_path):
    talglm.fit("amount ~ 0 + f", ROWS).save(tmp_path / "model.json")
    model, means = talglm.load(tmp_path / "model.json"), ROWS.groupby("f").amount.mean().tolist()
    for sides in ([False, True, None], [0, 1, None]):
        np.testing.assert_allclose(model.predict(pd.DataFrame({"f": sides})), [*means, np.nan])
    with pytest.raises(talglm.DataError, match="has the level '2'"):
        model.predict(pd.DataFrame({"f": [2]}))
    assert talglm.fit("amount ~ 0 + f", ROWS, filter="f").aliased == ("f[False]",)


@pytest.mark.parametrize("name", ["boolean", "declared", "base", "operators"])
def test_a_stored_model_keeps_the_reading_that_it_was_fitted_with(name):
    expected = json.loads((FIXTURES / "readings" / "expected.json").read_text())[name]
    model = talglm.load(FIXTURES / "readings" / f"model-1-{name}.json")
    rows = ROWS.assign(declared=ROWS.f.astype("category"))
    np.testing.assert_allclose(model.predict(rows[:8]), expected["predictions"], rtol=1e-12)
    assert model.evaluate(rows)["n_obs"] == expected["n_obs"]


def test_the_base_of_a_binomial_response_is_the_failure():
    in_r = pytest.approx([-0.0583938, 0.0451508], abs=1e-6)
    for response in ("C(h, base='v')", "C(1 - on, base=1)", "C(on, base=False)"):
        assert talglm.fit(f"{response} ~ x", ROWS, family="binomial").coef.tolist() == in_r


def test_the_base_of_a_multinomial_response_is_the_class_measured_against(tmp_path):
    plain = talglm.fit("g ~ x", ROWS, family="multinomial")
    talglm.fit("C(g, base='c') ~ x", ROWS, family="multinomial").save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert model.family.classes == ("c", "a", "b", "d")
    assert model.coef["d~x"] == pytest.approx(plain.coef["d~x"] - plain.coef["c~x"])
    pd.testing.assert_frame_equal(model.predict(ROWS), plain.predict(ROWS), check_like=True)


@pytest.mark.parametrize(
    ("response", "family", "says"),
    [("C(grade, base=1)", "ordinal", "no base"), ("C(h, base='w')", "binomial", "base level 'w'")],
)
def test_a_base_that_a_response_cannot_have_is_refused(response, family, says):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.fit(f"{response} ~ x", ROWS, family=family)


@pytest.mark.parametrize(
    "terms", [". - SITE", "x-SITE", "-SITE + x", "x * g - log(SITE):g", "(x - SITE | g)"]
)
def test_a_column_to_remove_must_exist(terms):
    with pytest.raises(talglm.DataError, match=r"no column 'SITE' to remove.*Did you mean 'site'"):
        talglm.fit(f"amount ~ {terms}", ROWS)


@pytest.mark.parametrize(
    ("terms", "absent"), [("x - k", "k"), ("-k + x + k", "k"), ("x + k - x:k", "x:k"), (". - C(k)", "C(k)")]
)
def test_removing_a_term_that_is_not_there_warns(terms, absent):
    with pytest.warns(talglm.DataWarning, match=re.escape(f"Removing {absent} changes nothing")):
        talglm.fit(f"amount ~ {terms}", ROWS[["amount", "x", "k"]])


def test_removing_what_the_dot_left_out_is_quiet():
    model = talglm.fit("amount ~ . - w - amount - k", ROWS[["amount", "x", "k", "w"]], weights="w")
    assert list(model.coef.index) == ["Intercept", "x"]


@pytest.mark.parametrize(
    "text", ["~f * x", "x * ~f + z", "~f & on", "~(f | on) / z", "(~f) == on", "~~f * x"]
)
def test_a_tilde_binds_as_in_python_on_pandas_columns(text):
    np.testing.assert_allclose(values(text), ROWS.eval(text, engine="python").astype(float))


@pytest.mark.parametrize("text", ["~k == 1", "~k in [1]", "~k %in% [1]", "~k < 2"])
def test_a_tilde_before_a_comparison_negates_it_and_warns(text):
    with pytest.warns(talglm.DataWarning, match="whole comparison"):
        np.testing.assert_array_equal(values(text), ROWS.k != 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x * k %in% [2]", ROWS.x * (ROWS.k == 2)),
        ("x + k %in% [2] / z", ROWS.x + (ROWS.k == 2) / ROWS.z),
        ("x / z * g %in% ['a', 'b']", ROWS.x / ROWS.z * (ROWS.g < "c")),
        ("(2 * k) %in% [2]", ROWS.k == 1),
        ("2 * k in [2]", ROWS.k == 1),
        ("-k ^ 2 %in% [-4]", ROWS.k == 2),
        ("k % 2 %in% [0]", ROWS.k == 2),
        ("!k %in% [2] & f", (ROWS.k != 2) & ROWS.f),
        ("k %in% [2] == f", (ROWS.k == 2) == ROWS.f),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_membership_binds_as_in_the_language_that_it_comes_from(text, expected):
    np.testing.assert_allclose(values(text), expected.astype(float))


@pytest.mark.parametrize("by", ["site*k", "site/k", "site:k", "site & k", "site, k"])
def test_two_ids_are_not_merged_by_arithmetic(by):
    with pytest.raises(talglm.SpecError, match="For two-way clustering write"):
        talglm.fit("amount ~ x", ROWS, cluster_by=by)


@pytest.mark.parametrize("by", ["site // 2", "I(10 * site + k)"])
def test_clusters_may_be_computed(by):
    stored = ROWS.assign(key=ROWS.eval(by.removeprefix("I")))
    assert_same_fit(
        talglm.fit("amount ~ x", ROWS, cluster_by=by), talglm.fit("amount ~ x", stored, cluster_by="key")
    )


@pytest.mark.parametrize("role", ["cluster_by", "weights", "offset"])
def test_a_one_sided_formula_is_not_taken_for_a_negation(role):
    with pytest.raises(talglm.SpecError, match=f"write {role}='site'"):
        talglm.fit("amount ~ x", ROWS, **{role: "~site"})
