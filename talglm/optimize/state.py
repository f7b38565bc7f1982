"""All that a fit has learnt between two passes, which is what a checkpoint stores.

Each part is a frozen value, and only its own module makes a new one.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.request import Requests
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import Separation
from talglm.optimize.convergence import Convergence, StoppingRule
from talglm.optimize.hyperparameters.smoothing import penalised
from talglm.optimize.hyperparameters.theta import with_theta_bounded
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory, Solver


class LossEstimate(Protocol):
    """Stands in for the data, from some rows that are held and what is known of the others."""

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]: ...

    def unseen_information(self, objective: Objective) -> Requests[Array]:
        """That of the rows that are not held."""


@dataclass(frozen=True)
class Problem:
    """What never changes."""

    objective: Objective
    solver: Solver
    rule: StoppingRule
    estimate: LossEstimate | None = None
    is_pilot: bool = (
        False  # it is wanted only for its coefficients, and gets no checks and no standard errors
    )

    @property
    def passes_left(self) -> int:
        return self.rule.max_passes - self.objective.n_passes


@dataclass(frozen=True)
class State:
    search: LineSearch
    rank: Rank
    separation: Separation
    null: NullModel
    convergence: Convergence = field(default_factory=Convergence)
    memory: Memory = field(default_factory=dict)
    variances: Variances | None = None
    summary: DataSummary | None = None
    smoothing: Array | None = None  # log λ of each smooth

    @classmethod
    def at(cls, objective: Objective, parameters: Array, null_channels: Array | None = None) -> "State":
        nothing = np.zeros(objective.layout.n_fixed, bool)
        null = NullModel(parameters[:0] if null_channels is None else null_channels)
        return cls(LineSearch(parameters), Rank(nothing), Separation(nothing, nothing), null)

    def model(self, evaluation: Evaluation) -> QuadraticModel:
        """With all the penalties, and without the parameters that the checks have set aside."""
        model = QuadraticModel.of(evaluation)
        penalty = self.variances.added_to(model.penalty) if self.variances else model.penalty
        if self.smoothing is not None:
            penalty = penalised(penalty, model.objective.coordinates, self.smoothing)
        frozen = model.frozen | self.rank.aliased | self.separation.frozen
        return with_theta_bounded(replace(model, penalty=penalty, frozen=frozen))
