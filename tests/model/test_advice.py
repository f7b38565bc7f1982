"""Warnings of doubtful results, hints in errors, and what the summary tells of a model."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import make_rows
from rich.cells import cell_len

import talglm

ROWS = make_rows(300)
SIZES = ["small", "medium", "large", "huge"]


def refusal(formula="amount ~ x", data=ROWS, **options):
    with pytest.raises(talglm.TalglmError) as caught:
        talglm.fit(formula, data, **options)
    return str(caught.value)


def graded(labels):
    return ROWS.assign(size=np.array(labels)[ROWS.grade])


@pytest.mark.parametrize(
    ("labels", "order"), [(SIZES, "huge < large < medium < small"), (["1", "2", "5", "10"], "1 < 10 < 2 < 5")]
)
def test_an_ordinal_response_that_is_sorted_as_text_warns(labels, order):
    with pytest.warns(talglm.DataWarning, match=f"{order},.*ordered categorical"):
        model = talglm.fit("size ~ x", graded(labels), family="ordinal")
    assert order in model.summary()


def test_digits_that_sort_as_their_numbers_do_are_quiet():
    assert talglm.fit("size ~ x", graded(list("1234")), family="ordinal").family.classes == tuple("1234")


def test_files_that_declare_different_orders_warn(tmp_path):
    def write(name, order):
        graded(SIZES).astype({"size": pd.CategoricalDtype(order, ordered=True)}).to_parquet(tmp_path / name)

    write("a.parquet", SIZES)
    write("b.parquet", SIZES)
    assert talglm.fit("size ~ x", tmp_path, family="ordinal").family.classes == tuple(SIZES)
    write("b.parquet", SIZES[::-1])
    with pytest.warns(talglm.DataWarning, match="declare different orders"):
        talglm.fit("size ~ x", tmp_path, family="ordinal")


@pytest.mark.parametrize(
    ("cells", "says"),
    [
        (ROWS.k.astype(str).mask(ROWS.index == 7, "2O"), "'2O'"),
        (ROWS.k.astype(str).mask(ROWS.index < 2, "").mask(ROWS.index == 9, "n/a"), "'', 'n/a'"),
        (ROWS.site.astype(str).mask(ROWS.index < 90, "NULL"), "'NULL'"),
        (ROWS.x.round(1).astype(str), "as text"),
    ],
    ids=["a typo", "two marks", "a common mark", "all decimals"],
)
def test_numbers_that_become_a_factor_warn(cells, says, tmp_path):
    rows = ROWS.assign(dose=cells)
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=40)
    for data in (rows, talglm.read_parquet(tmp_path / "rows.parquet", chunk_bytes=1)):
        with pytest.warns(talglm.DataWarning, match=f"dose holds numbers.*{says}"):
            model = talglm.fit("amount ~ dose", data)
        assert talglm.fit("amount ~ C(dose)", data).deviance == pytest.approx(model.deviance)


@pytest.mark.parametrize(
    "cells", [ROWS.site.astype(str), ROWS.k.map({1: "1", 2: "2", 3: "3+"}), ROWS.g.mask(ROWS.index == 0, "7")]
)
def test_codes_and_bands_are_quiet(cells):
    assert len(talglm.fit("amount ~ code", ROWS.assign(code=cells)).coef) == cells.nunique()


def test_too_many_levels_names_the_stray_cell():
    rows = make_rows(1500)
    assert "because of '?'" in refusal(data=rows.assign(x=rows.x.astype(str).mask(rows.index == 3, "?")))


def test_too_many_coefficients_blames_a_term_only_if_it_is_wide(monkeypatch):
    monkeypatch.setattr("talglm.limits.COEFFICIENTS", 4)
    assert "It has 5 terms" in refusal("amount ~ x + z + w + h")
    assert "largest term is C(site)" in refusal("amount ~ x + C(site)")


@pytest.mark.parametrize(
    "options",
    [
        *({"formula": f"amount ~ {name}(z)"} for name in ("log3", "np.exp2", "sinh", "ps", "week", "logit")),
        *({"family": name} for name in ("beta-binomial", "zipoisson", "lognormal", "inverse-gamma", "quasi")),
        *({"family": "binomial", "link": name} for name in ("cloglog2", "logc", "log10", "tobit")),
        *({name: "w"} for name in ("subset", "var_weights", "pweights", "random")),
        {"cov": "HC4"},
    ],
    ids=str,
)
def test_a_similar_name_of_another_model_is_not_offered(options):
    assert re.fullmatch("Unknown (?!.*Did you mean).*", refusal(**options))


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "Negative.Binomial"}, "Did you mean 'negative-binomial'"),
        ({"cov": "hc1"}, "Did you mean 'HC1'"),
        ({"weight": "w"}, "Did you mean 'weights'"),
        ({"family": "Gamma"}, "link='inverse'"),
        ({"family": "InverseGaussian"}, "link='inverse-squared'"),
        ({"link": "1/mu^2"}, "'inverse-squared'"),
        ({"subset": "x > 0"}, "filter="),
        ({"formula": "amount ~ standardize(x)"}, "scale(x)"),
        ({"formula": "amount ~ t2(x, z)"}, "te(x, z)"),
        ({"formula": "amount ~ I(x - mean(x))"}, "center(x)"),
        ({"filter": "g.isin(['a'])"}, "k in [1, 2]"),
        ({"filter": "notna(x)"}, "!is.na(x)"),
    ],
    ids=str,
)
def test_a_slip_or_another_tools_spelling_gets_talglms(options, says):
    assert says in refusal(**options)


def test_following_a_hint_gives_the_function():
    hinted = re.search(r"I\(.*\)", refusal("amount ~ pow(x, 2)"))[0]
    np.testing.assert_allclose(talglm.design_arrays(f"amount ~ {hinted}", ROWS)[0][:, 0], ROWS.x**2)


@pytest.mark.parametrize(
    "name", ["मूल्य", "cafe\u0301", ".dose", "2nd", "unit price", "v[1]", "a-b", "a (%)", "2020"]
)
def test_an_odd_name_is_shown_in_the_backticks_that_it_needs(name):
    rows = ROWS.rename(columns={"z": name})
    assert f"backticks: `{name}`" in refusal(f"amount ~ x + {name}", rows)
    assert name in talglm.fit(f"amount ~ x + `{name}`", rows).coef


def test_an_odd_name_in_a_filter_or_a_response_is_shown_in_backticks():
    rows = ROWS.rename(columns={"z": "unit price"})
    assert "`unit price`" in refusal(data=rows, filter="unit price > 2")
    assert "`unit price`" in refusal("unit price ~ x", rows)


@pytest.mark.parametrize(
    ("formula", "family", "heading", "says"),
    [
        ("h ~ x", "binomial", "Success", "h = 'v', against 'u'"),
        ("C(h, base='v') ~ x", "quasibinomial", "Success", "h = 'u', against 'v'"),
        ("yes ~ x", "binomial", "Success", "yes = 1, or true"),
        ("C(g, base='b') ~ x", "multinomial", "Base class", "g = 'b'"),
        ("grade ~ x", "ordinal", "Classes", "0 < 1 < 2 < 3"),
        ("amount ~ x * g + C(k, base=2)", "gaussian", "Base levels", "g = 'a', k = 2"),
        ("amount ~ 0 + g + h", "gaussian", "Base levels", "h = 'u'"),
    ],
)
def test_the_summary_says_what_coefficients_are_measured_against(formula, family, heading, says):
    model = talglm.fit(formula, ROWS, family=family)
    assert f"{heading:<15}{says}" in model.summary().splitlines()
    page = model._repr_html_().replace("&#x27;", "'").replace("&lt;", "<")
    assert f"<dt>{heading}</dt><dd>{says}</dd>" in page


def test_the_summary_lines_up_in_any_script():
    labels = {"a": "一" * 60, "b": "大阪府", "c": "丁e\u0301", "d": "万\u00a0円\u202f\x1b"}
    text = talglm.fit("amount ~ g", ROWS.assign(g=ROWS.g.map(labels))).summary()
    table = text.split("\n\n")[2].splitlines()
    assert len(table) == 5
    assert len(set(map(cell_len, table))) == 1
    assert max(map(cell_len, text.splitlines())) <= 80
    assert "万 円 \\x1b" in text


@pytest.fixture(scope="module")
def trained():
    return talglm.fit("amount ~ x + g", ROWS, filter="k > 1")


def test_a_filter_takes_the_place_of_the_fits(trained, tmp_path):
    ROWS.to_parquet(tmp_path, partition_cols=["k"])
    for data in (ROWS, tmp_path):
        for condition, rows in ((None, ROWS[ROWS.k > 1]), ("k == 1", ROWS[ROWS.k == 1]), ("True", ROWS)):
            scores, errors = trained.evaluate(data, filter=condition), rows.amount - trained.predict(rows)
            assert (scores["n_obs"], scores["mae"]) == (len(rows), pytest.approx(errors.abs().mean()))


def test_the_columns_of_a_replaced_filter_are_not_needed(trained):
    rows = pa.table(ROWS.drop(columns="k"))
    with pytest.raises(talglm.DataError, match=r"no column 'k'.*filter="):
        trained.evaluate(rows)
    assert trained.evaluate(rows, filter="x > 0")["n_obs"] == (ROWS.x > 0).sum()
    drawn = trained.plot_calibration(rows, filter="x > 0", bins=1)
    observed = np.concatenate([line.get_ydata() for line in drawn.lines])
    assert np.isclose(observed, ROWS.amount[ROWS.x > 0].mean()).any()


def test_a_holdout_that_the_fits_filter_empties_says_how_to_score_it(trained, tmp_path):
    holdout = ROWS[ROWS.k == 1]
    holdout.to_parquet(tmp_path / "holdout.parquet")
    for data in (holdout, tmp_path / "holdout.parquet"):
        with pytest.raises(talglm.DataError, match=r"no rows left after the filter k > 1.*filter='True'"):
            trained.evaluate(data)
