"""The tables of log factors. Each is a *block* of the rating table's rows, of which a policy matches one.

A block has a cell for each combination of the cells of its axes, with the last varying fastest. It is made
relative to its base cell, and what that takes from it goes to a smaller block or to the base rate.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN
from talglm.model.rating.axes import Axis, BandAxis, Points
from talglm.model.rating.families import Family
from talglm.model.rating.parts import Line, LogFactors, Part
from talglm.model.rating.weights import CellWeights

_PROBES = 1000  # points along a curve, or over a surface, at which its bands are compared with it
_LEAST_PROBES = 3  # in a band: its ends and its middle


@dataclass
class Block:
    """The parts that have the same keys and lines, and their log factors in each cell."""

    parts: Sequence[Part]
    axes: Sequence[Axis]
    lines: Sequence[Line]
    rows: CellWeights | None
    guessed: frozenset[str]  # columns that are listed by the evidence of knots alone
    centres: dict[Line, float] = field(default_factory=dict)  # of the lines that are not measured from zero
    logs: LogFactors = field(init=False)

    def __post_init__(self) -> None:
        if math.prod(self.shape) > limits.GROUP_LEVELS:
            raise SpecError(
                f"The table of {self.name} would have {math.prod(self.shape):,} rows. Ask for fewer bands, "
                "or split the term."
            )
        self.logs = self._at([axis.values for axis in self.axes])

    @property
    def name(self) -> str:
        """The names of its parts."""
        return " + ".join(part.name for part in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells of each axis."""
        return tuple(map(len, self.axes))

    @cached_property
    def places(self) -> Array:
        """Each cell's place on each axis, as axes by cells."""
        return np.indices(self.shape).reshape(len(self.axes), math.prod(self.shape))

    def cells_at(self, places: Sequence[Array] | Array, count: int) -> Array:
        """Return the `count` cells that have these places on the axes."""
        return np.ravel_multi_index(tuple(places), self.shape) if self.axes else np.zeros(count, int)

    def _at(self, values: Sequence[pa.Array]) -> LogFactors:
        """Return the log factors if these values stand for the cells of each axis."""
        by_key = zip(self.axes, values, self.places, strict=True)
        points = Points({axis.key: of_axis.take(at) for axis, of_axis, at in by_key}, self.places.shape[1])
        return reduce(LogFactors.plus, (part.at(points, self.lines) for part in self.parts))

    @cached_property
    def base(self) -> Array:
        """The base cell's place on each axis: where the factors have their bases, and numbers are usual."""
        usual = np.array([axis.usual for axis in self.axes], int)
        distance = np.abs(self.places - usual[:, None]).sum(axis=0)
        best = np.lexsort((distance, -self.logs.n_at_base, np.isnan(self.logs.given)))[0]
        return np.asarray(self.places[:, best])

    def weights(self) -> Array:
        """Return the weight of the rows in each cell."""
        assert self.rows
        places = [self.rows.cells[axis.key] for axis in self.axes]
        cells = self.cells_at([np.maximum(at, 0) for at in places], len(self.rows.weights))
        # Under unseen="base", a level that has no cell or no factor was priced as the base.
        has_cells = np.all([at != UNSEEN for at in places], axis=0)
        is_unpriced = has_cells & np.isnan(self.logs.given[cells])
        by_axis = zip(places, self.base, strict=True)
        places = [np.where((at == UNSEEN) | is_unpriced, base, at) for at, base in by_axis]
        return np.bincount(self.cells_at(places, len(cells)), self.rows.weights, math.prod(self.shape))

    def largest_error(self, slopes: Array) -> float:
        """Return the largest relative error of a price, where bands stand for a curve; and otherwise zero.

        A line multiplies the error by the most that it is in the data. Without data, that is taken as 1.
        """
        curves = [axis for axis in self.axes if isinstance(axis, BandAxis) and axis.span]
        if not curves:
            return 0.0

        def logs_across(shares: Sequence[float]) -> Array:
            moved: dict[Axis, pa.Array] = {
                axis: axis.across(share) for axis, share in zip(curves, shares, strict=True)
            }
            logs = self._at([moved.get(axis, axis.values) for axis in self.axes])
            return np.asarray(logs.design @ slopes + logs.given)

        in_table = logs_across([0.5] * len(curves))
        per_band = (_PROBES / math.prod(map(len, curves))) ** (1 / len(curves))
        shares = np.linspace(0, 1, max(math.ceil(per_band), _LEAST_PROBES))
        reach = math.prod(self.rows.reach[line] for line in self.lines) if self.rows else 1.0
        largest = 0.0
        for combination in itertools.product(shares, repeat=len(curves)):
            with np.errstate(over="ignore"):
                errors = np.expm1(reach * np.abs(in_table - logs_across(combination)))
            largest = max(largest, np.nanmax(errors, initial=0.0))
        return largest


