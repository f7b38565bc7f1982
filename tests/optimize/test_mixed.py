import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import assert_same_fit
from scipy import optimize, special

import talglm

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")
CROSSED = "~ x + g + (1 + x | user) + (1 | item)"
GIVEN = pd.DataFrame(
    [
        ("user", "(Intercept)", None, 0.5),
        ("user", "x", None, 0.2),
        ("user", "(Intercept)", "x", 0.1),
        ("item", "(Intercept)", None, 0.3),
    ],
    columns=["grp", "var1", "var2", "vcov"],
)


def make_rows(n=2400, users=80, items=25, seed=0):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "g": random.choice(list("abc"), n),
            "user": np.arange(n) % users,
            "item": random.integers(items, size=n),
        }
    )
    by_user = random.multivariate_normal([0, 0], [[0.5, 0.1], [0.1, 0.2]], users)[rows.user]
    eta = 0.3 * rows.x + by_user[:, 0] + by_user[:, 1] * rows.x + random.normal(0, 0.3**0.5, items)[rows.item]
    latent, mean = eta + random.logistic(size=n), np.exp(eta)
    return rows.assign(
        item="i" + rows.item.astype(str),
        amount=eta + random.normal(size=n),
        yes=latent > 0,
        grade=np.digitize(latent, [-1, 0, 1]),
        count=random.poisson(mean),
        cost=random.gamma(4, mean / 4),
        spread=random.poisson(random.gamma(2, mean)),
    )


ROWS = make_rows()


@pytest.fixture(params=["direct", "iterative"])
def either_solve(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr("talglm.optimize.linalg.schur._MOST_FACTORED", 0)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("amount", {}),
        ("yes", {"family": "binomial", "link": "probit"}),
        ("count", {"family": "poisson"}),
        ("grade", {"family": "ordinal"}),
        ("cost", {"family": "gamma"}),
        ("yes", {"family": "binomial", "solver": "fixed-hessian"}),
        ("count", {"family": "tweedie", "solver": "irls"}),
    ],
)
def test_given_covariances_are_a_quadratic_penalty_on_dummies(response, options, either_solve):
    has_dispersion = options.get("family") in (None, "gamma", "tweedie")
    given = (
        pd.concat([GIVEN, pd.DataFrame({"grp": ["Residual"], "vcov": [0.7]})]) if has_dispersion else GIVEN
    )
    model = talglm.fit(response + CROSSED, ROWS, random_cov=given, **options)
    users, items = pd.get_dummies(ROWS.user, prefix="u"), pd.get_dummies(ROWS.item)
    dummies = pd.concat([users, users.mul(ROWS.x, axis=0).add_suffix("x"), items], axis=1)
    p = np.eye(dummies.shape[1]) / 0.3
    p[:160, :160] = np.kron(np.linalg.inv([[0.5, 0.1], [0.1, 0.2]]), np.eye(80))
    penalty = talglm.Quadratic(
        pd.DataFrame(p * (0.7 if has_dispersion else 1), dummies.columns, dummies.columns)
    )
    dense = talglm.fit(
        f"{response} ~ .",
        ROWS[[response, "x", "g"]].join(dummies),
        penalty=penalty,
        **{**options, "solver": "auto"},
    )
    np.testing.assert_allclose(model.coef, dense.coef[model.coef.index], atol=1e-4)
    np.testing.assert_allclose(
        model.se / model.dispersion**0.5, dense.se[model.se.index] / dense.dispersion**0.5, rtol=1e-3
    )
    np.testing.assert_allclose(
        model.random_effects["user"].to_numpy().T.ravel(), dense.coef[dummies.columns[:160]], atol=1e-4
    )
    np.testing.assert_allclose(
        model.random_effects["item"]["Intercept"], dense.coef[items.columns], atol=1e-4
    )
    np.testing.assert_allclose(model.predict(ROWS), dense.predict(ROWS.join(dummies)), rtol=1e-3, atol=1e-4)


def test_reml_agrees_with_statsmodels():
    rows = ROWS.assign(x=5 * ROWS.x + 20)
    model = talglm.fit("amount ~ x + g + (x | user)", rows)
    peer = smf.mixedlm("amount ~ x + g", rows, groups="user", re_formula="~x").fit(
        method="powell", ftol=1e-13, xtol=1e-9, maxiter=5000
    )
    covariance = peer.cov_re.to_numpy()
    np.testing.assert_allclose(
        model.random_cov.vcov, [*np.diag(covariance), covariance[0, 1], peer.scale], rtol=2e-3
    )
    np.testing.assert_allclose(model.coef, peer.fe_params[model.coef.index], atol=1e-4)
    assert model.loglik == pytest.approx(peer.llf, abs=1e-3)
    assert model.n_passes <= 3
    assert_same_fit(talglm.fit("amount ~ x + g + (x | user)", rows, random_cov=model.random_cov), model, 1e-3)
    assert talglm.fit(
        "amount ~ x + g + (x | user)", rows, random_cov=model.random_cov[:3]
    ).dispersion == pytest.approx(model.dispersion, rel=1e-3)


