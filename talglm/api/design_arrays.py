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

_SCALING_ROWS = 2000  # enough for centres and scales
_COLLINEAR = 1e-12  # a singular value, over the largest. A column as dependent as that adds no leverage


def design_arrays(formula: str, data: Any) -> tuple[Any, Any, list[str]]:
    """Return X without its intercept column and y, as lazy Dask arrays, and the names of X's columns.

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
        dataset, sums = with_levels_used(partial(_count_rows, session, reader), _encoding(reader))
        if sums.get(("dropped", "")):
            session.warn(dropped_rows(sums["dropped", ""], missing_counts(sums)), DataWarning)
        session.hand_over()
    encoder = dataset.encoder
    sizes = tuple(sums.get(("used", number), 0) for number in range(len(dataset.chunks)))
    n_skipped = int(() in encoder.encoding.spec.formula.terms)  # the intercept's column, which comes first
    scaling = ColumnScaling.raw(encoder.width, encoder.dense_at, compiled=False)
    x = _lazy(
        dataset, partial(_design_rows, encoder, scaling, n_skipped), sizes, (encoder.width - n_skipped,)
    )
    y = _lazy(dataset, partial(_responses, encoder), sizes)
    return x, y, encoder.encoding.names[n_skipped:]


def leverage_scores(formula: str, data: Any, exact: bool = False, *, seed: int = 0) -> Any:
    """Return a lazy Dask array with each row's leverage in the design, or NaN where a predictor is missing.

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
    """Return the lazy scores ‖x R⁻¹‖², after one pass that finds an R with R'R = X'X, or nearly so."""
    scaling = run(draw_sample(dataset, seed, _SCALING_ROWS), dataset).scaling
    sketch_rows = _sketch_rows(scaling.width)
    is_exact = exact or dataset.n_rows <= sketch_rows
    reducer = _TriangleSums(scaling) if is_exact else SignSketch(scaling, sketch_rows, seed)
    sums = run(_one_pass(Request([reducer], "sketch", 8 * scaling.width * sketch_rows)), dataset)
    projection = _inverse_root(sums["sketch"].r if is_exact else sums["sketch"])
    if not is_exact:
        rank = len(projection)
        unbiased = projection * np.sqrt(1 - rank / sketch_rows)  # a sketch inflates the inverse by this much
        projection = shrink(unbiased, dataset.n_rows, seed)
    sizes = dataset.chunks.sizes or (np.nan,) * len(dataset.chunks)
    return _lazy(dataset, partial(_scores, dataset.encoder, scaling, projection), tuple(sizes))


def _sketch_rows(width: int) -> int:
    """Return the rows of a sketch: at least 2,000, and 20 for each column, or fewer for very many columns."""
    return 4 * max(500, min(5 * width, width + 2000))


def _inverse_root(rows: Array) -> Array:
    """Return the P, of shape (rank, columns), for which P'P is a generalised inverse of rows' rows."""
    lengths = np.linalg.norm(rows, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    _, values, vectors = np.linalg.svd(rows / lengths, full_matrices=False)
    kept = values > _COLLINEAR * values[0]
    return np.asarray(vectors[kept] / values[kept, None] / lengths)


def _spec(session: Session, formula: str, task: Feature) -> Spec:
    """Read the formula, and refuse one that the task cannot honour."""
    spec = session.spec(formula, {})
    require_supported({task, *features_of(spec, Gaussian())})
    if not spec.formula.terms:
        raise SpecError(f"The formula {formula!r} has no terms.")
    return spec


def _encoding(reader: Reader) -> Encoding:
    """Survey the levels as for the binomial family, which lets the response be a factor."""
    return reader.scan_levels(Binomial())


def _dataset(session: Session, reader: Reader, encoding: Encoding) -> Dataset:
    """Encode the rows as for the Gaussian family, which lets the response be any number."""
    encoder = reader.encoder(encoding, Gaussian())
    with session.dataset(reader, encoder, cache=False) as dataset:
        return dataset  # without a cache, it outlasts the block


def _one_pass(request: Request) -> Requests[Sums]:
    """Make one request, and return its sums."""
    reply = yield request
    return reply.sums


def _count_rows(session: Session, reader: Reader, encoding: Encoding) -> tuple[Dataset, Sums]:
    """Return the encoded rows, and sums that count the usable rows of each chunk."""
    dataset = _dataset(session, reader, encoding)
    sums = run(_one_pass(Request([_add_count], "count")), dataset)
    if not any(key[0] == "used" for key in sums if isinstance(key, tuple)):
        raise no_rows(encoding.spec, list(missing_counts(sums)))
    require_levels(encoding, sums)
    return dataset, sums


def _add_count(block: Block, sums: Sums) -> None:
    """Count the block's rows under the number of its chunk."""
    sums.add(("used", block.identity[0]), len(block))


@dataclass(frozen=True)
class _TriangleSums:
    """A reducer that finds the R of the design's QR factorisation."""

    scaling: ColumnScaling

    def __call__(self, block: Block, sums: Sums) -> None:
        add_triangle(ParameterLayout(Gaussian(), self.scaling), block, np.ones(len(block)), sums, "sketch")


def _blocks(encoder: Encoder, chunk: Chunk) -> Iterator[Block]:
    """Yield the chunk's usable rows, encoded."""
    for place, batch in encoder.batches(chunk):
        block, _ = encoder.encode(place, batch)
        yield block


def _design_rows(encoder: Encoder, scaling: ColumnScaling, n_skipped: int, chunk: Chunk) -> Array:
    """Return the chunk's part of X, of shape (rows, columns), without its first `n_skipped` columns."""
    parts = [scaling.design(block).expanded()[n_skipped:].T for block in _blocks(encoder, chunk)]
    return np.concatenate([np.empty((0, scaling.width - n_skipped)), *parts])


def _responses(encoder: Encoder, chunk: Chunk) -> Array:
    """Return the chunk's part of y."""
    return np.concatenate([np.empty(0), *(block.y for block in _blocks(encoder, chunk))])


def _scores(encoder: Encoder, scaling: ColumnScaling, projection: Array, chunk: Chunk) -> Array:
    """Return ‖projection x‖² for each row x of the chunk, or NaN for one that lacks a value."""
    parts = [np.empty(0)]
    for place, batch in encoder.batches(chunk):
        block, kept = encoder.encode(place, batch)
        scores = np.full(len(kept), np.nan)
        scores[kept] = scores_of(scaling.design(block), projection)
        parts.append(scores)
    return np.concatenate(parts)


def _call(function: Callable[[Chunk], Array], chunk: Chunk) -> Array:
    """Call a function that a task is given as data, so that the graph holds only one copy of it."""
    return function(chunk)


def _lazy(
    dataset: Dataset,
    function: Callable[[Chunk], Array],
    sizes: tuple[float, ...],
    width: tuple[int, ...] = (),
) -> Any:
    """Return a Dask array whose blocks are the function's values for the chunks.

    `sizes` are the rows of each block, or NaN if they are unknown. `width` is empty for a vector.
    """
    import dask.array as da

    name = f"talglm-design-{uuid.uuid4().hex}"
    graph = {**dataset.chunks.graph, name: DataNode(name, function)}
    for number, chunk in enumerate(dataset.chunks.items):
        key = (name, number, 0) if width else (name, number)
        graph[key] = Task(key, _call, TaskRef(name), chunk)
    block_shapes = (sizes, width) if width else (sizes,)
    return da.Array(graph, name, block_shapes, dtype=float)
