"""One read serves many fits."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
from conftest import make_rows
from threadpoolctl import ThreadpoolController

import talglm
from talglm import solvers
from talglm.engine.driver import drive, run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.session import Session
from talglm.engine.tasks import one_blas_thread
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.first_pass.start import first_state
from talglm.optimize.loop import minimise
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solution import Solution
from talglm.optimize.state import Problem

ROWS, FORMULA = make_rows(20_000), "yes ~ x + z + g"
FITS = [
    (solvers.IRLS(), None),
    (solvers.Newton(), talglm.ElasticNet(0.002, 1)),
    (solvers.LBFGS(), talglm.ElasticNet(0.1)),
    (solvers.Leverage(sample_size=3000), None),
]


@pytest.fixture
def prepared(tmp_path):
    """A dataset, and a function that makes a fit of it."""

    def prepare():
        ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=2500)
        session = stack.enter_context(Session(talglm.read_parquet(tmp_path, chunk_bytes=1)))
        reader = session.reader(session.spec(FORMULA, {}))
        family = talglm.families.Binomial()
        encoding = reader.scan_levels(family)
        dataset = stack.enter_context(session.dataset(reader, reader.encoder(encoding, family)))
        sample = run(draw_sample(dataset, 0), dataset)

        def fit(solver, penalty):
            objective = Objective.of(Coordinates.of(encoding, family, sample.scaling), penalty)
            state = yield from first_state(objective, solver, sample, None)
            last = yield from minimise(Problem(objective, solver, StoppingRule(1e-6, 50)), state)
            parameters = Solution.of(last, "expected", 50).point.parameters
            return objective.coordinates.to_user @ parameters, objective.n_passes

        return dataset, fit

    with contextlib.ExitStack() as stack:
        yield prepare


def assert_shared(dataset, fit):
    together = drive([(fit(*each), dataset) for each in FITS])
    assert dataset.scanner.runner.n_passes == max(passes for _, passes in together)
    for (solver, penalty), (coefficients, passes) in zip(FITS, together, strict=True):
        alone, passes_alone = run(fit(solver, penalty), dataset)
        assert (coefficients.tolist(), passes) == (alone.tolist(), passes_alone)
        model = talglm.fit(FORMULA, ROWS, family="binomial", penalty=penalty)
        np.testing.assert_allclose(coefficients, model.coef, atol=1e-6)


def test_fits_share_each_read_and_keep_their_own_sums(prepared):
    assert_shared(*prepared())


def test_on_a_cluster_too(prepared):
    with distributed.Client(
        processes=False,
        protocol="tcp",
        n_workers=2,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
    ):
        dataset, fit = prepared()
        assert dataset.scanner.runner.cluster
        assert_shared(dataset, fit)


def test_a_fit_that_fails_does_not_lose_the_others(prepared):
    dataset, fit = prepared()
    failed, (coefficients, _) = drive(
        [(fit(solvers.IRLS(), talglm.Quadratic(np.eye(2))), dataset), (fit(*FITS[0]), dataset)]
    )
    assert isinstance(failed, talglm.SpecError)
    np.testing.assert_allclose(coefficients, talglm.fit(FORMULA, ROWS, family="binomial").coef, atol=1e-6)


def test_fits_whose_sums_would_be_too_large_wait_their_turn(prepared, monkeypatch):
    dataset, fit = prepared()
    monkeypatch.setattr("talglm.engine.driver._MOST_SUMS_BYTES", 2 * 8 * 6**2)  # two Gram matrices
    results = drive([(fit(*FITS[0]), dataset) for _ in range(4)])
    assert dataset.scanner.runner.n_passes == 2 * results[0][1]
    assert len({tuple(coefficients) for coefficients, _ in results}) == 1


def test_any_thread_can_limit_blas_and_any_other_can_lift_the_limit():
    blas = ThreadpoolController().select(user_api="blas")

    def n_threads():
        return {library["num_threads"] for library in blas.info()}

    with one_blas_thread:  # as after a fit on this thread
        pass
    with ThreadPoolExecutor(1) as other:
        usual = n_threads()
        other.submit(one_blas_thread.__enter__).result()
        assert n_threads() == {1}
        with one_blas_thread:
            other.submit(one_blas_thread.__exit__).result()
            assert n_threads() == {1}
        assert n_threads() == usual
