"""Formulas as R's and statsmodels' users write them. fixtures/written.R has frozen what R makes of them."""

import json
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
from conftest import assert_same_fit
from numpy.testing import assert_allclose

import talglm

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASES = json.loads((FIXTURES / "written.json").read_text())
ROWS = pd.read_csv(FIXTURES / "rows.csv").assign(m=lambda rows: rows.x.where(rows.site % 7 != 0))
NEW = ROWS.iloc[[*range(6), 0, 1]].reset_index(drop=True)
NEW.loc[6:, ["x", "z", "count", "site"]] = [[-5, 0.2, 0, 0], [6, 4, 20, 45]]  # beyond all knots


def stored(model, folder):
    model.save(folder / "model.json")
    return talglm.load(folder / "model.json")


def column(text, data):
    return talglm.design_arrays(f"I(y > 0) ~ {text}", data)[0].compute()[:, 0]


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
@pytest.mark.parametrize("formula", [text for text, case in CASES.items() if "coef" in case])
def test_a_formula_means_what_it_does_in_r(formula, tmp_path):
    case = CASES[formula]
    model = stored(talglm.fit(formula, ROWS, family=case["family"]), tmp_path)
    assert_allclose(np.sort(model.coef), np.sort(np.array(case["coef"], float)), rtol=1e-6)
    assert (model.deviance, model.aic, model.df_resid) == pytest.approx(
        (case["deviance"], case["aic"], case["df_resid"])
    )
    assert_allclose(
        model.predict(NEW[: len(case["link"])], kind="link"), np.array(case["link"], float), rtol=1e-6
    )
    if "cut" in formula:
        assert [name.replace("[T.", "", 1)[:-1][-4:] for name in model.coef.index if "[T." in name] == [
            name[-4:] for name in case["names"][1:] if not name.endswith("FALSE)")
        ]


@pytest.mark.parametrize("formula", [text for text, case in CASES.items() if "edf" in case])
def test_a_smooth_is_mgcvs(formula, tmp_path):
    case = CASES[formula]
    model = stored(talglm.fit(formula, ROWS, family=case["family"]), tmp_path)
    found = model.predict(NEW, kind="link", interval=0.95)
    assert_allclose((found.prediction - case["link"]) / case["se"], 0, atol=5e-3)
    assert_allclose((found.upper - found.lower) / 2 / 1.963, case["se"], rtol=0.01)
    assert_allclose(model.smooths[["edf", "ref_df"]].T, [case["edf"], case["ref_df"]], atol=0.01)
    assert_allclose(model.smooths.statistic, case["statistic"], rtol=0.15)
    assert_allclose(model.smooths.p, case["p"], atol=0.03)


@pytest.mark.parametrize(
    "terms",
    [
        "C(g, Treatment('c')) + C(k, Treatment(reference=2)) + C(h, Treatment(-1))",
        "C(g, Sum) * x",
        "C(site, Poly):z + z",
        "C(g, Diff) * x",
        "C(g, Helmert) + C(h, Sum()) + C(k, levels=[3, 1, 2])",
        "center(x) + np.where(x > 0, z, 0) + np.minimum(z, 2) + np.ceil(x) + np.sin(np.pi * x)",
    ],
)
def test_statsmodels_spellings(terms):
    rows = ROWS.assign(site=ROWS.site % 6)
    x, _, names = talglm.design_arrays(f"count ~ {terms}", rows)
    expected = patsy.dmatrix(terms, rows, return_type="dataframe").drop(columns="Intercept")
    pd.testing.assert_frame_equal(pd.DataFrame(x.compute(), columns=names), expected, check_like=True)


def test_q_and_columns_that_are_named_like_constants(tmp_path):
    odd = ROWS.rename(columns={"x": "net cost", "z": "pi", "w": "Inf", "k": "NA"})
    model = stored(talglm.fit('amount ~ Q("net cost") + log(pi) + Inf', odd, filter="NA > 1"), tmp_path)
    plain = talglm.fit("amount ~ x + log(z) + w", ROWS, filter="k > 1")
    assert list(model.coef.index) == ["Intercept", "net cost", "log(pi)", "Inf"]
    assert_allclose(model.predict(odd), plain.predict(ROWS))


def test_spellings_work_in_filters_and_weights(tmp_path):
    ROWS.sort_values("site").to_parquet(tmp_path / "rows.parquet", row_group_size=50)
    condition = "!is.na(m) & site %in% c(1:12, 30) & site %% 2 == 0 & site < Inf"
    model = talglm.fit("amount ~ x", tmp_path, filter=condition, weights="ifelse(h == 'u', pmin(w, 1), 2)")
    kept = ROWS[ROWS.m.notna() & ROWS.site.isin([2, 4, 6, 8, 10, 12, 30])]
    kept = kept.assign(w=np.where(kept.h == "u", kept.w.clip(upper=1), 2))
    assert_same_fit(model, talglm.fit("amount ~ x", kept, weights="w"))


