"""The pilot sample: seeded, spread over the data, and bounded in bytes. It affects speed, never answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from talglm._types import Array
from talglm.data.encoder import missing_counts
from talglm.data.survey import no_rows
from talglm.engine.dataset import Dataset, spread
from talglm.engine.graph import READ
from talglm.kernels.block import Block, repack
from talglm.kernels.design import Basis, gram_of
from talglm.kernels.leverage import UniformDraw
from talglm.kernels.sums import Sums

_SHARE = 1 / 8
_MOST_BYTES = 160 << 20
_ENOUGH_CHUNKS = 16  # that many, evenly spaced, represent even sorted data
_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class Sample:
    blocks: list[Block]
    share: float  # of the rows used, about
    basis: Basis

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.blocks))

    def column(self, name: str) -> Array:
        return np.concatenate([getattr(block, name) for block in self.blocks])

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The weighted means of x and of x x'."""

        def add(block: Block, sums: Sums) -> None:
            x, side = self.basis.design(block), self.basis.width + 1
            x.add_gram(block.weights, sums.zeros("half", side, side), rough=self.share < 1)
            sums.add("first", x.transposed_times(block.weights))

        sums, weight = Dataset.of_blocks(self.blocks).reduce([add], "moments"), self.column("weights").sum()
        return sums["first"] / weight, gram_of(sums["half"]) / weight


def _basis(dataset: Dataset, blocks: list[Block]) -> Basis:
    """Centres and scales that keep sums accurate whatever the columns' units and origins."""
    encoder = dataset.encoder
    assert encoder
    dense = np.hstack(
        [blocks[n].dense.take(np.array(spread(256, len(blocks[n])))).matrix() for n in spread(4, len(blocks))]
    )
    centre = np.zeros(len(dense))
    if encoder.encoding.spec.formula.terms[:1] == ((),):
        origin = dense[:, :1]  # taken out first, so that a constant column centres to exactly zero
        centre = origin[:, 0] + (dense - origin).mean(axis=1)
        centre[: int(encoder.encoding.has_intercept_column)] = 0.0
    size = np.abs(dense - centre[:, None]).mean(axis=1)
    size = np.where(size > 0, size, np.where(centre != 0, np.abs(centre), 1.0))
    scale = np.exp2(-np.round(np.log2(np.clip(size, 1e-300, 1e300))))  # powers of two lose no digit
    return Basis(encoder.width, encoder.dense_at, centre, scale, compiled=not dataset.is_small)


def draw_sample(dataset: Dataset, seed: int, wanted: int | None = None) -> Sample:
    assert dataset.encoder
    width, total, n_chunks = dataset.encoder.width, dataset.n_rows, len(dataset.chunks)
    if wanted is None:
        useful = min(total * _SHARE, max(250_000, 1000 * width), _MOST_BYTES / dataset.encoder.row_bytes)
        wanted = int(max(useful, 2000, min(20 * width, 2 * _MOST_BYTES / dataset.encoder.row_bytes)))
    # Reading part of a row group costs nearly as much as all of it, so read few chunks, and whole.
    count = max(int(np.ceil(n_chunks * wanted / max(total, 1))), min(n_chunks // 8, 64), 2)
    chosen = dataset.cached if len(dataset.cached) >= count else spread(count, n_chunks)
    sizes = dataset.chunks.sizes
    available = sum(sizes[n] for n in chosen) if sizes else total * len(chosen) / max(n_chunks, 1)
    chance = wanted / max(available, 1)
    sums = dataset.reduce([UniformDraw(chance, seed)], "sample", only=chosen)

    used_share = sums.get("rows", 0) / max(sums[READ], 1)
    is_thin = sum(map(len, sums.get("sample", ()))) < min(wanted, total * used_share) / 4 or not used_share
    if is_thin or (len(chosen) < n_chunks and _is_lopsided(sums, len(chosen))):
        wanted = (
            min(wanted, max(int(total * used_share * _SHARE), 2000, 20 * width)) if used_share else wanted
        )
        chance = wanted / max(total * (used_share if len(chosen) == n_chunks else max(used_share, 0.25)), 1)
        sums = dataset.reduce([UniformDraw(chance, seed)], "sample", only=range(n_chunks))
        if sums.get("rows") and not any(map(len, sums["sample"])):
            chance = wanted / sums["rows"]
            sums = dataset.reduce([UniformDraw(chance, seed)], "sample", only=range(n_chunks))
        used_share = sums.get("rows", 0) / max(sums[READ], 1)
    if not used_share:
        raise no_rows(dataset.encoder.encoding.spec, list(missing_counts(sums)))
    blocks = repack([block for block in sums["sample"] if len(block)], _BLOCK_ROWS)
    is_all = chance >= 1 and sums[READ] >= total
    share = 1.0 if is_all else min(sum(map(len, blocks)) / (total * used_share), 1.0)
    return Sample(blocks, share, _basis(dataset, blocks))


def _is_lopsided(sums: Sums, n_chosen: int) -> bool:
    """Whether the chunks seem sorted, so that a read of them all costs less than a poor start would."""
    blocks = [block for block in sums["sample"] if len(block)]
    y = np.concatenate([block.y for block in blocks])
    if y.min() == y.max():
        return True
    if n_chosen >= _ENOUGH_CHUNKS:
        return False
    chunk = np.concatenate([np.full(len(block), block.identity[0]) for block in blocks])
    means = np.bincount(chunk, y) / np.maximum(np.bincount(chunk), 1)
    return bool(means[chunk].std() > 0.5 * y.std())
