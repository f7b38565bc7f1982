"""The options `bounds` and `monotone`, as users give them and as inequalities on the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from talglm.errors import SpecError, check_choice
from talglm.families.base import Family
from talglm.formula.coding.monotone import check_can_be_monotone, rises
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.spec import Spec
from talglm.optimize.linalg.inequalities import Inequalities
from talglm.optimize.objective import named_terms
from talglm.optimize.objective.blocks import Bounds
from talglm.optimize.objective.coordinates import Coordinates

_SIGNS = {"increasing": 1.0, "decreasing": -1.0}
_INFEASIBLE = 2  # the status of SciPy's linprog


@dataclass(frozen=True)
class Constraints:
    """What a user asks of the coefficients. It is false if that is nothing."""

    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # infinite where there is none
    monotone: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, bounds: Any, monotone: Any) -> "Constraints":
        """Check the two options as the user gave them."""
        pairs = named_terms.by_name("bounds", bounds, "{'x': (0, None)}")
        directions = named_terms.by_name("monotone", monotone, "{'C(band)': 'increasing'}")
        for key, direction in directions.items():
            check_choice(f"direction for {key}:", direction, _SIGNS)
        return cls({key: _limits(key, pair) for key, pair in pairs.items()}, directions)

    def __bool__(self) -> bool:
        return bool(self.monotone) or bool(np.isfinite(list(self.bounds.values())).any())

    def __str__(self) -> str:  # for the summary; checkpoints compare it
        parts = []
        for key, (lower, upper) in sorted(self.bounds.items()):
            if np.isfinite(lower):
                parts.append(f"{key} >= {lower:.15g}")
            if np.isfinite(upper):
                parts.append(f"{key} <= {upper:.15g}")
        return ", ".join([*parts, *(f"{key} {way}" for key, way in sorted(self.monotone.items()))])

    def check_against(self, spec: Spec, family: Family) -> None:
        """Raise a SpecError for whatever the formula alone shows to be unknown or contradictory."""
        owners = named_terms.check_keys("bounds", self.bounds, spec, family)
        is_whole = {key: named_terms.term_named(key, spec) is not None for key in self.bounds}
        for first, second in combinations(self.bounds, 2):
            overlap = owners[first] == owners[second] and (is_whole[first] or is_whole[second])
            lowers, uppers = zip(self.bounds[first], self.bounds[second], strict=True)
            if overlap and max(lowers) > min(uppers):
                raise SpecError(f"The bounds on {first} and on {second} contradict each other.")
        for term, direction in self.directions(spec).items():
            for key, (lower, upper) in self.bounds.items():
                is_against = upper < 0 if direction == "increasing" else lower > 0
                if is_against and owners[key] == term and _has_only_rises(term, spec):
                    raise SpecError(f"{term_name(term)} cannot be {direction} within the bounds on {key}.")

    def directions(self, spec: Spec) -> dict[Term, str]:
        """Return the direction of each monotone term."""
        directions: dict[Term, str] = {}
        for key, direction in self.monotone.items():
            term = named_terms.term_named(key, spec)
            if term is None:
                raise named_terms.unknown_term("monotone", key, spec)
            check_can_be_monotone(term, spec.formula)
            if directions.setdefault(term, direction) != direction:
                raise SpecError(f"monotone makes {term_name(term)} both increasing and decreasing.")
        return directions

    def on_coefficients(self, coordinates: Coordinates) -> Inequalities:
        """Return the constraints as inequalities on the coefficients, in the user's units."""
        identity = sparse.eye_array(coordinates.layout.n_fixed, format="csr")
        lower, upper = np.full((2, identity.shape[0]), [[-np.inf], [np.inf]])
        for key, (least, greatest) in self.bounds.items():
            places = named_terms.parameters_named("bounds", key, coordinates)
            lower[places] = np.maximum(lower[places], least)
            upper[places] = np.minimum(upper[places], greatest)
        parts = [
            Inequalities(identity, lower)[np.isfinite(lower)],
            Inequalities(-identity, -upper)[np.isfinite(upper)],
        ]
        for term, direction in self.directions(coordinates.encoding.spec).items():
            of_term = sparse.csr_array(_SIGNS[direction] * rises(coordinates.encoding, term))
            for places in named_terms.parameters_of(term, coordinates):
                rows = (of_term @ identity[places]).sorted_indices()
                parts.append(Inequalities(rows, np.zeros(rows.shape[0]))[np.diff(rows.indptr) > 0])
        inequalities = Inequalities.joined(parts)
        if (lower > upper).any() or (self.bounds and self.monotone and _is_contradictory(inequalities)):
            raise SpecError(f"No coefficients meet all of these constraints: {self}.")
        return inequalities

    def block(self, coordinates: Coordinates) -> Bounds | None:
        """Return the constraints in the solver's coordinates, or None if they rule nothing out."""
        if not (self.bounds or self.monotone):
            return None
        given = self.on_coefficients(coordinates)
        if not len(given.limits):
            return None
        rows = (given.rows @ coordinates.to_user).sorted_indices()
        # A coefficient's unit may be so tiny that its square underflows. Powers of two lose no digit.
        factors = np.exp2(-np.round(np.log2(abs(rows).max(axis=1).toarray().ravel())))
        scaled = Inequalities(rows.multiply(factors[:, None]).tocsr(), factors * given.limits)
        return Bounds(slice(coordinates.layout.n_fixed), scaled)


def _limits(key: str, pair: Any) -> tuple[float, float]:
    """Return the two limits that a user gave for a key, with an infinity for None."""
    values = list(pair) if isinstance(pair, tuple | list | np.ndarray) and np.iterable(pair) else []
    if len(values) != 2 or not all(value is None or _is_number(value) for value in values):
        raise SpecError(
            f"The bounds on {key} must be a pair (lower, upper) of numbers or None, such as (0, None), "
            f"not {pair!r}."
        )
    lower = -np.inf if values[0] is None else float(values[0])
    upper = np.inf if values[1] is None else float(values[1])
    if lower > upper or lower == np.inf or upper == -np.inf:
        raise SpecError(f"No number is within the bounds on {key}, from {lower:g} up to {upper:g}.")
    return lower, upper


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))


def _has_only_rises(term: Term, spec: Spec) -> bool:
    """Return whether each coefficient of a monotone term is sure to be a rise from the term's start."""
    (variable,) = term
    call = variable.expression.call
    if variable.is_basis:
        return bool(call and call.name == "bs" and not call.options["intercept"])
    starts_at_base = variable.base is None and not variable.references
    return () in spec.formula.terms and starts_at_base and variable.contrasts in ("treatment", "diff")


def _is_contradictory(inequalities: Inequalities) -> bool:
    """Return whether no point meets all the inequalities."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    nothing = np.zeros(inequalities.rows.shape[1])
    found = linprog(nothing, -inequalities.rows, -inequalities.limits, bounds=(None, None))
    return bool(found.status == _INFEASIBLE)
