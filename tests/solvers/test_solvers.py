import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows

import talglm
from talglm import solvers
from talglm.solvers import stein

ROWS = make_rows(20_000)
EXACT = [
    "irls",
    "newton",
    "newton-stein",
    "fixed-hessian",
    "bfgs",
    "lbfgs",
    "gradient-descent",
    solvers.NewtonStein(secant=False),
    solvers.NewtonStein(rank=2, sample_size=500, step=0.8),
    solvers.NewtonStein(radius=50),
    solvers.LBFGS(memory=2),
    *(
        solvers.Leverage(scores, 2000)
        for scores in ("uniform", "leverage", "weighted", "weighted-squared", "working")
    ),
]


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("yes", {"family": "binomial", "link": "probit"}),
        ("count", {"family": "poisson", "exposure": "w"}),
        ("amount", {"family": "gamma", "weights": "w"}),
        ("amount", {}),
    ],
)
@pytest.mark.parametrize("solver", EXACT, ids=str)
def test_every_exact_solver_reaches_the_estimate(solver, response, options):
    formula = f"{response} ~ x + z + g"
    model = talglm.fit(formula, ROWS, solver=solver, max_passes=300, **options)
    assert (model.solver, model.exact) == (getattr(solver, "name", solver), True)
    assert_same_fit(model, talglm.fit(formula, ROWS, tol=1e-8, **options), 1e-3)


@pytest.mark.parametrize(
    ("response", "family"), [("grade", "ordinal"), ("grade", "multinomial"), ("spread", "negative-binomial")]
)
@pytest.mark.parametrize("solver", ["irls", "fixed-hessian", "bfgs", "lbfgs"])
def test_solvers_on_families_with_more_parameters(solver, response, family, rows):
    formula = f"{response} ~ x + g"
    assert_same_fit(
        talglm.fit(formula, rows, family=family, solver=solver, max_passes=300),
        talglm.fit(formula, rows, family=family),
    )


def spiked(n, p, seed=0):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(p, 2)))[0]
    x = random.normal(size=(n, p))
    x += (x @ axes * [3, 2]) @ axes.T
    return x + 0.5, random


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_steins_curvature_matches_the_exact_hessian_on_gaussian_rows(family, rank, monkeypatch):
    x, random = spiked(300_000, 8)
    eta = x @ np.linspace(-0.3, 0.35, 8) - 1
    y = random.poisson(np.exp(eta)) if family == "poisson" else random.logistic(size=len(x)) < eta
    seen, propose = [], solvers.NewtonStein.propose

    def spy(self, model, search, memory):
        seen.append((model.evaluation, memory))
        return propose(self, model, search, memory)

    monkeypatch.setattr(solvers.NewtonStein, "propose", spy)
    model = talglm.fit_arrays(x, y, family=family, solver=solvers.NewtonStein(rank=rank, sample_size=140_000))
    here, memory = seen[-1]
    scaling = here.objective.layout.scaling
    design = (np.column_stack([np.ones(len(x)), x]) - scaling.centre) * scaling.scale
    mean = np.exp(design @ here.asked.parameters)
    exact = design.T * (mean if family == "poisson" else mean / (1 + mean) ** 2) @ design

    def ratios():
        return np.linalg.eigvals([stein.stein_inverse(here, memory)(column) for column in exact]).real

    np.testing.assert_allclose(ratios(), 1, atol=0.05)
    here.sums["stein"] = np.zeros(2)  # without mu3 and mu4, the estimate is far off
    assert np.abs(ratios() - 1).max() > 0.25
    assert model.n_passes <= 3


def test_thresholding_keeps_the_spikes_and_flattens_the_rest():
    covariance = np.cov(spiked(2000, 10)[0].T)
    before = np.linalg.eigvalsh(covariance)
    after = np.linalg.eigvalsh(stein.thresholded(covariance, 2, np.ones(10), np.arange(10)))
    np.testing.assert_allclose(after, [*[before[-3]] * 8, *before[-2:]])


def test_an_overlong_first_step_does_not_hand_least_squares_to_newton():
    x, random = spiked(5000, 40)
    y, zeros = x.sum(axis=1) + random.normal(size=len(x)), {f"x{j}": 0 for j in range(40)}
    model = talglm.fit_arrays(x, y, solver="lbfgs", start={"Intercept": 0, **zeros})
    assert model.history.step[model.history.purpose == "curvature"].max() < 5


