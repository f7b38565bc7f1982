"""What one turn of the loop is made of: a pass, and then actions that hand an iterate on to one another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from talglm._types import Array
from talglm.kernels.request import Requests
from talglm.optimize.convergence import Status, Verdict
from talglm.optimize.objective.quadratic import QuadraticModel, Step
from talglm.optimize.solver import Proposal, result_of
from talglm.optimize.state import Problem, State


@dataclass(frozen=True)
class Iterate:
    """The state, the quadratic model from the last pass, and what this turn's actions have decided so far."""

    state: State
    model: QuadraticModel
    verdict: Verdict | None = None  # on Newton's step, if the pass summed the exact information
    proposal: Proposal | None = None  # from the solver
    step: Step | None = None  # that is to be taken
    is_stale: bool = False  # the state has moved on from that pass, and needs another
    status: Status | None = None  # if the fit ends here
    meat: Array | None = None  # Σ s s' over the rows' scores where it ends, if that is known without a pass

    @property
    def is_open(self) -> bool:
        """Whether the turn goes on: no action has yet asked for another pass, or ended the fit."""
        return not (self.is_stale or self.status)

    @property
    def has_information(self) -> bool:
        """Whether the pass summed the expected information in full precision, as the checks need it."""
        evaluation = self.model.evaluation
        return evaluation.has("expected") and not evaluation.asked.request.in_float32

    def noting(self, **parts: Any) -> "Iterate":
        """Replace parts of the state that the quadratic model does not depend on. The turn goes on."""
        return replace(self, state=replace(self.state, **parts))

    def remodelled(self, **parts: Any) -> "Iterate":
        """Replace parts of the state, and build the model again from the same pass. The turn goes on."""
        state = replace(self.state, **parts)
        return Iterate(state, state.model(self.model.evaluation))

    def moved(self, **parts: Any) -> "Iterate":
        """Replace parts of the state, and end the turn, so that the next thing is a pass."""
        return Iterate(replace(self.state, **parts), self.model, is_stale=True)

    def stopped(self, status: Status) -> "Iterate":
        """End the fit for this reason."""
        return replace(self, status=status)

    def stopped_short(self, status: Status) -> "Iterate":
        """End the fit before the optimum is reached. If a recent step left the domain, that is the reason."""
        return self.stopped(Status.ON_BOUNDARY if self.state.search.is_near_boundary else status)


Action = Callable[[Problem, Iterate], Iterate | Requests[Iterate]]
"""One thing that a turn does. If it is not due, it returns its iterate as it is. If it needs sums over rows,
it is a generator."""


@dataclass(frozen=True)
class Procedure:
    """A kind of fit: how a turn makes its pass, and what it does afterwards, in order."""

    look: Callable[[Problem, State], Requests[Iterate]]
    actions: tuple[Action, ...]

    def replacing(self, changes: Mapping[Action, Sequence[Action]]) -> "Procedure":
        """Return the procedure in which each key of `changes` gives way to the actions listed for it."""
        assert changes.keys() <= set(self.actions)
        actions: list[Action] = []
        for action in self.actions:
            actions.extend(changes.get(action, [action]))
        return replace(self, actions=tuple(actions))

    def actions_from(self, first: Action) -> tuple[Action, ...]:
        """Return the rest of a turn, from this action on."""
        return self.actions[self.actions.index(first) :]


def run_actions(actions: Sequence[Action], fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Run part of a turn outside the loop, as far as the first action that ends it."""
    for action in actions:
        here = yield from result_of(action(fit, here))
        if not here.is_open:
            break
    return here