def test_offsets_add_up_and_trials_multiply():
    both = talglm.fit("count ~ x + offset(log(w))", ROWS, family="poisson", offset="z / 9")
    small = talglm.fit("count ~ 1", ROWS, family="poisson", offset="z / 9", exposure="w")
    assert_same_fit(both, talglm.fit("count ~ x", ROWS, family="poisson", offset="z / 9 + log(w)"))
    assert talglm.lr_test(small, both).df == 1
    scores = [talglm.score_test(both, f"count ~ x + g{more}", ROWS) for more in ("", " + offset(log(w))")]
    assert scores[0] == scores[1]
    with pytest.raises(talglm.SpecError, match="only the larger has the offset z"):
        talglm.score_test(both, "count ~ x + g + offset(z)", ROWS)
    pairs = talglm.fit("cbind(count, k) ~ x", ROWS, family="binomial", weights="w")
    assert_same_fit(
        pairs, talglm.fit("count / (count + k) ~ x", ROWS, family="binomial", weights="w * (count + k)")
    )


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_parts_of_dates_are_those_of_the_columns_own_zone(zone):
    times = pd.Series(pd.date_range("1969-12-25", periods=500, freq="1931min", tz=zone))
    for part in ("year", "quarter", "month", "day", "weekday", "hour", "minute"):
        assert_allclose(column(f"{part}(t)", pd.DataFrame({"t": times, "y": 1})), getattr(times.dt, part))
    assert_allclose(column("weekday(t)", pd.DataFrame({"t": times.dt.date, "y": 1})), times.dt.weekday)


def test_a_model_keeps_its_time_zone(tmp_path):
    rows = ROWS.assign(t=pd.date_range("2024-01-01", periods=len(ROWS), freq="7h", tz="America/New_York"))
    model = stored(talglm.fit("amount ~ hour(t)", rows), tmp_path)
    assert model.predict(rows.assign(t=rows.t.dt.tz_convert("UTC"))).equals(model.predict(rows))


@pytest.mark.parametrize("nothing", [None, np.nan])
def test_one_row_to_predict_may_lack_its_text_or_its_date(nothing):
    rows = ROWS.assign(g=ROWS.g.where(ROWS.k > 1), t=pd.date_range("2024-01-01", periods=len(ROWS)))
    one = pd.DataFrame({"g": [nothing], "t": [nothing]})
    filled = talglm.fit("amount ~ fillna(g, 'none')", rows)
    assert filled.predict(one).item() == pytest.approx(rows.amount[rows.g.isna()].mean())
    for term in (
        "(g == 'a')",
        "factor(g, levels=c('a', 'b'))",
        "lump(g, 50)",
        "C(month(t))",
        "ns(days(t), 2)",
    ):
        assert np.isnan(talglm.fit(f"amount ~ {term}", rows, filter="g in ['a', 'b']").predict(one).item())


@pytest.mark.parametrize("chosen", ["fillna(r, 0)", "ifelse(is.na(r), NA, r)", "pmin(r, 0.7)"])
def test_a_choice_among_float32s_compares_as_they_do(chosen):
    rows = ROWS.assign(r=np.float32(ROWS.k / 10))
    assert talglm.fit("amount ~ 1", rows, filter=f"{chosen} == 0.3").n_obs == (ROWS.k == 3).sum()


def test_successes_and_failures_are_scored_as_their_trials():
    trials = pd.concat(
        [ROWS.loc[ROWS.index.repeat(ROWS[n])].assign(y=y) for n, y in (("count", 1), ("k", 0))]
    )
    grouped = talglm.fit("cbind(count, k) ~ z", ROWS, family="binomial").evaluate(ROWS)
    single = talglm.fit("y ~ z", trials, family="binomial").evaluate(trials)
    for score in ("log_loss", "brier", "accuracy", "auc"):
        assert grouped[score] == pytest.approx(single[score])


def test_an_infinite_date_has_no_year():
    rows = duckdb.sql(
        "select unnest(['2020-01-01', '2021-01-01', 'infinity'])::date t, 1.0 y"
    ).to_arrow_table()
    assert talglm.fit("y ~ 1", rows, filter="year(t) <= 2021").n_obs == 2


def test_the_remainder_of_a_long_identifier_is_exact():
    ids = 2**62 + np.arange(20)
    assert_allclose(column("I(id %% 5)", pd.DataFrame({"id": ids, "y": 1})), ids % 5)


