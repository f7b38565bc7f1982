"""drop1 and anova, against R's tables and against fits of each smaller model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from numpy.testing import assert_allclose

import talglm

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.read_csv(FIXTURES / "rows.csv")
CASES = json.loads((FIXTURES / "compared.json").read_text())["tables"]


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_the_tables_are_rs(case, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    model = talglm.fit(case["formula"], ROWS, family=case["family"], link=case["link"], tol=1e-6)
    for name in ("drop1", "anova"):
        found = getattr(model, name)(ROWS)
        expected = pd.DataFrame({k: v for k, v in case[name].items() if v}).set_index("term").astype(float)
        expected.loc[expected.df == 0, "statistic"] = np.nan  # R gives zero for some families
        assert [term.replace("splines::", "") for term in expected.index] == list(found.index)
        assert_allclose(found[expected.columns], expected, rtol=1e-5, atol=1e-3 if is_large else 1e-5)


@pytest.mark.parametrize(
    ("response", "family"),
    [("yes", "binomial"), ("cost", "tweedie"), ("grade", "ordinal"), ("grade", "multinomial")],
)
def test_the_tables_are_those_of_separate_fits_to_the_same_rows(as_if_large, response, family):
    rows = make_rows(20_000).assign(z=lambda rows: rows.z.where(rows.k > 1))
    options = {"family": family, "weights": "w", "filter": "site > 3"}
    with pytest.warns(talglm.DataWarning, match="Dropped"):
        model = talglm.fit(f"{response} ~ x + g + z", rows, **options)

    def fits(*formulas):
        return [talglm.fit(f"{response} ~ {terms}", rows.dropna(), **options) for terms in formulas]

    for table, models in (
        (model.drop1(rows), fits("x + g + z", "g + z", "x + z", "x + g")),
        (model.anova(rows), fits("1", "x", "x + g", "x + g + z")),
    ):
        assert_allclose(table.deviance, [each.deviance for each in models], rtol=0, atol=2e-3)
        assert_allclose(table.aic, [each.aic for each in models], rtol=0, atol=2e-3)


def test_an_estimated_theta_is_held(rows):
    model = talglm.fit("spread ~ x + g", rows, family="negative-binomial")
    without = talglm.fit("spread ~ g", rows, family=model.family)
    assert model.drop1(rows).statistic["x"] == pytest.approx(without.deviance - model.deviance)


@pytest.mark.parametrize(("family", "most"), [("gaussian", 1), ("poisson", 4)])
def test_the_smaller_models_share_their_reads(as_if_large, monkeypatch, family, most):
    rows, titles = make_rows(30_000), []
    model = talglm.fit("count ~ x + z + g + h + w + C(k) + site", rows, family=family)
    monkeypatch.setattr(
        "talglm.engine.progress.Logged.finished", lambda _, title, *more: titles.append(title)
    )
    assert len(model.drop1(rows)) == 8
    assert 1 <= len(titles) <= most


def test_a_model_without_terms_has_one_row(rows):
    model = talglm.fit("count ~ 1", rows, family="poisson")
    assert list(model.drop1(rows).index) == ["<none>"] and list(model.anova(rows).deviance) == [
        model.deviance
    ]


def test_other_rows_and_other_kinds_of_model_are_refused(rows):
    with pytest.raises(talglm.SpecError, match="same rows"):
        talglm.fit("amount ~ x", rows).drop1(rows[1:])
    with pytest.raises(talglm.SpecError, match="same rows"):
        talglm.fit("amount ~ x", rows).anova(rows.assign(x=rows.z))
    with pytest.raises(talglm.SpecError, match="is penalised"):
        talglm.fit("amount ~ x", rows, penalty=talglm.ElasticNet(0.1)).drop1(rows)
