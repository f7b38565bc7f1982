"""Absorbed effects and two-way clusters, against the fit with dummies and against pyfixest."""

import contextlib
import os

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose
from scipy import special

import talglm
from talglm.engine.progress import Logged, Progress
from talglm.optimize.linalg import conjugate, schur

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* (alone|fitted perfectly):talglm.DataWarning")


def panel(n=1500, firms=25, years=6, seed=0):
    random = np.random.default_rng(seed)
    firm, year = random.integers(firms, size=n), random.integers(years, size=n)
    of_firm = random.normal(size=firms)[firm] / 2
    x, z = random.normal(size=n) + of_firm, random.normal(size=n)
    eta = 0.3 * x - 0.2 * z + of_firm + year / 10
    return pd.DataFrame(
        {
            "firm": firm * 3,
            "year": (2000 + year).astype(str),
            "state": firm % 7,
            "x": x,
            "z": z,
            "far": 1e6 + random.normal(size=n),
            "g": random.choice(list("abc"), n),
            "w": random.uniform(0.5, 2, n),
            "f": random.integers(1, 4, n),
            "shop": random.integers(12, size=n),
            "y": eta + random.normal(size=n),
            "yes": 1 * (random.random(n) < special.expit(eta)),
            "count": random.poisson(np.exp(eta) * random.gamma(3, 1 / 3, n)),
            "amount": random.gamma(8, np.exp(eta) / 8),
            "grade": np.digitize(eta + random.logistic(size=n), [0, 1]),
        }
    )


ROWS = panel()


@pytest.fixture(params=["factored", "iterated", "in pieces"])
def method(request, monkeypatch):
    if request.param != "factored":
        monkeypatch.setattr(schur, "_MOST_FACTORED", 0)
    if request.param == "in pieces":
        monkeypatch.setattr("talglm.optimize.objective.curvature.cells_worth_gathering", lambda sizes: 0)


def assert_same_slopes(model, dummies):
    names = model.coef.index
    assert_allclose((model.coef - dummies.coef[names]) / dummies.se[names], 0, atol=1e-3)
    assert_allclose(model.se, dummies.se[names], rtol=1e-3)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"weights": "w", "offset": "z / 3"}),
        ("count", {"family": "poisson", "exposure": "w", "cov": "HC1", "freq_weights": "f"}),
        ("count", {"family": "negative-binomial", "cluster_by": "shop"}),
        ("count", {"family": "tweedie", "weights": "w"}),
        ("yes", {"family": "binomial", "link": "probit", "cov": "observed"}),
        ("yes", {"family": "binomial", "cluster_by": "shop + z"}),
        ("amount", {"family": "gamma", "link": "inverse"}),
        ("amount", {"family": "inverse-gaussian", "link": "log", "cov": "observed"}),
        ("y + 2", {"link": "log"}),
        ("grade", {"family": "ordinal", "cov": "HC0"}),
    ],
    ids=str,
)
def test_the_fit_is_that_with_dummies(response, options, method, tmp_path):
    terms = f"{response} ~ x * g + z + far"
    talglm.fit(f"{terms} | firm + year", ROWS, **options).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    dummies = talglm.fit(f"{terms} + C(firm) + year", ROWS, **options)
    assert_same_slopes(model, dummies)
    for name in ("deviance", "null_deviance", "df_resid", "aic", "dispersion"):
        assert getattr(model, name) == pytest.approx(getattr(dummies, name), rel=1e-4, nan_ok=True)
    assert_allclose(model.predict(ROWS), dummies.predict(ROWS), rtol=1e-3, atol=1e-5)


def test_the_effects_are_in_the_users_units(method):
    model = talglm.fit("y ~ x + far | firm + year + shop", ROWS)
    dummies = talglm.fit("y ~ 0 + C(firm) + year + C(shop) + x + far", ROWS)
    assert_allclose(model.fixed_effects["firm"], dummies.coef.filter(like="firm"), rtol=1e-5)
    assert_allclose(model.fixed_effects["year"], [0, *dummies.coef.filter(like="year")], atol=1e-6)
    assert (model.df_resid, dict(model.random_effects)) == (dummies.df_resid, {})
    assert "firm (25 levels), year (6 levels)" in model.summary()


