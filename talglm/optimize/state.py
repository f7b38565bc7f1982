"""What a fit is given, and all that it has learnt between two passes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import Separation
from talglm.optimize.convergence import Convergence, StoppingRule
from talglm.optimize.hyperparameters.smoothing import penalised, smoothness
from talglm.optimize.hyperparameters.theta import with_theta_bounded
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Solver


@dataclass(frozen=True)
class Problem:
    """What never changes during a fit: what is minimised, by which method, and how closely."""

    objective: Objective
    solver: Solver
    rule: StoppingRule

    @property
    def passes_left(self) -> int:
        """How many more passes the stopping rule allows."""
        return self.rule.max_passes - self.objective.n_passes

    def acting_solver(self, state: "State") -> Solver:
        """Return the solver whose turn it is: the fit's own, until Newton's method takes over to close."""
        return self.solver.closing_solver if state.convergence.is_closing else self.solver


@dataclass(frozen=True)
class State:
    """All that a fit needs in order to go on. Each part is frozen, and only its own module changes it."""

    search: LineSearch
    rank: Rank
    separation: Separation
    null: NullModel
    convergence: Convergence = field(default_factory=Convergence)
    memory: Any = None  # the solver's, of a type that only the solver knows
    variances: Variances | None = None  # of the random effects
    summary: DataSummary | None = None  # known after the first pass
    smoothing: Array | None = None  # log λ of each smooth's margins, if it is chosen

    @classmethod
    def at(cls, objective: Objective, parameters: Array, null_channels: Array | None = None) -> "State":
        """Return the state of a fit that starts at these parameters, and has found nothing yet.

        `null_channels` is where the model without predictors starts, if the fit is to have one.
        """
        nothing = np.zeros(objective.layout.n_fixed, bool)
        null = NullModel(parameters[:0] if null_channels is None else null_channels)
        return cls(LineSearch(parameters), Rank(nothing), Separation(nothing, nothing), null)

    def model(self, evaluation: Evaluation) -> QuadraticModel:
        """Return a pass's quadratic model, with every penalty and without the parameters set aside."""
        model = QuadraticModel.of(evaluation)
        penalty = model.penalty
        if self.variances:
            penalty = self.variances.added_to(penalty)
        if self.smoothing is not None:
            coordinates = model.objective.coordinates
            penalty = penalised(penalty, coordinates, smoothness(coordinates, self.smoothing))
        frozen = model.frozen | self.rank.aliased | self.separation.frozen
        return with_theta_bounded(replace(model, penalty=penalty, frozen=frozen))