def test_nested_groups_of_a_balanced_design_match_the_analysis_of_variance():
    random = np.random.default_rng(0)
    school = np.repeat(np.arange(12), 20)
    room = np.tile(np.repeat(np.arange(4), 5), 12)
    y = (
        2 * random.normal(size=12)[school]
        + random.normal(size=48)[4 * school + room]
        + random.normal(size=240)
    )
    model = talglm.fit("y ~ (1 | school/room)", pd.DataFrame({"y": y, "school": school, "room": room}))
    cells = y.reshape(12, 4, 5)
    within = cells.var(2, ddof=1).mean()
    rooms = cells.mean(2).var(1, ddof=1).mean()
    schools = cells.mean((1, 2)).var(ddof=1)
    assert list(model.random_cov.grp) == ["school", "room:school", "Residual"]
    np.testing.assert_allclose(
        model.random_cov.vcov, [schools - rooms / 4, rooms - within / 5, within], rtol=1e-3
    )


def test_the_estimate_maximises_laplaces_approximation():
    rows = make_rows(1500, users=300)

    def fitted(variance):
        return talglm.fit(
            "yes ~ x + (1 | user)", rows, family="binomial", random_cov=GIVEN[:1].assign(vcov=variance)
        )

    def laplace(variance):
        model = fitted(variance)
        p = special.expit(model.predict(rows, kind="link"))
        penalty = (model.random_effects["user"].to_numpy() ** 2).sum() / variance
        return model.deviance + penalty + np.log1p(variance * (p * (1 - p)).groupby(rows.user).sum()).sum()

    best = optimize.minimize_scalar(laplace, bounds=(0.05, 3))
    model = talglm.fit("yes ~ x + (1 | user)", rows, family="binomial")
    assert (model.random_cov.vcov.item(), -2 * model.loglik) == (
        pytest.approx(best.x, rel=5e-3),
        pytest.approx(best.fun, abs=1e-2),
    )


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("amount", "gaussian"),
        ("yes", "binomial"),
        ("count", "poisson"),
        ("cost", "gamma"),
        ("grade", "ordinal"),
        ("spread", "negative-binomial"),
        ("count", "quasipoisson"),
    ],
)
def test_estimated_covariances_recover_the_truth(response, family, either_solve):
    model = talglm.fit(response + CROSSED, make_rows(30_000, 1500, 300), family=family)
    assert model.converged
    np.testing.assert_allclose(model.random_cov.vcov[:4], GIVEN.vcov, rtol=0.2, atol=0.02)
    assert getattr(model.family, "theta", 2) == pytest.approx(2, rel=0.06)
    assert model.n_passes <= 20


@pytest.mark.parametrize(("response", "family"), [("amount", "gaussian"), ("yes", "binomial")])
def test_a_variance_of_zero_is_reported(response, family):
    rows = pd.concat([ROWS.assign(copy=copy) for copy in range(4)])
    model = talglm.fit(f"{response} ~ x + (1 + x | copy)", rows, family=family)
    assert model.random_cov.vcov[:3].tolist() == [0, 0, 0]
    assert "variance is zero" in model.summary()
    plain = talglm.fit(f"{response} ~ x", rows, family=family)
    assert_same_fit(model, plain, 2e-3)
    assert_same_fit(
        talglm.fit(f"{response} ~ x + (1 | user)", rows, family=family, random_cov=GIVEN[:1].assign(vcov=0)),
        plain,
        2e-3,
    )


def test_a_variance_that_cannot_be_estimated():
    for values, says in ((1, "single level"), (np.arange(len(ROWS)), "every row")):
        with pytest.raises(talglm.FitError, match=says):
            talglm.fit("amount ~ x + (1 | user)", ROWS.assign(user=values))


def test_effects_that_leave_no_residual_are_warned_of():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=200), "user": np.arange(200) % 10})
    effects = random.normal(size=10)
    exact = 2 * rows.x + effects[rows.user]
    with pytest.warns(talglm.ConvergenceWarning, match="fit the rows almost exactly"):
        assert not talglm.fit("y ~ x + (1 | user)", rows.assign(y=exact)).converged
    precise = talglm.fit("y ~ x + (1 | user)", rows.assign(y=exact + 1e-5 * random.normal(size=200)))
    assert precise.converged
    assert precise.se["Intercept"] == pytest.approx(effects.std(ddof=1) / np.sqrt(10), rel=1e-3)


