"""The function that is minimised: a loss that is summed over rows, plus a penalty."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

from talglm._types import Array
from talglm.families.base import Family
from talglm.kernels.block import Block
from talglm.kernels.design import DesignReducer, OnDesign
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.row_summary import SpreadSums, SummarySums
from talglm.kernels.request import Read, Request, Requests, Stages
from talglm.kernels.sums import Sums
from talglm.optimize.objective.blocks import Bounds, Penalty
from talglm.optimize.objective.constraints import Constraints
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.penalties import ElasticNet, Quadratic, penalty_of

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Objective:
    """A model's loss and penalty. It reads nothing itself: `reduce` asks for the sums over rows."""

    coordinates: Coordinates
    penalty: Callable[[DataSummary], Penalty]  # a function, since its strength may depend on the rows
    seed: int = 0
    history: list[Read] = field(default_factory=list)  # what has been read for it
    # Rows in memory that stand in for the data. They are a means to an end, with no checks and no null model.
    sample: Sequence[Block] | None = None
    frozen: Array | bool = False  # the fixed parameters that are given, and not to be fitted
    needs_spreads: bool = False  # its penalty needs the columns' standard deviations
    constraints: Constraints = field(default_factory=Constraints)  # as the user gave them
    bounds: Bounds | None = None  # their block. A start must meet it before any pass gives the penalty

    @classmethod
    def of(cls, coordinates: Coordinates, penalty: ElasticNet | Quadratic | None = None) -> "Objective":
        """Return the objective of a model with the penalty that its user gave."""
        if isinstance(penalty, ElasticNet):
            for_rows = partial(penalty_of, penalty, coordinates)
            return cls(coordinates, for_rows, needs_spreads=penalty.standardize)
        for_any_rows = cache(partial(penalty_of, penalty, coordinates, None))
        return cls(coordinates, lambda rows: for_any_rows())

    def within(self, constraints: Constraints) -> "Objective":
        """Return the objective with the constraints that its user gave."""
        return replace(self, constraints=constraints, bounds=constraints.block(self.coordinates))

    def allowed(self, parameters: Array) -> Array:
        """Return the nearest parameters that are within the bounds."""
        return self.bounds.inequalities.nearest(parameters) if self.bounds else parameters

    @property
    def summarising(self) -> list[DesignReducer]:
        """Return the reducers whose sums make a `DataSummary`."""
        reducers: list[DesignReducer] = [SummarySums(self.layout)]
        if self.needs_spreads:
            reducers.append(SpreadSums())
        return reducers

    @property
    def layout(self) -> ParameterLayout:
        """Return the order and the shapes of the parameters."""
        return self.coordinates.layout

    @property
    def family(self) -> Family:
        """Return the family, which gives each row's loss."""
        return self.layout.family

    @property
    def n_passes(self) -> int:
        """Return how many of the reads so far count as passes."""
        return sum(read.is_pass for read in self.history)

    def reduce(
        self, reducers: Sequence[DesignReducer], purpose: str, stages: Stages = (), n_matrices: int = 1
    ) -> Requests[Sums]:
        """Ask for one pass, or for its next stage, and return the reducers' sums over the rows.

        `purpose` labels the read in the history. `n_matrices` is how many curvatures the sums will hold.
        """
        cells = self.layout.n_fixed**2 + self.layout.sums_cells
        sums, read = yield Request(
            [OnDesign(self.layout.scaling, reducers)], purpose, 8 * cells * n_matrices, self.sample, stages
        )
        if read:
            self.history.append(read)
        return sums

    def note(self, **facts: float) -> None:
        """Set these fields in the history's record of the last read, and log them."""
        self.history[-1] = replace(self.history[-1], **facts)  # type: ignore[arg-type]
        rows = "the data" if self.sample is None else "the sample"
        for name, value in facts.items():
            _LOG.debug("pass %d over %s: %s %.10g", self.n_passes, rows, name, value)

    def for_share(self, share: float) -> "Objective":
        """Return the objective with as much of the penalty as belongs to that share of the rows."""

        def penalty(rows: DataSummary) -> Penalty:
            all_rows = replace(rows, weight=rows.weight / share)
            return self.penalty(all_rows).scaled(share)

        return replace(self, penalty=penalty)

    def on(self, sample: Sequence[Block], share: float = 1.0) -> "Objective":
        """Return the objective of the model without its groupings, on some rows in memory.

        The rows are a `share` of all, or else are weighted to stand for all.
        """
        coordinates = replace(self.coordinates, layout=replace(self.layout, groups=(), absorbed=()))
        return replace(self.for_share(share), coordinates=coordinates, history=[], sample=sample)
