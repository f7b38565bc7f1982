"""The design matrix and its leverage scores, as lazy Dask arrays."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from talglm._types import Array
from talglm.data.encoder import Encoder, missing_counts
from talglm.data.opening import open_source
from talglm.data.source import Chunk
from talglm.data.survey import no_rows
from talglm.engine.dataset import Dataset, start_runner, survey
from talglm.engine.progress import progress_for
from talglm.engine.sample import draw_sample
from talglm.errors import DataWarning, SpecError, check_number, warn
from talglm.families.binomial import Binomial
from talglm.families.exponential import Gaussian
from talglm.formula.spec import Spec
from talglm.kernels.block import Block
from talglm.kernels.design import Basis
from talglm.kernels.information import add_triangle
from talglm.kernels.leverage import SignSketch, scores_of, shrink
from talglm.kernels.predictor import Predictor
from talglm.kernels.sums import Sums
from talglm.model.summary import dropped_rows
from talglm.solvers.census import LevelsVanishedError, require_levels


def design_arrays(formula: str, data: Any) -> tuple[Any, Any, list[str]]:
    """The design as lazy Dask arrays: X without the intercept column, y, and the names of X's columns.

    Rows with missing values are dropped. The data is read once, to find the levels and the chunks' sizes.

    >>> import pandas as pd
    >>> rows = pd.DataFrame({"y": [1, 0, 1], "x": [5, 6, 7], "g": list("aba")})
    >>> X, y, names = design_arrays("y ~ x + g", rows)
    >>> names, X.compute().tolist()
    (['x', 'g[T.b]'], [[5.0, 0.0], [6.0, 1.0], [7.0, 0.0]])
    """
    dataset, sums = _counted(_dataset(formula, data, with_response=True))
    encoder = dataset.encoder
    assert encoder
    if dropped := sums.get(("dropped", "")):
        warn(dropped_rows(dropped, missing_counts(sums)), DataWarning)
    sizes = tuple(sums.get(("used", number), 0) for number in range(len(dataset.chunks)))
    skipped = int(() in encoder.encoding.spec.formula.terms)
    basis = Basis.raw(encoder.width, encoder.dense_at, compiled=False)
    x = _lazy(dataset, partial(_rows, encoder, basis, skipped), sizes, (encoder.width - skipped,))
    return x, _lazy(dataset, partial(_responses, encoder), sizes), encoder.encoding.names[skipped:]


def leverage_scores(formula: str, data: Any, exact: bool = False, *, seed: int = 0) -> Any:
    """A lazy Dask array with each row's leverage in the design; NaN where a predictor is missing.

    By default the scores come from a sparse sketch, and are within about a fifth of the exact ones.
    The formula needs no response.

    >>> import pandas as pd
    >>> leverage_scores("~ x", pd.DataFrame({"x": [0, 0, 3]}), exact=True).compute().round(2).tolist()
    [0.5, 0.5, 1.0]
    """
    check_number("seed", seed, 0, whole=True)
    dataset = _dataset(formula, data, with_response=False)
    basis = draw_sample(dataset, seed, 2000).basis
    sketch_rows = 4 * max(500, min(5 * basis.width, basis.width + 2000))
    is_exact = exact or dataset.n_rows <= sketch_rows
    reducer = _Triangle(basis) if is_exact else SignSketch(basis, sketch_rows, seed)
    sums = dataset.reduce([reducer], "sketch", sums_bytes=8 * basis.width * sketch_rows)
    rows = sums["sketch"].r if is_exact else sums["sketch"]
    lengths = np.linalg.norm(rows, axis=0)
    _, values, vectors = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    kept = values > 1e-12 * values[0]  # collinear columns add no leverage
    projection = vectors[kept] / values[kept, None] / np.where(lengths > 0, lengths, 1.0)
    if not is_exact:  # a sketch inflates the inverse by a known factor
        projection = shrink(projection * np.sqrt(1 - kept.sum() / sketch_rows), dataset.n_rows, seed)
    sizes = dataset.chunks.sizes or (np.nan,) * len(dataset.chunks)
    assert dataset.encoder
    return _lazy(dataset, partial(_scores, dataset.encoder, basis, projection), tuple(sizes))


def _dataset(formula: str, data: Any, *, with_response: bool) -> Dataset:
    source = open_source(data)
    spec = Spec.of(formula, {}, source.columns, source.ordinary_columns)
    if spec.formula.random or not spec.formula.terms or (with_response and not spec.formula.response):
        raise SpecError(f"Expected a formula like 'y ~ x + g', without random effects, not {formula!r}.")
    spec = spec if with_response else spec.for_prediction()
    runner = start_runner(source, spec, progress_for(None))
    # The binomial family lets a response be a factor, and the Gaussian lets it be any number.
    return Dataset.of(source, survey(source, spec, Binomial(), runner), Gaussian(), runner, cache=False)


def _counted(dataset: Dataset) -> tuple[Dataset, Sums]:
    sums = dataset.reduce([_count], "count")
    assert dataset.encoder
    if not any(key[0] == "used" for key in sums if isinstance(key, tuple)):
        raise no_rows(dataset.encoder.encoding.spec, list(missing_counts(sums)))
    try:
        require_levels(dataset.encoder.encoding, sums)
    except LevelsVanishedError as vanished:
        dataset.encoder = replace(dataset.encoder, encoding=vanished.encoding)
    return dataset, sums


def _count(block: Block, sums: Sums) -> None:
    sums.add(("used", block.identity[0]), len(block))


@dataclass(frozen=True)
class _Triangle:
    basis: Basis

    def __call__(self, block: Block, sums: Sums) -> None:
        add_triangle(Predictor(Gaussian(), self.basis), block, np.ones(len(block)), sums, "sketch")


def _rows(encoder: Encoder, basis: Basis, skipped: int, chunk: Chunk) -> Array:
    parts = [basis.design(block).expanded()[skipped:].T for block in encoder.blocks(0, chunk)]
    return np.concatenate([np.empty((0, basis.width - skipped)), *parts])


def _responses(encoder: Encoder, chunk: Chunk) -> Array:
    return np.concatenate([np.empty(0), *(block.y for block in encoder.blocks(0, chunk))])


def _scores(encoder: Encoder, basis: Basis, projection: Array, chunk: Chunk) -> Array:
    parts = [np.empty(0)]
    for place, batch in encoder.batches(chunk):
        block, kept = encoder.encode(place, batch)
        parts.append(np.full(len(kept), np.nan))
        parts[-1][kept] = scores_of(basis.design(block), projection)
    return np.concatenate(parts)


def _call(function: Callable[[Chunk], Array], chunk: Chunk) -> Array:
    return function(chunk)


def _lazy(
    dataset: Dataset,
    function: Callable[[Chunk], Array],
    sizes: tuple[float, ...],
    width: tuple[int, ...] = (),
) -> Any:
    import dask.array as da

    name = f"talglm-design-{uuid.uuid4().hex}"
    graph = {**dataset.chunks.graph, name: DataNode(name, function)}
    for number, item in enumerate(dataset.chunks.items):
        key = (name, number, *[0] * len(width))
        graph[key] = Task(key, _call, TaskRef(name), item)
    return da.Array(graph, name, (sizes, *((columns,) for columns in width)), dtype=float)