def test_fillna_keeps_rows_and_the_order_of_levels():
    grades = pd.Categorical(ROWS.g.where(ROWS.k > 1), list("dcba"))
    with warnings.catch_warnings(action="error"):
        model = talglm.fit("amount ~ fillna(m, 0) + fillna(g, 'none')", ROWS.assign(g=grades))
    assert [name.partition("[T.")[2][:-1] for name in model.coef.index[2:]] == ["c", "b", "a", "none"]
    filled = ROWS.assign(m=ROWS.m.fillna(0), g=ROWS.g.where(ROWS.k > 1, "none"))
    assert model.deviance == pytest.approx(talglm.fit("amount ~ m + g", filled).deviance)


def test_rows_in_no_band_are_dropped_aloud():
    with pytest.warns(talglm.DataWarning, match=r"cut\(k, c\(1, 2, 3\)\): 1\d\d"):
        model = talglm.fit("amount ~ cut(k, c(1, 2, 3))", ROWS)
    with pytest.warns(talglm.DataWarning, match="in no band"):
        assert model.predict(ROWS).isna().equals(ROWS.k == 1)
    with pytest.raises(talglm.DataError, match=r"cut\(k, c\(1, 2, 3\)\) has missing values"):
        talglm.fit("amount ~ cut(k, c(1, 2, 3))", ROWS, missing="raise")


def test_a_float32_on_a_break_is_in_the_band_that_it_prints_in():
    rows = pd.DataFrame({"x": np.float32([0.1, 0.3, 0.4]), "y": 1})
    assert list(column("cut(x, c(0, 0.3, 1))", rows)) == [0, 0, 1]


def test_a_hash_is_uniform_and_the_same_for_every_type():
    keys = np.arange(50_000)
    hashes = column("hash(key)", pd.DataFrame({"key": keys, "y": 1}))
    assert np.abs(np.sort(hashes) - keys / len(keys)).max() < 0.006
    assert abs(np.corrcoef(hashes, column("hash(key, 2)", pd.DataFrame({"key": keys, "y": 1})))[0, 1]) < 0.02
    assert hashes[0] == (0xE220A8397B1DCDAF >> 11) / 2**53  # SplitMix64's first output
    for kind in (pa.int8(), pa.uint64(), pa.float32(), pa.decimal128(38, 0), pa.decimal128(30, 2)):
        table = pa.table({"key": pa.array(keys[:99]).cast(kind), "y": np.ones(99)})
        assert list(column("hash(key)", table)) == list(hashes[:99])
    for texts in (["a", "b"], pd.Categorical(["a", "b"], ["b", "c", "a"])):
        assert_allclose(
            column("hash(key)", pd.DataFrame({"key": texts, "y": 1})), [0.1305111683, 0.4884661058]
        )


def test_a_hash_splits_the_rows():
    model = talglm.fit("amount ~ x", ROWS, filter="hash(site) < 0.7")
    assert 0 < model.evaluate(ROWS, filter="hash(site) >= 0.7")["n_obs"] == len(ROWS) - model.n_obs


def test_lump_merges_rare_levels_and_later_new_ones(tmp_path):
    counts = ROWS.site.value_counts()
    merged = ROWS.assign(site=ROWS.site.astype(str).where(ROWS.site.map(counts) >= 12, "other"))
    model = stored(talglm.fit("amount ~ lump(site, 12)", ROWS), tmp_path)
    plain = talglm.fit("amount ~ C(site)", merged)
    common = sorted(counts.index[counts >= 12])
    assert list(model.coef.index[1:]) == [f"lump(site, 12)[T.{level}]" for level in (*common[1:], "other")]
    assert_allclose(model.predict(ROWS), plain.predict(merged))
    assert_allclose(model.predict(ROWS.assign(site=99)), plain.predict(ROWS.assign(site="other")))
    with pytest.raises(talglm.DataError, match="'other', which the model has not seen"):
        talglm.fit("amount ~ lump(g, 2)", ROWS).predict(ROWS.assign(g="new"))


def test_lump_takes_more_levels_than_a_factor_may_have():
    codes = np.r_[np.arange(30_000), np.arange(300) % 3].astype(str)
    rows = pd.DataFrame({"code": codes, "y": np.arange(len(codes)) % 7})
    assert len(talglm.fit("y ~ relevel(lump(code, 50), 'other')", rows).coef) == 4


def test_relevel_counts_levels_as_r_does_and_says_so():
    with pytest.warns(talglm.DataWarning, match="so the base is 1. For the level 2, write ref='2'"):
        model = talglm.fit("amount ~ relevel(factor(grade), ref=2)", ROWS)
    assert "factor" in model.coef.index[1] and model.coef.index[1].endswith("[T.0]")


