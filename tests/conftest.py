import compileall
import functools
import gc
import os

# OpenBLAS reads this as it loads. Its idle threads then sleep, and leave the other core to the other tests.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from scipy import special

import talglm
from talglm.engine.progress import Progress

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Compile talglm once, or else each process that a test starts would, under PYTHONDONTWRITEBYTECODE."""
    if not hasattr(session.config, "workerinput"):
        compileall.compile_dir(talglm.__path__[0], quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the million objects that are imported, and that stay to the end."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def make_rows(n=3000, seed=0):
    """Predictors, and a response for every family."""
    return _rows(n, seed).copy()


@functools.lru_cache(maxsize=16)
def _rows(n, seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "z": random.uniform(1, 3, n),
            "g": random.choice(list("abcd"), n, p=[0.4, 0.3, 0.2, 0.1]),
            "h": random.choice(["u", "v"], n),
            "k": random.integers(1, 4, n),
            "w": random.uniform(0.5, 2, n),
            "site": random.integers(0, 40, n),
        }
    )
    eta = 0.15 * rows.x.clip(-2, 2) - 0.1 * rows.z + 0.2 * (rows.g == "b")
    mean = np.exp(eta + 1)
    return rows.assign(
        amount=random.gamma(8, mean / 8),
        count=random.poisson(mean),
        spread=random.poisson(random.gamma(2, mean / 2)),
        cost=random.gamma(random.poisson(np.sqrt(mean) / 2), np.sqrt(mean)),
        yes=(random.random(n) < special.expit(2 * eta - 0.5)).astype(int),
        grade=np.digitize(4 * eta + random.logistic(size=n), [-2, -0.5, 1]),
    )


@pytest.fixture
def rows():
    return make_rows()


@pytest.fixture
def as_if_large(monkeypatch):
    """Treat small data as tall data is treated: compiled kernels, and no iterating to rounding error."""
    monkeypatch.setattr("talglm.engine.dataset._SMALL_JOB", 0)


@pytest.fixture
def as_if_beyond_the_cache(monkeypatch):
    for module in ("pilot_sample", "settings"):
        monkeypatch.setattr(f"talglm.engine.{module}.LOCAL_CACHE_BYTES", 0)


def assert_same_fit(model, reference, within=1e-6):
    """Coefficients agree to `within` standard errors, and errors to that share.

    Takes statsmodels' results too.
    """
    coef, se = (
        (reference.coef, reference.se) if hasattr(reference, "coef") else (reference.params, reference.bse)
    )
    assert sorted(model.coef.index) == sorted(coef.index)
    assert model.converged
    np.testing.assert_allclose((model.coef[coef.index] - coef) / se, 0 * coef, atol=within)
    np.testing.assert_allclose(model.se[se.index], se, rtol=within)


def interrupted(monkeypatch, after, *arguments, **options):
    """Start a fit, and stop it as it begins the next pass."""
    reading = Progress.reading

    def stop(progress, title):
        if title.startswith(f"pass {after + 1} ") and progress is shown:
            raise KeyboardInterrupt
        return reading(progress, title)

    shown = Progress()  # the passes over the pilot sample have another
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("talglm.engine.session.progress_for", lambda wanted: shown)
        patch.setattr(Progress, "reading", stop)
        talglm.fit(*arguments, **options)