def test_a_radius_that_binds_keeps_the_fit_inside_it_and_says_so(rows):
    with pytest.warns(talglm.ConvergenceWarning):
        model = talglm.fit(
            "count ~ x + z", rows, family="poisson", solver=solvers.NewtonStein(radius=0.5), max_passes=40
        )
    assert np.linalg.norm(model.coef) <= 0.5 + 1e-12


def test_auto_chooses_by_cost():
    x, random = spiked(20_000, 210)
    y = random.logistic(size=len(x)) < x[:, 0] / 3
    wide = talglm.fit_arrays(x, y, family="binomial")
    assert wide.solver == "newton-stein"
    assert_same_fit(wide, talglm.fit_arrays(x, y, family="binomial", solver="irls", tol=1e-7), 1e-3)
    assert talglm.fit_arrays(x[:, :5], y, family="binomial").solver == "irls"
    assert talglm.fit_arrays(x[:, :5], y, family="binomial", link="probit").solver == "newton"


@pytest.mark.parametrize(
    "solver",
    [
        solvers.Subsample("uniform", 1500),
        solvers.Subsample("leverage", 1500),
        solvers.Subsample("weighted", 1500),
        solvers.RandIWLS("working", 1500),
        solvers.RandIWLS("weighted-squared", 1500, grow=1),
    ],
    ids=str,
)
def test_intervals_of_the_sampling_estimators_cover_the_truth(solver):
    truth, covered = np.array([-0.5, 0.6, -0.3, 0.2, 0.0, 0.1, 0.4, -0.2]), []
    for seed in range(100):
        random = np.random.default_rng(seed)
        x = random.standard_t(5, (12_000, 7))
        model = talglm.fit_arrays(
            x,
            random.logistic(size=len(x)) < truth[0] + x @ truth[1:],
            family="binomial",
            solver=solver,
            seed=seed,
        )
        covered.append((model.table()["lower"] < truth) & (truth < model.table()["upper"]))
    assert 0.92 <= np.mean(covered) <= 0.98
    assert not model.exact
    assert "approximate" in model.summary()


def test_the_seed_sets_the_sample():
    fits = [
        talglm.fit(
            "yes ~ x + g", ROWS, family="binomial", solver=solvers.Subsample(sample_size=900), seed=s
        ).coef
        for s in (1, 1, 2)
    ]
    assert fits[0].equals(fits[1])
    assert not fits[0].equals(fits[2])


@pytest.mark.parametrize("solver", ["subsample", "rand-iwls"])
def test_a_sample_of_all_rows_gives_the_exact_fit(solver, rows):
    assert_same_fit(
        talglm.fit("yes ~ x + g", rows, family="binomial", solver=solver),
        talglm.fit("yes ~ x + g", rows, family="binomial"),
        1e-3,
    )


@pytest.mark.parametrize("kind", [solvers.Subsample, solvers.RandIWLS])
def test_sampling_estimators_see_aliasing_separation_and_rare_levels(kind):
    rows = pd.concat(
        [ROWS, ROWS.head(30).assign(g="never", yes=0), ROWS.head(4).assign(g="rare", yes=[0, 1, 1, 0])]
    )
    with pytest.warns(talglm.SeparationWarning):
        model = talglm.fit("yes ~ x + I(2 * x) + g", rows, family="binomial", solver=kind(sample_size=3000))
    assert (model.aliased, model.separated, model.converged) == (("I(2 * x)",), ("g[T.never]",), True)
    assert 0.5 < model.se["g[T.rare]"] < 3


@pytest.mark.parametrize("width", [5, 150])
def test_leverage_scores_exact_and_sketched(width, tmp_path):
    x = np.random.default_rng(0).standard_t(2, (20_000, width))
    rows = pd.DataFrame(x).add_prefix("x").assign(twice=2 * x[:, 0])
    pd.concat([rows, rows.head(1).assign(x1=np.nan)]).to_parquet(
        tmp_path / "rows.parquet", row_group_size=3000
    )
    expected = np.append((np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0] ** 2).sum(axis=1), np.nan)
    np.testing.assert_allclose(
        talglm.leverage_scores("~ .", tmp_path, exact=True).compute(), expected, rtol=1e-8
    )
    ratio = (talglm.leverage_scores("~ .", tmp_path).compute() / expected)[:-1]
    assert np.quantile(np.abs(ratio - 1), 0.9) < 0.2
    assert 0.5 < ratio.min() < ratio.max() < 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: solvers.NewtonStein(rank=-1),
        lambda: solvers.LBFGS(0),
        lambda: solvers.RandIWLS(grow=0.5),
        lambda: solvers.Subsample("heavy"),
    ],
)
def test_bad_solver_options(make):
    with pytest.raises(talglm.SpecError):
        make()
