"""Groupings whose levels are weakly linked, and the few passes that many small levels take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components, laplacian

import talglm
from talglm.kernels.reducers import level_graphs
from talglm.kernels.reducers.level_counts import Components
from talglm.optimize.linalg import conjugate, schur
from talglm.optimize.linalg.laplacians import GraphNodes, LaplacianFactor

WIDE_PRIORS = pd.DataFrame({"grp": ["worker", "firm"], "var1": "Intercept", "var2": None, "vcov": 1e4})


def ring(n=24_000, firms=1201):
    """Each worker passes through six neighbouring firms. The rows are shuffled, so every piece has some."""
    random, row = np.random.default_rng(0), np.arange(n)
    rows = pd.DataFrame({"worker": row // 6, "year": row % 6, "firm": row % firms})
    rows["x"] = random.normal(size=n) + np.sin(rows.firm / 40)
    rows["w"] = random.lognormal(size=n)
    rows["signal"] = rows.x / 2 + np.sin(rows.worker) + np.cos(rows.firm / 30)
    rows["y"] = rows.signal + random.normal(size=n)
    rows["count"] = random.poisson(np.exp(2 + rows.signal / 2))
    rows["item"] = random.integers(n // 4, size=n)
    return rows.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def ring_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    ring().to_parquet(folder / "rows.parquet", row_group_size=5000)
    return folder


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | worker + year + firm", {}),
        ("count ~ x | worker + firm", {"family": "poisson", "weights": "w", "cluster_by": "firm"}),
        ("y ~ x + (1 | worker) + (1 | firm)", {"random_cov": WIDE_PRIORS}),
    ],
    ids=["least squares", "poisson", "random"],
)
def test_a_ring_in_pieces_needs_few_iterations(formula, options, ring_files, monkeypatch):
    """The diagonal alone needs hundreds."""
    source = talglm.read_parquet(ring_files, chunk_bytes=100_000)
    factored = talglm.fit(formula, source, **options)
    monkeypatch.setattr(schur, "_MOST_FACTORED", 0)
    monkeypatch.setattr("talglm.optimize.objective.curvature.cells_worth_gathering", lambda sizes: 0)
    monkeypatch.setattr(conjugate, "_MOST_ITERATIONS", 45)
    model = talglm.fit(formula, source, **options)
    assert model.converged
    assert_allclose((model.coef - factored.coef) / factored.se, 0, atol=1e-3)
    assert_allclose(model.se, factored.se, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
def test_two_groupings_beside_a_larger_one_may_be_weakly_linked(monkeypatch):
    rows = ring(firms=601).assign(worker=lambda rows: rows.worker // 2)
    factored = talglm.fit("y ~ x | item + worker + firm", rows)
    monkeypatch.setattr(schur, "_MOST_FACTORED", 0)
    monkeypatch.setattr(conjugate, "_MOST_ITERATIONS", 60)
    model = talglm.fit("y ~ x | item + worker + firm", rows)
    assert_allclose([model.coef, model.se], [factored.coef, factored.se], rtol=1e-5)


@pytest.mark.parametrize("n_edges", [0, 2])
def test_a_pinned_level_leaves_the_preconditioner_definite(n_edges):
    """An ordinal model pins a level. Here there are five chains of levels of very unlike sizes."""
    nodes = np.arange(300)
    left, right = np.repeat(nodes, n_edges), np.ravel(nodes[:, None] + 1 + np.arange(n_edges))
    is_edge = left // 60 == right // 60
    for seed in range(5):
        sizes = 10 ** (8 * np.random.default_rng(seed).random(300))
        ends = left[is_edge], right[is_edge]
        graph = level_graphs.Graph.of(*ends, np.minimum(*sizes[np.array(ends)]), 300)
        surplus = (graph.degrees + sizes) * np.where(nodes == 0, 1e14, 1e-11)
        inverse = np.zeros((300, 300))
        LaplacianFactor(graph, GraphNodes(nodes, np.ones(300), surplus)).add_solution(np.eye(300), inverse)
        scale = np.sqrt(graph.degrees + surplus)
        assert np.linalg.eigvalsh(inverse * scale * scale[:, None]).min() > 0.4


def test_a_thinned_graph_keeps_its_bridge_and_about_its_laplacian(monkeypatch):
    """Two cliques are joined by one light edge."""
    monkeypatch.setattr(level_graphs, "_FEW_EDGES", 0)
    clique = np.triu(np.ones((150, 150)), 1)
    edges = sparse.block_diag([clique, clique]).tolil()
    edges[0, 299] = 1e-3
    edges = edges.tocoo()
    thinned = level_graphs.Graph.of(edges.row, edges.col, edges.data, 300).edges
    assert thinned.nnz < edges.nnz / 8
    grounded = [laplacian((graph + graph.T).toarray())[1:, 1:] for graph in (thinned, edges)]
    ratios = eigh(*grounded, eigvals_only=True)
    assert 0.1 < ratios.min() < ratios.max() < 3


@pytest.mark.parametrize("compiled", [False, True])
def test_components_are_scipys_however_the_edges_are_shared_out(compiled):
    left, right = np.random.default_rng(0).integers(500, size=(2, 400), dtype=np.int32)
    parts = [Components(np.arange(500, dtype=np.int32), compiled) for _ in range(3)]
    for number, part in enumerate(parts):
        part.join(left[number::3].copy(), right[number::3].copy())
    _, labels = connected_components(sparse.coo_array((np.ones(400), (left, right)), (500, 500)))
    roots = (parts[0] + parts[1] + parts[2]).roots
    assert (np.equal.outer(roots, roots) == np.equal.outer(labels, labels)).all()


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
@pytest.mark.parametrize(("family", "most"), [("poisson", 6), ("negative-binomial", 8)])
def test_many_small_levels_take_few_passes(family, most):
    random, n = np.random.default_rng(0), 60_000
    rows = pd.DataFrame({"user": random.integers(4000, size=n), "item": random.integers(100, size=n)})
    rows["x"] = random.normal(size=n)
    mean = np.exp(0.3 * rows.x + (random.normal(size=4000)[rows.user] + np.sin(rows["item"])) / 2)
    rows["y"] = random.poisson(mean if family == "poisson" else mean * random.gamma(2, 0.5, n))
    model = talglm.fit("y ~ x | user + item", rows, family=family, cluster_by="user")
    assert model.converged
    assert model.n_passes <= most
