import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import assert_same_fit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import talglm


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordinal_agrees_with_statsmodels(link, rows):
    model = talglm.fit("grade ~ x + z", rows, family="ordinal", link=link, offset="w")
    peer = OrderedModel(rows.grade, rows[["x", "z"]], offset=rows.w, distr=link)
    fitted = peer.fit(method="newton", disp=0)
    np.testing.assert_allclose(
        model.coef, [*peer.transform_threshold_params(fitted.params)[1:-1], *fitted.params[:2]], atol=1e-5
    )
    np.testing.assert_allclose(model.se[["x", "z", "0|1"]], fitted.bse[:3], rtol=1e-3)
    np.testing.assert_allclose(
        model.predict(rows), fitted.predict(rows[["x", "z"]], offset=rows.w), atol=1e-5
    )
    assert model.loglik == pytest.approx(fitted.llf)
    assert model.null_deviance == pytest.approx(
        talglm.fit("grade ~ 1", rows, family="ordinal", link=link, offset="w").deviance
    )


@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize("cov", ["classical", "HC0"])
def test_multinomial_agrees_with_statsmodels(cov, tall, rows, request):
    if tall:
        request.getfixturevalue("as_if_large")
    model = talglm.fit("grade ~ x + h", rows, family="multinomial", cov=cov)
    x = np.column_stack([np.ones(len(rows)), rows.x, rows.h == "v"])
    peer = sm.MNLogit(rows.grade.to_numpy(), x).fit(disp=0, cov_type=cov.replace("classical", "nonrobust"))
    assert list(model.coef.index[2:4]) == ["1~h[T.v]", "2~Intercept"]
    np.testing.assert_allclose(model.coef, peer.params.T.ravel(), atol=1e-5)
    np.testing.assert_allclose(model.se, peer.bse.T.ravel(), rtol=1e-3)
    np.testing.assert_allclose(model.predict(rows), peer.predict(x), atol=1e-5)
    assert (model.aic, model.null_deviance) == pytest.approx((peer.aic, -2 * peer.llnull))


def test_two_classes_are_a_logistic_regression(rows):
    binomial = talglm.fit("yes ~ x + g", rows, family="binomial", cluster_by="site")
    for family, sign in (("multinomial", 1), ("ordinal", -1)):
        model = talglm.fit("yes ~ x + g", rows, family=family, cluster_by="site")
        np.testing.assert_allclose(model.coef * [sign, 1, 1, 1, 1], binomial.coef)
        np.testing.assert_allclose(model.se, binomial.se)


def test_classes_follow_their_declared_order_and_thresholds_stay_in_order(rows):
    names = ["low", "rare", "mid", "high", "top"]
    rows["label"] = pd.Categorical.from_codes(
        np.where(rows.index == 0, 1, rows.grade + (rows.grade > 0)), names
    )
    model = talglm.fit("label ~ 0 + x + g", rows, family="ordinal")
    assert list(model.coef.index[:5]) == ["low|rare", "rare|mid", "mid|high", "high|top", "x"]
    assert model.coef[:4].is_monotonic_increasing
    assert list(model.predict(rows)) == names
    assert_same_fit(
        model, talglm.fit("label ~ x + g", rows, family="ordinal", start={"low|rare": 3, "rare|mid": -3})
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("grade ~ (1 | site)", {}),
        ("grade ~ x", {"offset": "w"}),
        ("grade ~ x", {"cov": "HC3"}),
        ("grade ~ x", {"solver": "newton-stein"}),
    ],
)
def test_unsupported_combinations_say_so(formula, options, rows):
    with pytest.raises(talglm.SpecError, match="upport"):
        talglm.fit(formula, rows, family="multinomial", **options)