@pytest.mark.parametrize(
    ("formula", "errors"),
    [
        ("y ~ x + z | firm + year", "firm"),
        ("y ~ x + z | firm + shop^year", "state + shop"),
        ("y ~ x + z", "firm + shop"),
        ("y ~ x | firm", "hetero"),
        ("count ~ x + z | firm + year", "year"),
        ("count ~ x + z | firm + year", "firm + year"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
def test_robust_errors_and_dropped_rows_are_pyfixests(formula, errors, monkeypatch):
    import pyfixest

    monkeypatch.setattr("talglm.inference.sandwich._GATHERED_BYTES", 5000)
    rows, is_count = panel(900, firms=300), formula.startswith("count")
    vcov, options = (
        ("hetero", {"cov": "HC1"}) if errors == "hetero" else ({"CRV1": errors}, {"cluster_by": errors})
    )
    counts = pyfixest.ssc(G_df="min" if "|" in formula else "conventional")  # the second is vcovCL's
    peer = (pyfixest.fepois if is_count else pyfixest.feols)(formula, rows, vcov=vcov, ssc=counts)
    model = talglm.fit(formula, rows, family="poisson" if is_count else "gaussian", **options)
    # pyfixest drops levels of zeros and singletons once each, and keeps the singletons that this leaves.
    assert model.n_obs <= peer._N if is_count else model.n_obs == peer._N
    assert_allclose((model.coef - peer.coef()) / model.se, 0, atol=1e-3)
    assert_allclose(model.se, peer.se(), rtol=0.02 if is_count else 1e-6)
    if "|" in formula and not is_count:
        assert_allclose(model.table()["lower"], peer.confint().iloc[:, 0], rtol=1e-5)


def test_what_the_groups_explain_is_aliased(method):
    rows = ROWS.assign(size=np.sin(ROWS.firm), trend=ROWS.year.astype(int), mixed=ROWS.x + ROWS.shop**0.5)
    for response, family in (("y", "gaussian"), ("count", "poisson")):
        model = talglm.fit(
            f"{response} ~ size + x + trend + mixed + z | firm + year + shop", rows, family=family
        )
        assert model.aliased == ("size", "trend", "mixed")
        plain = talglm.fit(f"{response} ~ x + z | firm + year + shop", rows, family=family)
        assert_same_slopes(plain, model)
        assert_allclose(model.predict(rows), plain.predict(rows), rtol=1e-4, atol=1e-6)
        with pytest.warns(talglm.DataWarning, match="does not determine"):
            model.predict(rows.assign(size=rows["size"] + 1))


def test_uninformative_rows_are_dropped_until_none_is_left():
    firms, years = [900, 901, 901, 902, 902, 903, 903], ["a", "a", "b", "b", "2000", "2000", "2001"]
    extra = ROWS[:7].assign(firm=firms, year=years, count=[1, 2, 3, 4, 5, 0, 0], g="only here")
    with pytest.warns(
        talglm.DataWarning, match="5 rows alone in a level, and 2 rows in levels that are fitted"
    ):
        model = talglm.fit("count ~ x + g | firm + year", pd.concat([extra, ROWS]), family="poisson")
    without = talglm.fit("count ~ x + g | firm + year", ROWS, family="poisson")
    assert_same_slopes(model, without)
    assert (model.n_obs, model.null_deviance) == (len(ROWS), pytest.approx(without.null_deviance))
    assert (
        talglm.fit("y ~ x | firm", pd.concat([extra[:1].assign(f=2), ROWS]), freq_weights="f").n_obs
        == 2 + ROWS.f.sum()
    )
    with pytest.raises(talglm.FitError, match="1,500 are alone"):
        talglm.fit("y ~ x | z", ROWS)


def test_degrees_of_freedom_count_the_components(method):
    rows = ROWS.assign(shop=ROWS.shop + 100 * (ROWS.state % 3))
    model, dummies = (talglm.fit(f"y ~ x {rest}", rows) for rest in ("| firm + shop", "+ C(firm) + C(shop)"))
    assert model.df_resid == dummies.df_resid == len(rows) - 1 - (25 + 36 - 3)
    assert model.fixed_effects["shop"][[0, 100, 200]].tolist() == [0, 0, 0]
    assert_allclose(model.predict(rows), dummies.predict(rows), atol=1e-6)
    with pytest.warns(talglm.DataWarning, match="does not determine"):
        model.predict(rows.assign(shop=0))
    nested = talglm.fit("y ~ x | year + state + firm^year", ROWS)
    assert nested.df_resid <= talglm.fit("y ~ x | firm^year", ROWS).df_resid
    assert_allclose(nested.coef, talglm.fit("y ~ x | firm:year", ROWS).coef)


def test_an_unseen_level_follows_unseen():
    model, new = talglm.fit("y ~ x | firm + year", ROWS), ROWS[:2].assign(year=["2000", "1999"])
    with pytest.raises(talglm.DataError, match="year has the level '1999'"):
        model.predict(new)
    assert model.predict(new, unseen="nan").isna().tolist() == [False, True]
    assert_allclose(model.predict(new, unseen="base"), model.predict(new.assign(year="2000")))
    assert model.evaluate(ROWS)["mean_deviance"] == pytest.approx(model.deviance / len(ROWS))


def test_a_chain_of_firms_needs_few_iterations(monkeypatch):
    """Each firm shares one worker with the next. The diagonal alone would need an iteration for each firm."""
    monkeypatch.setattr(conjugate, "_MOST_ITERATIONS", 40)
    random, worker = np.random.default_rng(0), np.repeat(np.arange(16_000), 4)
    firm = np.minimum(worker // 4 + (np.arange(len(worker)) % 16 < 2), 3999)
    x, walk = random.normal(size=len(firm)), random.normal(size=4000).cumsum()
    rows = pd.DataFrame(
        {"worker": worker, "firm": firm, "x": x + walk[firm], "age": np.sin(worker) + walk[firm]}
    )
    model = talglm.fit("y ~ x + age | worker + firm", rows.assign(y=2 * x + random.normal(size=len(x)) / 100))
    assert (model.converged, model.aliased, model.df_resid) == (True, ("age",), len(x) - 20_000)
    assert abs(model.coef["x"] - 2) < 3 * model.se["x"] < 2e-4


def test_flows_of_very_unlike_sizes():
    random, (source, target) = np.random.default_rng(1), np.indices((40, 40)).reshape(2, -1)
    sizes, x = random.normal(4, 3, 40), random.normal(size=1600)
    flow = np.exp(sizes[source] + sizes[target] - x + random.normal(size=1600)) * (random.random(1600) < 0.8)
    rows = pd.DataFrame({"source": source, "target": target, "x": x, "flow": flow})
    options = {"family": "quasipoisson", "cov": "HC1"}
    model = talglm.fit("flow ~ x | source + target", rows, **options)
    assert_same_slopes(model, talglm.fit("flow ~ x + C(source) + C(target)", rows, **options))
    assert model.n_passes < 20


def test_separation_is_never_silent():
    rows = ROWS.assign(d=1.0 * ((ROWS["count"] == 0) & (ROWS.z > 0)))
    with pytest.warns(talglm.SeparationWarning):
        model = talglm.fit("count ~ x + d | firm + year", rows, family="poisson")
    others = talglm.fit("count ~ x | firm + year", rows[rows.d == 0], family="poisson")
    assert (model.separated, model.coef["x"]) == (("d",), pytest.approx(others.coef["x"], rel=1e-4))
    with pytest.warns(talglm.ConvergenceWarning, match="run off to infinity"):
        talglm.fit("count * (firm > 0) ~ x | firm + year", rows, link="log")


@pytest.mark.parametrize("scale", [1, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_separation_that_takes_the_effects_too(scale, seed):
    rows = panel(400, seed=seed)
    is_treated, is_late = rows.firm < 9, rows.year > "2002"
    rows = rows.assign(
        d=1 * (is_treated & is_late), count=scale * (1 + rows["count"]) * (is_late | ~is_treated)
    )
    options = {"family": "poisson", "cov": "HC0"}
    with pytest.warns(talglm.SeparationWarning) as said:
        model = talglm.fit("count ~ x + d | firm + year", rows, **options)
    assert f"fit about {(rows['count'] == 0).sum()} rows perfectly" in str(said[-1].message)
    assert (model.separated, model.converged) == (("d",), True)
    assert_same_slopes(talglm.fit("count ~ x | firm + year", rows[rows["count"] > 0], **options), model)


def test_models_without_slopes_starts_and_tests():
    options = {"data": ROWS, "family": "poisson"}
    small, large = (
        talglm.fit(f"count ~ {terms}", **options) for terms in ("0 | firm", "x + far | firm + year")
    )
    assert_allclose(np.exp(small.fixed_effects["firm"]), ROWS.groupby("firm")["count"].mean(), rtol=1e-5)
    assert "Absorbed" in small.summary()
    dummies = (talglm.fit(f"count ~ C(firm) {more}", **options) for more in ("", "+ x + far + year"))
    ours, theirs = talglm.lr_test(small, large), talglm.lr_test(*dummies)
    assert (ours.statistic, ours.df) == (pytest.approx(theirs.statistic), theirs.df)
    again = talglm.fit(large.formula, start=large, **options)
    assert again.n_passes == 2
    for model in (again, talglm.fit(large.formula, start={"x": 1.0}, **options)):
        assert_same_slopes(model, large)
    by_state = talglm.fit_many("count ~ x | firm", by="state", **options)
    assert_same_slopes(by_state[2], talglm.fit("count ~ x | firm", filter="state == 2", **options))


@pytest.fixture
def files(tmp_path, as_if_large):
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=300)
    return talglm.read_parquet(tmp_path / "rows.parquet", chunk_bytes=1)


def temporary_files(folder):
    return [each for each in psutil.Process().open_files() if each.path.startswith(str(folder))] + (
        [
            name
            for name in os.listdir("/proc/self/fd")
            if str(folder) in os.path.realpath(f"/proc/self/fd/{name}")
        ]
    )


@pytest.mark.parametrize("method", ["in pieces"], indirect=True)
@pytest.mark.parametrize("groups", ["| firm + year", "+ (1 + x | firm) + (1 | year) + (1 | shop)"])
def test_pieces_on_disk_give_the_same_fit_and_leave_nothing(groups, method, files, tmp_path, monkeypatch):
    options, seen, finished = {"family": "poisson"}, [], Logged.finished
    monkeypatch.setattr(Logged, "finished", lambda *a: (seen.extend(temporary_files(spill)), finished(*a)))
    with dask.config.set({"talglm.cache": 0, "temporary-directory": str(spill := tmp_path / "spill")}):
        model = talglm.fit(f"count ~ x + g {groups}", files, **options)
    assert seen
    assert not temporary_files(spill)
    monkeypatch.undo()
    if "+ (" in groups:
        options["random_cov"] = model.random_cov  # which random probes have moved a little
    assert_same_slopes(model, talglm.fit(model.formula, ROWS, **options))


def test_a_folder_that_cannot_take_the_pieces_is_named(files, tmp_path):
    with (
        dask.config.set({"talglm.cache": 0, "temporary-directory": str(tmp_path / "rows.parquet" / "spill")}),
        pytest.raises(talglm.DataError, match=r"temporary file in .*spill.*DASK_TEMPORARY_DIRECTORY"),
    ):
        talglm.fit("y ~ x | firm + year", files)


@pytest.mark.parametrize("method", ["in pieces"], indirect=True)
@pytest.mark.parametrize(
    ("formula", "options", "after"),
    [
        ("count ~ x | firm^g + year", {"cluster_by": ["firm", "shop"]}, 3),
        ("count ~ x | firm^g + year", {"cluster_by": ["firm", "shop"]}, -1),
        ("count ~ x + (1 | firm) + (1 | year)", {"solver": "fixed-hessian"}, 2),
    ],
)
def test_a_fit_resumes_without_its_pieces(formula, options, after, method, tmp_path, monkeypatch):
    options = {"family": "poisson", **options}
    whole, reading, passes = talglm.fit(formula, ROWS, **options), Progress.reading, []

    def stopping(self, title):
        passes.extend([title] * title.startswith("pass"))
        if len(passes) > after % whole.n_passes:
            raise KeyboardInterrupt
        return reading(self, title)

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Progress, "reading", stopping)
        talglm.fit(formula, ROWS, checkpoint=tmp_path / "fit.zip", **options)
    model = talglm.fit(formula, ROWS, checkpoint=tmp_path / "fit.zip", **options)
    assert model._record.resumed_from_pass == after % whole.n_passes
    assert_same_slopes(model, whole)


def test_a_negative_two_way_variance_is_no_standard_error():
    cells = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "y": [1.0, -1.0, -1.0, 1.0]})
    with pytest.warns(talglm.DataWarning, match="negative variance for Intercept"):
        assert talglm.fit("y ~ 1", cells, cluster_by=["a", "b"]).se.isna().all()


@pytest.mark.parametrize(
    ("formula", "options", "says"),
    [
        ("y ~ x | firm | z", {}, "Instruments"),
        ("y ~ x | firm[x]", {}, "Varying slopes"),
        ("y ~ x | firm * year", {}, "firm\\^year"),
        ("y ~ x | ", {}, "Cannot read the absorbed"),
        ("y ~ x | y", {}, "both the response"),
        ("y ~ x | C(firm, base=3)", {}, "cannot be absorbed"),
        ("y ~ x + (1 | g) | firm", {"family": "poisson", "nagq": 1}, "absorbed effects with nagq=1"),
        ("grade ~ x | firm", {"family": "multinomial"}, "multinomial"),
        ("y ~ x | firm", {"solver": "lbfgs"}, "does not support absorbed"),
        ("y ~ x", {"cluster_by": ["firm", "year", "g"]}, "one clustering or two"),
        ("y ~ x", {"cluster_by": "firm + state + shop"}, "would merge"),
        ("y ~ x", {"cluster_by": "100 * firm + shop"}, "would merge"),
    ],
)
def test_what_is_not_supported_says_so(formula, options, says):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.fit(formula, ROWS, **options)
