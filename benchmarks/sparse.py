"""Logistic ridge models of sparse matrices, beside glum and scikit-learn.

python -m benchmarks.sparse [narrow wide words]
"""

import sys

import numpy as np
from scipy import sparse, special

from benchmarks.harness import AGREEMENT, LIMIT_SECONDS, Job, distance, gib, heading, machine, row
from benchmarks.workloads import FOLDER

PEERS = {
    "glum": (1e-4, 1e-6, 1e-8),
    "newton-cholesky": (1e-6, 1e-8),
    "lbfgs": (1e-8, 1e-10),
}


def one_hot(random: np.random.Generator, n_levels: int) -> sparse.csr_matrix:
    """A million rows of ten factors with all their levels, and five numbers."""
    n_rows, n_factors = 1_000_000, 10
    columns = random.integers(n_levels, size=(n_rows, n_factors)) + n_levels * np.arange(n_factors)
    dummies = sparse.csr_matrix((np.ones(columns.size), columns.ravel(), np.arange(n_rows + 1) * n_factors))
    return sparse.hstack([dummies, sparse.csr_matrix(random.normal(size=(n_rows, 5)))], "csr")


def words(random: np.random.Generator) -> sparse.csr_matrix:
    """The counts of 5,000 words, by Zipf's law, in 200,000 texts whose lengths have a long tail."""
    lengths = np.ceil(random.lognormal(3.5, 0.8, 200_000)).astype(int)
    shares = random.permutation(1 / np.arange(20, 5020))
    columns = random.choice(len(shares), lengths.sum(), p=shares / shares.sum())
    counts = sparse.csr_matrix((np.ones(len(columns)), columns, np.append(0, lengths.cumsum())))
    counts.sum_duplicates()
    return counts


MATRICES = {
    "narrow": lambda random: one_hot(random, 50),
    "wide": lambda random: one_hot(random, 500),
    "words": words,
}


class MatrixJob(Job):
    columns = ()

    @classmethod
    def named(cls, name: str) -> "MatrixJob":
        """Write the matrix and its response, unless they are there already."""
        path = FOLDER / f"sparse-{name}.npz"
        if not path.exists():
            random = np.random.default_rng(0)
            x = MATRICES[name](random)
            y = random.random(x.shape[0]) < special.expit(x @ random.normal(0, 0.2, x.shape[1]) - 1)
            FOLDER.mkdir(parents=True, exist_ok=True)
            np.save(path.with_suffix(".npy"), y.astype(float))
            sparse.save_npz(path, x, compressed=False)
        return cls(str(path), "", "binomial")


def compare(name: str) -> None:
    job = MatrixJob.named(name)
    reference = job.run("sparse_fit", limit=600, by="talglm", tol=1e-6)
    ours = job.run("sparse_fit", 3, limit=600, by="talglm", tol=1e-3)
    row(name, "talglm", f"{ours['seconds']:.1f}", gib(ours), f"{distance(ours, reference):.1g}")
    for peer, tolerances in PEERS.items():
        run = job.best("sparse_fit", reference, tolerances, by=peer)
        if run is None:
            row(name, peer, f"over {LIMIT_SECONDS}", "", "")
            continue
        off = distance(run, reference)
        tool = f"{peer}, tol {run['tol']:.0e}" + ", never agrees" * (off > AGREEMENT)
        row(name, tool, f"{run['seconds']:.1f}", gib(run), f"{off:.1g}")


if __name__ == "__main__":
    machine()
    heading("matrix", "tool", "seconds", "peak", "off, in SE")
    for name in sys.argv[1:] or MATRICES:
        compare(name)
