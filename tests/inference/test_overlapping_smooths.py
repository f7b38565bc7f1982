"""Smooths that share a straight line or a constant with other terms, against mgcv and in any order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import talglm


def make_rows(n=600):
    """The arms differ by a straight line in x and by a bump, and the slope of z is constant."""
    random = np.random.RandomState(0)  # whose streams never change
    x, w, z = random.uniform(size=n), random.uniform(size=n), random.normal(size=n)
    arm = random.choice(["none", "low", "high"], n)
    eta = np.sin(6 * x) + z + 1.5 * x * (arm == "low") + np.cos(9 * x) * (arm == "high")
    rows = pd.DataFrame({"x": x, "w": w, "z": z, "arm": arm, "y": eta + 0.5 * random.normal(size=n)})
    return rows.assign(dose=pd.Categorical(arm, ["none", "low", "high"], ordered=True))


ROWS = make_rows()
DIFFERENCES = "y ~ dose + s(x) + s(x, by=dose)"


def in_both_orders(terms, rows=ROWS, response="y", **options):
    orders = (terms.split(" + "), terms.split(" + ")[::-1])
    return [talglm.fit(f"{response} ~ {' + '.join(order)}", rows, **options) for order in orders]


# From mgcv 1.8-41: gam(method = "REML"), with bs = "cr"
@pytest.mark.parametrize(
    ("terms", "edf", "fitted"),
    [
        (
            "dose + s(x) + s(x, by=dose)",
            {"s(x)": 5.6512, "s(x, by=dose):dose[low]": 1.3820, "s(x, by=dose):dose[high]": 5.6361},
            [0.37515, 0.12178, 0.56189, 0.86286],
        ),
        (
            "z + s(x) + s(x, by=z)",
            {"s(x)": 6.3120, "s(x, by=z)": 1.1611},
            [0.60820, -0.40921, -1.15831, 1.51550],
        ),
        ("x + s(x)", {"s(x)": 4.1322}, [0.38963, -0.24590, 0.21732, 0.39939]),
    ],
)
def test_the_smooths_are_mgcvs_in_either_order(terms, edf, fitted):
    for model in in_both_orders(terms):
        assert model.smooths.edf.to_dict() == pytest.approx(edf, abs=0.01)
        assert_allclose(model.predict(ROWS[:4]), fitted, atol=1e-3)


@pytest.mark.parametrize(
    ("terms", "aliased"),
    [
        ("z + s(x) + s(x, by=z)", {"s(x, by=z)[1]:z"}),
        ("arm + s(x) + s(x, by=arm)", {"s(x, by=arm)[1]:arm[high]"}),
        (
            "arm + s(x) + s(x, by=C(arm, base='none'))",
            {"s(x, by=C(arm, base='none'))[1]:C(arm, base='none')[none]"},
        ),
        ("s(x, by=z) + s(w, by=z)", {"s(x, by=z)[1]:z"}),
        ("arm + x:arm + s(x, by=arm)", {f"s(x, by=arm)[1]:arm[{arm}]" for arm in ("none", "low", "high")}),
        ("year + I(year^2) + s(year)", {"s(year)[1]"}),
        ("dollars + s(year, by=dollars)", {"s(year, by=dollars)[1]:dollars"}),
    ],
)
def test_the_order_of_terms_does_not_choose_what_is_aliased(terms, aliased):
    first, second = in_both_orders(terms, ROWS.assign(year=2000 + 20 * ROWS.x, dollars=1e6 * (5 + ROWS.z)))
    assert set(first.aliased) == set(second.aliased) == aliased
    assert_allclose(first.smooths, second.smooths.loc[first.smooths.index], rtol=1e-4)
    assert "Other terms already have the straight line" in first.summary()


def test_each_class_keeps_its_parametric_columns():
    rows = ROWS.assign(grade=np.digitize(ROWS.y, [-0.5, 0.8]))
    model = talglm.fit("grade ~ s(x, k=5) + x", rows, family="multinomial")
    assert model.aliased == ("1~s(x, k=5)[1]", "2~s(x, k=5)[1]")


def test_difference_smooths_from_a_file_and_from_a_saved_model(tmp_path):
    expected = talglm.fit(DIFFERENCES, ROWS)
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    for data in (tmp_path / "rows.parquet", pa.table(ROWS)):
        talglm.fit(DIFFERENCES, data).save(tmp_path / "model.json")
        model = talglm.load(tmp_path / "model.json")
        pd.testing.assert_frame_equal(model.smooths, expected.smooths, rtol=1e-4)
        assert_allclose(model.predict(ROWS.assign(dose=ROWS.arm)), expected.predict(ROWS), atol=1e-6)
    of_the_base = expected.effects().query(
        "term == 's(x, by=dose)' and level.str.startswith('none', na=False)"
    )
    assert len(of_the_base) and not of_the_base.estimate.any()


def test_a_formula_can_declare_the_order():
    dose = "factor(arm, levels=c('none', 'low', 'high'), ordered=TRUE)"
    model = talglm.fit(f"y ~ arm + s(x) + s(x, by={dose})", ROWS)
    assert_allclose(model.smooths, talglm.fit(DIFFERENCES, ROWS).smooths, rtol=1e-4)


def test_without_a_common_curve_every_level_of_an_ordered_factor_has_its_own():
    ordered, plain = (talglm.fit(f"y ~ {g} + s(w) + s(x, by={g})", ROWS) for g in ("dose", "arm"))
    assert_allclose(ordered.predict(ROWS), plain.predict(ROWS), atol=1e-5)
