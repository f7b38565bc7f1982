"""The variances of several groupings maximise Laplace's approximation, by lme4 and by dense algebra."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import talglm
from talglm.kernels.block import GroupRows
from talglm.optimize.hyperparameters import variances


def make_rows(sites=24):
    """Sites of three nests of unequal size, crossed with a few items, and a response for each family."""
    random = np.random.RandomState(3)  # whose streams never change
    nest = np.repeat(np.arange(3 * sites), random.randint(2, 7, 3 * sites))
    n = len(nest)
    rows = pd.DataFrame(
        {"site": nest // 3, "nest": nest, "row": np.arange(n), "item": random.randint(9, size=n)}
    )
    eta = sum(size * random.normal(size=n)[rows[g]] for g, size in zip(rows, (1, 1, 0.5, 0.4), strict=True))
    x = random.normal(size=n)
    eta += x * (0.3 + 0.4 * random.normal(size=n)[rows.site])
    return rows.assign(
        x=x,
        count=random.poisson(np.exp(eta)),
        hits=random.binomial(6, special.expit(eta)),
        spread=random.poisson(random.gamma(2, np.exp(eta) / 2)),
        grade=np.digitize(1.5 * eta + random.logistic(size=n), [-1, 1]),
    )


ROWS = make_rows()
THREE_LEVELS = "count ~ x + (1 | site) + (1 | nest) + (1 | row)"


# From lme4 1.1-31: glmer(formula, rows, family, glmerControl("bobyqa", tolPwrss = 1e-12), nAGQ = 0)
@pytest.mark.parametrize(
    ("formula", "options", "loglik", "expected"),
    [
        (THREE_LEVELS, {"family": "poisson"}, -539.05416, [0.7649, 1.3996, 0.2743]),
        (
            "cbind(hits, 6 - hits) ~ x + (1 | site) + (1 | nest) + (1 | item)",
            {"family": "binomial"},
            -482.21787,
            [0.9417, 1.0072, 0.0255],
        ),
        (
            "count ~ x + (1 | nest) + (x | site)",
            {"family": "poisson"},
            -551.21750,
            [1.5474, 0.8181, 0.1036, -0.0543],
        ),
        (
            "cbind(hits, 6 - hits) ~ x + (1 | nest) + (1 | row)",
            {"family": "binomial", "link": "probit", "solver": "irls"},
            -478.39778,
            [0.7576, 0.1936],
        ),
        (
            "spread ~ x + (1 | site) + (1 | nest)",
            {"family": talglm.families.NegativeBinomial(2)},
            -511.70424,
            [0.9958, 0.8456],
        ),
    ],
)
def test_variances_are_those_of_glmer(formula, options, loglik, expected):
    model = talglm.fit(formula, ROWS, **options)
    assert model.converged
    assert model.loglik == pytest.approx(loglik, abs=2e-4)
    np.testing.assert_allclose(model.random_cov.vcov, expected, rtol=3e-3, atol=2e-4)


def negative_binomial_rows(own, eta, log_theta):
    """Each row's log-likelihood, its slope in eta, and its expected curvature."""
    theta, mean, y = np.exp(log_theta), np.exp(eta + own[0]), ROWS.spread.to_numpy()
    share = theta / (theta + mean)
    return stats.nbinom.logpmf(y, theta, share), (y - mean) * share, mean * share, [(y - mean) * share]


def ordinal_rows(own, eta):
    """As above, and last the slopes in the thresholds."""
    ends, y = np.array([-np.inf, *own, np.inf]), ROWS.grade.to_numpy()
    upper, lower = special.expit(ends[y + 1] - eta), special.expit(ends[y] - eta)
    at_upper, at_lower, chance = upper * (1 - upper), lower * (1 - lower), upper - lower
    by_own = [((y == j) * at_upper - (y == j + 1) * at_lower) / chance for j in range(len(own))]
    return np.log(chance), upper + lower - 1, at_upper + at_lower, by_own


def dense_laplace(of_rows, start, variances):
    """The log-likelihood of y ~ x + (1 | site) + (1 | nest), at the joint mode that BFGS finds."""
    z = np.hstack(
        [pd.get_dummies(ROWS[g]) * v**0.5 for g, v in zip(("site", "nest"), variances, strict=True)]
    )
    design, n_own, n_effects = np.column_stack([ROWS.x, z]), len(start), z.shape[1]

    def loss(parameters):
        loglik, slope, _, by_own = of_rows(parameters[:n_own], design @ parameters[n_own:])
        effects, gradient = parameters[-n_effects:], -np.append(np.sum(by_own, axis=1), slope @ design)
        gradient[-n_effects:] += effects
        return effects @ effects / 2 - loglik.sum(), gradient

    options = {"gtol": 1e-9, "ftol": 0, "maxcor": 30}
    mode = optimize.minimize(
        loss, np.pad(start, (0, n_effects + 1)), jac=True, method="L-BFGS-B", options=options
    )
    weight = of_rows(mode.x[:n_own], design @ mode.x[n_own:])[2]
    return -mode.fun - np.linalg.slogdet((z.T * weight) @ z + np.eye(n_effects))[1] / 2