def blocks_of(family: Family, rows: CellWeights | None) -> Iterator[Block]:
    """Yield a block for each set of the family's parts that have the same keys and lines."""
    alike: dict[object, list[Part]] = {}
    for part in family.parts:
        lines = tuple(sorted(family.lines_of(part), key=str))
        alike.setdefault((frozenset(family.keys_of(part)), lines), []).append(part)
    for parts in alike.values():
        axes = [family.axes[key] for key in family.keys_of(parts[0])]
        yield Block(parts, axes, family.lines_of(parts[0]), rows, family.guessed)


def rebase(blocks: Sequence[Block], centres: Mapping[Expression, float]) -> None:
    """Make each block relative to its base, in place, without changing any price.

    An interaction gives its base row and column to the main effects, and they give their base cells to the
    first block, which is the base rate. Fixed relativities and random effects keep their own bases. A line
    is measured from its centre, if it has one in `centres`.
    """
    for block in sorted(blocks[1:], key=lambda block: -len(block.axes) - len(block.lines)):
        for number in range(len(block.axes)):
            others = [axis for axis in block.axes if axis is not block.axes[number]]
            margin = _block_with(blocks, others, block.lines)
            if margin:
                _move_base(block, margin)
        if not block.lines:
            _move_base(block, blocks[0])
        _centre_a_line(block, blocks, centres)


def _block_with(blocks: Sequence[Block], axes: Sequence[Axis], lines: Sequence[Line]) -> Block | None:
    """Return the block that has just these lines, and axes with just these cells, if there is one."""
    wanted = {axis.key: axis.values for axis in axes}
    for block in blocks:
        has_lines = sorted(block.lines, key=str) == sorted(lines, key=str)
        if has_lines and {axis.key: axis.values for axis in block.axes} == wanted:
            return block
    return None


def _cells_for(block: Block, other: Block, keys: Sequence[Expression]) -> Array:
    """Return, for each cell of `other`, the block's cell that shares these keys and is otherwise the base."""
    count = other.places.shape[1]
    shared = {axis.key: at for axis, at in zip(other.axes, other.places, strict=True) if axis.key in keys}
    by_axis = zip(block.axes, block.base, strict=True)
    return block.cells_at([shared.get(axis.key, np.full(count, base)) for axis, base in by_axis], count)


def _move_base(block: Block, margin: Block) -> None:
    """Move to the margin what the block has at the base of the axes that the margin lacks."""
    keys = [axis.key for axis in margin.axes]
    design = block.logs.design
    margin.logs = margin.logs._replace(design=margin.logs.design + design[_cells_for(block, margin, keys)])
    block.logs = block.logs._replace(design=design - design[_cells_for(block, block, keys)])


def _centre_a_line(block: Block, blocks: Sequence[Block], centres: Mapping[Expression, float]) -> None:
    """Measure a line from its centre c, as b x = b (x − c) + b c, if a block without it can take b c."""
    for line in block.lines:
        others = list(block.lines)
        others.remove(line)
        margin = _block_with(blocks, block.axes, others)
        if margin and line.amount in centres and not (line.is_offset or line in others):
            centre = block.centres[line] = centres[line.amount]
            cells = _cells_for(block, margin, [axis.key for axis in block.axes])
            margin.logs = margin.logs._replace(
                design=margin.logs.design + centre * block.logs.design[cells],
                given=margin.logs.given + centre * np.nan_to_num(block.logs.given[cells]),
            )
            return