def test_perfectly_correlated_effects():
    model = talglm.fit(
        "yes ~ x + (x | user)", ROWS, family="binomial", random_cov=GIVEN[:3].assign(vcov=[1, 4, 2])
    )
    effects = model.random_effects["user"]
    np.testing.assert_allclose(effects.x, 2 * effects.Intercept, atol=1e-4)


def test_uncorrelated_terms_and_slopes_of_a_factor():
    apart = talglm.fit("amount ~ x + (1 | user) + (0 + x | user)", ROWS)
    assert apart.random_cov.var2.isna().all()
    assert_same_fit(talglm.fit("amount ~ x + (x || user)", ROWS), apart)
    assert list(talglm.fit("amount ~ x + (g | user)", ROWS).random_effects["user"]) == [
        "Intercept",
        "g[T.b]",
        "g[T.c]",
    ]


def test_an_unseen_level_has_no_effect_and_chunks_do_not_matter(tmp_path):
    ROWS.sort_values("item").to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    model = talglm.fit(
        "yes" + CROSSED, talglm.read_parquet(tmp_path, chunk_bytes=1), family="binomial", random_cov=GIVEN
    )
    assert_same_fit(model, talglm.fit("yes" + CROSSED, ROWS, family="binomial", random_cov=GIVEN))
    new = pd.DataFrame({"x": [2.0], "g": "a", "user": -1, "item": "new"})
    assert model.predict(new, kind="link").item() == pytest.approx(model.coef @ [1, 2, 0, 0])
    with pytest.raises(talglm.DataError, match="text"):
        model.predict(new.assign(user="3"))


R_CSV = """"","grp","var1","var2","vcov","sdcor"
"1","user","(Intercept)",NA,0.5,0.7
"2","user","x",NA,0.2,0.4
"3","user","(Intercept)","x",0.1,0.3
"4","item","(Intercept)",NA,3e-01,0.5
"""


@pytest.mark.parametrize(
    "content",
    [
        R_CSV.encode(),
        R_CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        ("Covariances\n\n" + R_CSV.replace(",", "\t") + "\t\t\n").encode("utf-16"),
        R_CSV.replace('"",', "").replace(",", " ").encode(),
        GIVEN.rename(columns={"grp": "Group "}).replace("(Intercept)", "intercept").to_csv().encode(),
        GIVEN.to_parquet(),
    ],
)
def test_covariances_as_people_save_them(content, tmp_path):
    (tmp_path / "cov").write_bytes(content)
    model = talglm.fit("yes" + CROSSED, ROWS, family="binomial", random_cov=tmp_path / "cov")
    np.testing.assert_allclose(model.random_cov.vcov, GIVEN.vcov)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        (GIVEN.assign(vcov=[0.5, 0.2, 0.9, 0.3]), "user is not positive semi-definite"),
        (GIVEN.assign(vcov=[0.5, 0.2, 0.1, -1]), "item is not positive semi-definite"),
        (GIVEN[:3], "no variance for Intercept of item"),
        (GIVEN.replace("item", "iten"), "Did you mean 'item'"),
        (GIVEN.replace("x", "z"), "no effect of user"),
        (GIVEN.drop(columns="vcov"), "vcov"),
        (pd.concat([GIVEN, GIVEN[:1].assign(vcov=9)]), "two different"),
        (pd.concat([GIVEN, GIVEN[:1].assign(grp="Residual")]), "no residual variance"),
    ],
)
def test_bad_covariances_are_refused_by_name(given, says):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.fit("yes" + CROSSED, ROWS, family="binomial", random_cov=given)


@pytest.mark.parametrize(
    "options",
    [{"cov": "HC1"}, {"cluster_by": "user"}, {"solver": "lbfgs"}],
)
def test_unsupported_combinations_say_so(options):
    with pytest.raises(talglm.SpecError, match="upport"):
        talglm.fit("amount" + CROSSED, ROWS, **options)


@pytest.mark.parametrize(("spread", "most_passes"), [(0.7, 7), (2.5, 20)])
def test_large_effects_on_counts_are_not_overshot(spread, most_passes, either_solve):
    random = np.random.default_rng(0)
    user, item = random.integers(1000, size=30_000), random.integers(500, size=30_000)
    eta = random.normal(0, spread, 1000)[user] + random.normal(0, spread, 500)[item]
    rows = pd.DataFrame({"y": random.poisson(np.exp(eta)), "user": user, "item": item})
    model = talglm.fit("y ~ (1 | user) + (1 | item)", rows, family="poisson")
    np.testing.assert_allclose(model.random_cov.vcov, spread**2, rtol=0.15)
    assert model.n_passes <= most_passes
