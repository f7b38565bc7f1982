"""The function that is minimised: a loss that is summed over rows, plus a penalty."""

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
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.penalties import ElasticNet, Penalty, Quadratic


@dataclass(frozen=True)
class Objective:
    coordinates: Coordinates
    penalty: Callable[[DataSummary], Penalty]
    seed: int = 0
    history: list[Read] = field(default_factory=list)  # what has been read for it
    sample: Sequence[Block] | None = None  # only a means to an end: it gets no checks and no null model
    frozen: Array | bool = False  # the fixed parameters that are given, and not to be fitted
    needs_spreads: bool = False  # for its penalty

    @classmethod
    def of(cls, coordinates: Coordinates, penalty: ElasticNet | Quadratic | None = None) -> "Objective":
        if isinstance(penalty, ElasticNet):
            return cls(
                coordinates, partial(Penalty.of, penalty, coordinates), needs_spreads=penalty.standardize
            )
        fixed = cache(partial(Penalty.of, penalty, coordinates, None))
        return cls(coordinates, lambda rows: fixed())

    @property
    def summarising(self) -> list[DesignReducer]:
        """What a pass sums for a `DataSummary`."""
        return [SummarySums(self.layout), *[SpreadSums()] * self.needs_spreads]

    @property
    def layout(self) -> ParameterLayout:
        return self.coordinates.layout

    @property
    def family(self) -> Family:
        return self.layout.family

    @property
    def n_passes(self) -> int:
        return sum(read.is_pass for read in self.history)

    def reduce(
        self, reducers: Sequence[DesignReducer], purpose: str, stages: Stages = (), n_matrices: int = 1
    ) -> Requests[Sums]:
        """Ask for one pass, or for its next stage."""
        cells = self.layout.n_fixed**2 + self.layout.sums_cells
        sums, read = yield Request(
            [OnDesign(self.layout.scaling, reducers)], purpose, 8 * cells * n_matrices, self.sample, stages
        )
        self.history.extend([read] if read else [])
        return sums

    def note(self, **facts: float) -> None:
        """Add to the record of the last read."""
        self.history[-1] = replace(self.history[-1], **facts)  # type: ignore[arg-type]

    def for_share(self, share: float) -> "Objective":
        """With as much of the penalty as belongs to that share of the rows."""
        return replace(
            self, penalty=lambda rows: self.penalty(replace(rows, weight=rows.weight / share)).scaled(share)
        )

    def on(self, sample: Sequence[Block], share: float = 1.0) -> "Objective":
        """The fixed part of the model on some rows: a `share` of all, or weighted to stand for all."""
        coordinates = replace(self.coordinates, layout=replace(self.layout, groups=(), is_absorbed=False))
        return replace(self.for_share(share), coordinates=coordinates, history=[], sample=sample)
