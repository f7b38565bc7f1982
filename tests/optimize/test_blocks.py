"""Penalised blocks add up, and a model's profile is its Schur complement."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import talglm
from talglm.optimize.solution import Solution


def make_rows(n=400):
    random = np.random.RandomState(0)
    rows = pd.DataFrame({"g": random.randint(12, size=n), "h": random.randint(7, size=n)})
    rows = rows.assign(x=random.normal(size=n) + rows.g / 6, z=random.normal(size=n))
    eta = 0.3 * rows.x + 0.5 * random.normal(size=12)[rows.g] + 0.5 * random.normal(size=7)[rows.h]
    return rows.assign(y=random.poisson(np.exp(eta)), year=2000 + 3 * rows.z)


ROWS = make_rows()


def last_model(monkeypatch, formula, **options):
    """The quadratic model of a fit's last pass."""
    seen = []
    of = Solution.of
    monkeypatch.setattr(Solution, "of", lambda last, *rest: seen.append(last.model) or of(last, *rest))
    talglm.fit(formula, ROWS, family="poisson", **options)
    return seen[-1]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ x + z + (x | g) + (1 | h)",
        "y ~ x + z | g + h",
        "y ~ x + year + I(year**2) + I(year**3) | g",
    ],
)
def test_the_profile_gives_newtons_step(monkeypatch, formula):
    model = last_model(monkeypatch, formula, penalty=None if "year" in formula else talglm.ElasticNet(0.1))
    model.__dict__["gradient"] = model.evaluation.curvature("expected").times(np.sin(model.parameters + 1))
    profile = model.profile()
    newton = -model.factor("expected").solve(model.gradient)
    fixed_step = newton[: len(model.frozen)]
    assert_allclose(profile.curvature @ fixed_step, -profile.gradient, rtol=1e-5, atol=1e-5)
    assert model.evaluation.curvature("expected").along(profile.with_effects(fixed_step) - newton) < 1e-8
    assert profile.fall - profile.gradient @ fixed_step / 2 == pytest.approx(model.decrease(newton))