def test_a_term_is_found_as_it_was_typed():
    term = "cut(x,c(-Inf,0,1,Inf),right=FALSE)"
    assert talglm.fit(f"amount ~ h * {term}", ROWS).wald_test(f"{term}:h").df == 2


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("x", "poly(x, 3)", 2),
        ("poly(x, 2)", "bs(x, df=5)", 3),
        ("scale(x)", "ns(x, 4)", 3),
        ("ns(x, 2)", "ns(x, 4)", 2),
        ("log(k)", "factor(k)", 1),
        ("cut(x, c(-9, 0, 9))", "cut(x, c(-9, 0, 1, 9))", 1),
        ("ns(x, 3)", "ns(x, 4)", None),
        ("poly(x, 2)", "ns(x, 4)", None),
        ("x", "cut(x, c(-9, 0, 1, 9))", None),
        ("z", "poly(x, 2)", None),
        ("x + I(x^2)", "poly(x, 3)", 1),
        ("x * h", "ns(x, 2) * h", 2),
        ("x + x:h", "ns(x, 4) + ns(x, 4):h", None),
        ("0 + x", "0 + center(x) + z", None),
        ("x:z", "poly(x, 2):z", None),
    ],
)
def test_curves_are_nested_only_if_they_are(small, large, df):
    models = [talglm.fit(f"amount ~ {terms}", ROWS) for terms in (small, large)]
    if df:
        assert talglm.lr_test(*models).df == talglm.score_test(models[0], f"amount ~ {large}", ROWS).df == df
    else:
        with pytest.raises(talglm.SpecError, match="not nested"):
            talglm.lr_test(*models)


@pytest.mark.parametrize(
    ("term", "says"),
    [
        ("cut(x,c(1,0,2))", "increasing"),
        ("cut(x,c(0,1,1))", "increasing"),
        ("cut(x, c(0,1,2), labels=c('a'))", "2 labels"),
        ("cut(x, c(0,1,2), FALSE)", "right="),
        ("cut(x, quantile(x))", "written out"),
        ("cut(g,3)", "g is text"),
        ("cut(x, seq(0,1e9))", "does not reach its end"),
        ("ns(g,df=3)", "g is text"),
        ("ns(k,df=3)", "needs 4 distinct values, and the rows have 3"),
        ("ns(x,df=1e9)", "from 1 to 200"),
        ("ns(x,df=2.5)", "whole number"),
        ("ns(x,df=5,knots=0)", "not df"),
        ("ns(x,knots=c(0,50))", "within the boundary"),
        ("bs(x,df=2)", "at least 3"),
        ("bs(x,include_intercept=True)", "write intercept="),
        ("poly(k,3)", "Lower the degree"),
        ("poly(x,z,degree=2)", "write it as poly"),
        ("scale(0*x)", "Leave it out"),
        ("s(k)", "Write k=3"),
        ("s(x,z)", "one variable"),
        ("s(x,bs='tp')", "cubic regression spline"),
        ("s(x,by=ns(z,2))", "several columns"),
        ("log(ns(x,2))", "several columns"),
        ("C(poly(x,2))", "several columns"),
        ("cbind(x,z)", "only be the response"),
        ("lump(g,1000)", "Lower min_rows"),
        ("lump(g)", "min_rows"),
        ("ifelse(x>0,'a',1)", "all be numbers, or all text"),
        ("I(x==NA)", "is.na"),
        ("year(x)", "takes a date"),
        ("C(g,Simple)", "Helmert"),
        ("C(relevel(g,'b'),Sum)", "not both"),
        ("relevel(g,ref=0)", "relevel"),
    ],
)
def test_a_bad_term_is_quoted_as_it_was_typed(term, says):
    with pytest.raises(talglm.TalglmError, match=says) as caught:
        talglm.fit(f"amount ~ w + {term}", ROWS)
    assert term in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "options", "says"),
    [
        ("count + k ~ x", {"family": "binomial"}, r"I\(count \+ k\) or cbind\(count, k\)"),
        ("cbind(count, k) ~ x", {"family": "poisson"}, "binomial"),
        ("cbind(count, 2 - count) ~ x", {"family": "binomial"}, "outside the binomial family's range"),
        ("ns(count, 2) ~ x", {}, "cannot be a response"),
        ("count ~ x:offset(z)", {}, "term of its own"),
        ("count ~ x - offset(z)", {}, "term of its own"),
        ("count ~ s(x) * g", {}, r"s\(x, by=g\)"),
        ("count ~ s(x)", {"solver": "lbfgs"}, "does not support smooths"),
        ("count ~ x", {"filter": "scale(x) < 2"}, r"filter cannot use scale\(x\)"),
        ("count ~ ns(x, 200):ns(z, 200)", {}, "more than 10,000 columns"),
        ("count ~ ns(x, 3)", {"filter": "x > 99"}, "no rows left after the filter"),
    ],
)
def test_what_cannot_be_honoured_is_refused(formula, options, says):
    with pytest.raises(talglm.TalglmError, match=says):
        talglm.fit(formula, ROWS, **options)