@pytest.mark.parametrize("family", ["negative-binomial", "ordinal"])
def test_the_criterion_is_flat_at_the_estimate_where_glmer_has_no_such_family(family):
    response = "grade" if family == "ordinal" else "spread"
    model = talglm.fit(f"{response} ~ x + (1 | site) + (1 | nest)", ROWS, family=family)
    logs = np.log([*model.random_cov.vcov, *([] if family == "ordinal" else [model.family.theta])])

    def criterion(logs):
        if family == "ordinal":
            return dense_laplace(ordinal_rows, [-1.0, 1.0], np.exp(logs))
        return dense_laplace(partial(negative_binomial_rows, log_theta=logs[2]), [0.0], np.exp(logs[:2]))

    assert model.loglik == pytest.approx(criterion(logs), abs=1e-3)
    slopes = [(criterion(logs + step) - criterion(logs - step)) / 0.02 for step in 0.01 * np.eye(len(logs))]
    np.testing.assert_allclose(slopes, 0, atol=0.02)


@pytest.fixture(params=["exact", "probed", "iterative", "in pieces"])
def method(request, monkeypatch):
    """Each way to the leverages, with enough probes to show a bias."""
    monkeypatch.setattr("talglm.optimize.linalg.leverage_blocks._SLAB_CELLS", 2000)
    monkeypatch.setattr("talglm.optimize.linalg.random_effects._PROBES", 400)
    if request.param == "probed":
        monkeypatch.setattr("talglm.optimize.objective.curvature.MOST_EXACT_CELLS", 0)
    elif request.param == "iterative":
        monkeypatch.setattr("talglm.optimize.linalg.schur._MOST_FACTORED", 0)
    elif request.param == "in pieces":
        monkeypatch.setattr("talglm.optimize.objective.curvature.cells_worth_gathering", lambda sizes: 0)
    return request.param


@pytest.mark.filterwarnings("ignore::talglm.ConvergenceWarning")
def test_leverages_are_those_of_the_dense_inverse(method, monkeypatch):
    made, leverages_of = [], variances.leverages_of

    def recorded(factor, pair_keys):
        made.append((factor.roots, leverages_of(factor, pair_keys)))
        return made[-1][1]

    monkeypatch.setattr(variances, "leverages_of", recorded)
    formula = "hits > 2 ~ 0 + (x | site) + (x | nest) + (1 | item)"  # from zero, every weight is a quarter
    talglm.fit(formula, ROWS, family="binomial", max_passes=1)
    roots, leverages = made[0]
    with_slope = np.array([np.ones(len(ROWS)), ROWS.x])
    values = {"site": with_slope, "nest": with_slope, "item": with_slope[:0]}
    groups = [GroupRows(ROWS[name].to_numpy(), each) for name, each in values.items()]
    z = np.hstack(
        [
            np.einsum("il,ai,ab->ilb", np.eye(g.levels.max() + 1)[g.levels], g.filled, root).reshape(
                len(ROWS), -1
            )
            for g, root in zip(groups, roots, strict=True)
        ]
    )
    expected = np.diag(z @ np.linalg.solve(z.T @ z / 4 + np.eye(z.shape[1]), z.T))
    errors = leverages.of(groups) / expected - 1
    assert np.abs(errors).max() < (1e-9 if method == "exact" else 0.1)
    assert abs(errors.mean()) < 0.01


@pytest.mark.parametrize("seed", [42, 55])
def test_wild_early_steps_of_a_negative_binomial_end_at_the_optimum(seed):
    random = np.random.RandomState(seed)
    g, x = random.randint(12, size=150), random.normal(size=150)
    mean = np.exp(1.5 * random.normal(size=12)[g] + 0.5 * random.normal(size=12)[g] * x)
    rows = pd.DataFrame({"g": g, "x": x, "y": random.poisson(random.gamma(1, 20 * mean))})
    model = talglm.fit("y ~ 1 + (x | g)", rows, family="negative-binomial", max_passes=40)
    assert model.converged
    for factor in (0.9, 1.1):
        given = model.random_cov.assign(vcov=factor * model.random_cov.vcov)
        assert talglm.fit(model.formula, rows, family=model.family, random_cov=given).loglik < model.loglik


def test_observed_errors_beside_random_effects_count_rows_of_negative_weight():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.uniform(size=120), "g": np.arange(120) % 12})
    rows["y"] = random.gamma(3, (4 + 2 * rows.x + random.normal(size=12)[rows.g]) / 3)
    given = pd.DataFrame(
        {"grp": ["g", "Residual"], "var1": ["Intercept", None], "var2": None, "vcov": [1, 0.3]}
    )
    options = {"family": "gamma", "link": "identity", "cov": "observed", "random_cov": given}
    model = talglm.fit("y ~ x + (1 | g)", rows, **options)
    mean = model.predict(rows).to_numpy()
    weights = (2 * rows.y.to_numpy() - mean) / mean**3
    assert (weights < 0).any()
    design = np.column_stack([np.ones(120), rows.x, np.eye(12)[rows.g]])
    information = design.T @ (weights[:, None] * design) / 0.3 + np.diag([0, 0] + [1] * 12)
    np.testing.assert_allclose(model.se, np.sqrt(np.diag(np.linalg.inv(information)))[:2], rtol=1e-3)


def test_variances_and_weights_that_overshoot_each_other_settle_at_the_optimum():
    random, g = np.random.RandomState(20), np.arange(60) % 8
    x, n = random.normal(size=60), random.randint(1, 9, 60)
    y = random.binomial(1, special.expit(3 * random.normal(size=8)[g] * (1 + x) + x))
    rows = pd.DataFrame({"g": g, "x": x, "n": n, "y": y})
    fit = partial(talglm.fit, "y ~ x + (1 + x | g)", rows, family="binomial", freq_weights="n")
    model = fit()
    assert model.converged
    for factor in (0.9, 1.1):
        nearby = model.random_cov.assign(vcov=factor * model.random_cov["vcov"])
        assert fit(random_cov=nearby).loglik < model.loglik
