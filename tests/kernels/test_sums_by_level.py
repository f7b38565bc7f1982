"""The sums of a grouping's levels with the dense columns, against a product with the dummies written out."""

import numpy as np
import pytest

from talglm.kernels.block import Block, GroupRows
from talglm.kernels.columns import Columns
from talglm.kernels.design import ColumnScaling


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("n_dense", "n", "n_values"), [(0, 5, 0), (3, 256, 2), (9, 700, 0)])
def test_the_table_is_the_product_with_the_dummies(n_dense, n, n_values, compiled):
    random = np.random.default_rng(0)
    dense, leading, weights = random.normal(size=(n_dense, n)), random.normal(size=(2, n)), random.random(n)
    group = GroupRows(random.integers(7, size=n, dtype=np.int32), random.normal(size=(n_values, n)))
    block = Block(np.zeros(n), Columns(list(dense), n), np.zeros((0, n), np.uint16), np.zeros((0, n)))
    scaling = ColumnScaling(n_dense, np.arange(n_dense), np.ones(n_dense), np.full(n_dense, 2.0), compiled)
    table = np.ones((7, len(group.filled), 2 + n_dense))
    scaling.design(block).add_by_level(table, group, leading, weights)
    partners = np.vstack([leading, 2 * (dense - 1) * weights])
    expected = np.einsum("il,ai,bi->lab", np.eye(7)[group.levels], group.filled, partners)
    np.testing.assert_allclose(table, 1 + expected, atol=1e-12)
