"""Each compiled kernel against the plain NumPy one."""

import itertools
import pickle

import numpy as np
import pytest

from talglm import DataError
from talglm.families import Binomial
from talglm.formula.coding.bases import interpolating
from talglm.kernels import sums
from talglm.kernels.block import Block
from talglm.kernels.columns import Columns, spline_totals
from talglm.kernels.design import ColumnScaling, CompiledDesign, PlainDesign, gram_of
from talglm.kernels.entries import entry_counts, looked_up
from talglm.kernels.sums import Keyed, sum_by_key


@pytest.fixture(
    params=[(0, 50, False), (1, 1, False), (7, 4500, True), (11, 777, False), (205, 2100, False)], ids=str
)
def designs(request):
    n_dense, n, has_values = request.param
    random, width = np.random.default_rng(0), n_dense + 9
    # Base levels land one past the last column.
    codes = np.array(
        [random.choice([0, 1, 2, width], n), random.choice([*range(width - 6, width + 1)], n)], np.uint16
    )
    dense = Columns(list(1e9 + random.normal(size=(n_dense, n))), n)
    block = Block(np.zeros(n), dense, codes, random.normal(size=(2 * has_values, n)))
    scaling = ColumnScaling(
        width, np.arange(3, 3 + n_dense), np.full(n_dense, 1e9), 2.0 ** random.integers(-3, 3, n_dense)
    )
    return CompiledDesign(scaling, block), PlainDesign(scaling, block), random


def test_products(designs):
    fast, plain, random = designs
    width, n = fast.scaling.width, len(fast.block)
    coefficients = random.normal(size=(2, width))
    vector = random.normal(size=n)
    matrix = random.normal(size=(width, width))
    for name, arguments in {
        "times": [coefficients],
        "transposed_times": [vector],
        "quadratic": [matrix + matrix.T],
        "lengths": [random.normal(size=(4, width)), random.random(width), random.random(2)],
        "moments": [],
    }.items():
        np.testing.assert_allclose(
            getattr(fast, name)(*arguments), getattr(plain, name)(*arguments), rtol=1e-10, atol=1e-10
        )


def test_many_products_at_once(designs):
    fast, plain, random = designs
    coefficients = random.normal(size=(12, fast.scaling.width))
    np.testing.assert_allclose(fast.times(coefficients), plain.times(coefficients), atol=1e-10)


@pytest.mark.parametrize(("in_float32", "within"), [(False, 1e-13), (True, 1e-6)])
@pytest.mark.parametrize("shift", [0, 10, -10])
def test_gram(designs, in_float32, within, shift):
    fast, plain, random = designs
    weights = 1e-60 * (shift + random.normal(size=len(fast.block)))
    halves = np.zeros((2, *[fast.scaling.width + 1] * 2))
    vector = random.normal(size=len(weights))
    found = fast.add_gram(weights, halves[0], vector, in_float32=in_float32)
    np.testing.assert_allclose(found, plain.add_gram(weights, halves[1], vector), atol=1e-10)
    np.testing.assert_allclose(fast.moments(), plain.moments(), rtol=1e-12)
    np.testing.assert_allclose(*map(gram_of, halves), atol=20 * within * np.abs(halves).max(), rtol=0)


def test_no_weight_at_all(designs):
    fast, plain, random = designs
    vector, half = random.normal(size=len(fast.block)), np.zeros([fast.scaling.width + 1] * 2)
    found = fast.add_gram(0 * vector, half, vector)
    np.testing.assert_allclose(found, plain.transposed_times(vector), atol=1e-10)
    assert not half.any()


def logistic_terms(design, y, eta):
    block = Block(y, Columns([], len(y)), np.zeros((0, len(y)), np.uint16), np.zeros((0, len(y))))
    return design(ColumnScaling.raw(0, np.zeros(0, int)), block).derivatives(
        Binomial(), eta[None], np.zeros(0)
    )


@pytest.mark.parametrize("outcomes", [(0.0, 1.0), (0.0, 0.25, 1.0)])
def test_logistic_terms(outcomes):
    random = np.random.default_rng(0)
    sizes = np.concatenate([np.linspace(0, 250, 50_001), 10.0 ** np.arange(-300, 300)])
    eta = np.concatenate([sizes, -sizes])
    y = random.choice(outcomes, len(eta))
    fast, plain = logistic_terms(CompiledDesign, y, eta), logistic_terms(PlainDesign, y, eta)
    np.testing.assert_allclose(fast.loss, plain.loss, rtol=2e-15, atol=5e-16)
    np.testing.assert_allclose(fast.gradient[0], plain.gradient[0], rtol=2e-15)
    np.testing.assert_allclose(fast.expected[0, 0], plain.expected[0, 0], rtol=2e-15)


def test_a_predictor_that_is_not_finite_shows_in_the_logistic_loss():
    derivatives = logistic_terms(
        CompiledDesign, np.tile([0.0, 1.0], 30), np.repeat([np.nan, np.inf, -np.inf], 20)
    )
    assert not np.isfinite(derivatives.loss).any()


def test_columns_do_not_carry_their_addresses_to_another_process():
    columns = Columns([np.arange(3.0)], 3)
    addresses = columns.addresses
    assert pickle.loads(pickle.dumps(columns)).addresses[0] != addresses[0]  # noqa: S301


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", ["int8", "int32"])
def test_entries_are_counted_and_looked_up(dtype, compiled):
    entries = np.array([2, 0, 2, 2], dtype)
    assert entry_counts(entries, 4, compiled).tolist() == [1, 0, 3, 0]
    assert looked_up(np.array([7, 8, 9], np.uint16), entries, compiled).tolist() == [9, 7, 9, 9]
    for outside in (-1, 4):
        with pytest.raises(DataError, match="damaged"):
            entry_counts(np.array([0, outside], dtype), 4, compiled)


def test_a_spline_is_totalled_without_its_columns():
    random = np.random.default_rng(0)
    spline = interpolating(1e6 + np.array([-1.0, 0.0, 1e-3, 2.0]), random.normal(size=(4, 3)))
    x, weights = np.append(1e6 + 2 * random.normal(size=1500), spline.breaks), random.random(1504)
    np.testing.assert_allclose(spline_totals(spline, x, weights, True), spline(x) @ weights, rtol=1e-11)


def test_merging_runs(monkeypatch):
    monkeypatch.setattr(sums, "_WORTH_COMPILING", 0)
    random = np.random.default_rng(0)
    runs = [
        sum_by_key(random.integers(-50, top, size), random.normal(size=(size, 3)))
        for top, size in ((50, 80), (99, 30), (0, 0))
    ]
    for left, right in itertools.permutations(runs, 2):
        expected = sum_by_key(np.append(left[0], right[0]), np.vstack([left[1], right[1]]))
        np.testing.assert_equal((Keyed((left,)) + Keyed((right,))).compact(), expected)


def test_keyed_sums_hold_only_the_keys_seen():
    random = np.random.default_rng(0)
    keys, values = random.choice([-5, 3, 2**40], 900), random.normal(size=(900, 2))
    parts = [Keyed.of(keys[i : i + 100], values[i : i + 100]) for i in range(0, 900, 100)]
    found, totals = sum(parts[1:], parts[0]).compact()
    assert found.tolist() == [-5, 3, 2**40]
    np.testing.assert_allclose(totals, [values[keys == key].sum(axis=0) for key in found])
