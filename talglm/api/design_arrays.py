"""The design matrix and its leverage scores, as lazy Dask arrays."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.data.source import Chunk
from talglm.engine.dataset import Dataset
from talglm.engine.driver import run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.session import Session
from talglm.errors import DataWarning, SpecError, check_number
from talglm.families.binomial import Binomial
from talglm.families.exponential import Gaussian
from talglm.formula.coding.encoding import Encoding
from talglm.formula.spec import Spec
from talglm.kernels.block import Block
from talglm.kernels.design import ColumnScaling
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.information import add_triangle
from talglm.kernels.reducers.sketches import SignSketch, scores_of, shrink
from talglm.kernels.request import Request, Requests
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import missing_counts, no_rows, require_levels
from talglm.model.describe.fit_notes import dropped_rows
from talglm.supported import Feature, features_of, require_supported


def design_arrays(formula: str, data: Any) -> tuple[Any, Any, list[str]]:
    """The design as lazy Dask arrays: X without the intercept column, y, and the names of X's columns.

    Rows with missing values are dropped. The data is read once, to find the levels and the chunks' sizes.

    >>> import pandas as pd
    >>> rows = pd.DataFrame({"y": [1, 0, 1], "x": [5, 6, 7], "g": list("aba")})
    >>> X, y, names = design_arrays("y ~ x + g", rows)
    >>> names, X.compute().tolist()
    (['x', 'g[T.b]'], [[5.0, 0.0], [6.0, 1.0], [7.0, 0.0]])
    """
    with Session(data) as session:
        spec = _spec(session, formula, Feature.DESIGN_ARRAYS)
        if not spec.formula.response:
            raise SpecError(f"Expected a formula like 'y ~ x + g', with a response, not {formula!r}.")
        if spec.roles:
            raise SpecError(f"The arrays have no place for trials. Take them out of {formula!r}.")
        reader = session.reader(spec)
        dataset, sums = with_levels_used(partial(_counted, session, reader), _encoding(reader))
        if sums.get(("dropped", "")):
            session.warn(dropped_rows(sums["dropped", ""], missing_counts(sums)), DataWarning)
        session.hand_over()
    encoder = dataset.encoder
    sizes = tuple(sums.get(("used", number), 0) for number in range(len(dataset.chunks)))
    skipped = int(() in encoder.encoding.spec.formula.terms)
    scaling = ColumnScaling.raw(encoder.width, encoder.dense_at, compiled=False)
    x = _lazy(dataset, partial(_rows, encoder, scaling, skipped), sizes, (encoder.width - skipped,))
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
    with Session(data) as session:
        reader = session.reader(_spec(session, formula, Feature.LEVERAGE_SCORES).for_prediction())
        scores = _leverages(_dataset(session, reader, _encoding(reader)), exact, seed)
        session.hand_over()
        return scores


def _leverages(dataset: Dataset, exact: bool, seed: int) -> Any:
    """Return the lazy scores, after one pass that finds the design's triangle or a sketch of it."""
    scaling = run(draw_sample(dataset, seed, 2000), dataset).scaling
    sketch_rows = 4 * max(500, min(5 * scaling.width, scaling.width + 2000))
    is_exact = exact or dataset.n_rows <= sketch_rows
    reducer = _TriangleSums(scaling) if is_exact else SignSketch(scaling, sketch_rows, seed)
    sums = run(_reduce(Request([reducer], "sketch", 8 * scaling.width * sketch_rows)), dataset)
    rows = sums["sketch"].r if is_exact else sums["sketch"]
    lengths = np.linalg.norm(rows, axis=0)
    _, values, vectors = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    kept = values > 1e-12 * values[0]  # collinear columns add no leverage
    projection = vectors[kept] / values[kept, None] / np.where(lengths > 0, lengths, 1.0)
    if not is_exact:  # a sketch inflates the inverse by a known factor
        projection = shrink(projection * np.sqrt(1 - kept.sum() / sketch_rows), dataset.n_rows, seed)
    sizes = dataset.chunks.sizes or (np.nan,) * len(dataset.chunks)
    return _lazy(dataset, partial(_scores, dataset.encoder, scaling, projection), tuple(sizes))


def _spec(session: Session, formula: str, task: Feature) -> Spec:
    spec = session.spec(formula, {})
    require_supported({task, *features_of(spec, Gaussian())})
    if not spec.formula.terms:
        raise SpecError(f"The formula {formula!r} has no terms.")
    return spec


def _encoding(reader: Reader) -> Encoding:
    return reader.scan_levels(Binomial())  # which lets a response be a factor


def _dataset(session: Session, reader: Reader, encoding: Encoding) -> Dataset:
    encoder = reader.encoder(encoding, Gaussian())  # which lets a response be any number
    with session.dataset(reader, encoder, cache=False) as dataset:
        return dataset  # without a cache, it outlasts the block


def _reduce(request: Request) -> Requests[Sums]:
    return (yield request).sums


def _blocks(encoder: Encoder, chunk: Chunk) -> Iterator[Block]:
    return (encoder.encode(place, batch)[0] for place, batch in encoder.batches(chunk))


def _counted(session: Session, reader: Reader, encoding: Encoding) -> tuple[Dataset, Sums]:
    dataset = _dataset(session, reader, encoding)
    sums = run(_reduce(Request([_count], "count")), dataset)
    if not any(key[0] == "used" for key in sums if isinstance(key, tuple)):
        raise no_rows(encoding.spec, list(missing_counts(sums)))
    require_levels(encoding, sums)
    return dataset, sums


def _count(block: Block, sums: Sums) -> None:
    sums.add(("used", block.identity[0]), len(block))


@dataclass(frozen=True)
class _TriangleSums:
    scaling: ColumnScaling

    def __call__(self, block: Block, sums: Sums) -> None:
        add_triangle(ParameterLayout(Gaussian(), self.scaling), block, np.ones(len(block)), sums, "sketch")


def _rows(encoder: Encoder, scaling: ColumnScaling, skipped: int, chunk: Chunk) -> Array:
    parts = [scaling.design(block).expanded()[skipped:].T for block in _blocks(encoder, chunk)]
    return np.concatenate([np.empty((0, scaling.width - skipped)), *parts])


def _responses(encoder: Encoder, chunk: Chunk) -> Array:
    return np.concatenate([np.empty(0), *(block.y for block in _blocks(encoder, chunk))])


def _scores(encoder: Encoder, scaling: ColumnScaling, projection: Array, chunk: Chunk) -> Array:
    parts = [np.empty(0)]
    for place, batch in encoder.batches(chunk):
        block, kept = encoder.encode(place, batch)
        parts.append(np.full(len(kept), np.nan))
        parts[-1][kept] = scores_of(scaling.design(block), projection)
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
