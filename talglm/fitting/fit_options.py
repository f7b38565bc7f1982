"""The options of a fit, checked before any data is read."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from talglm.errors import SpecError, check_choice, check_number
from talglm.families.base import Family
from talglm.families.catalogue import family_of
from talglm.formats.summaries import SummaryFolder
from talglm.formats.varcorr import table_of, variances_for
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import check_response
from talglm.formula.spec import ROLES, Spec, check_clusterings
from talglm.inference.covariance import KINDS
from talglm.model.model import Model
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.objective.constraints import Constraints
from talglm.optimize.objective.penalties import ElasticNet, Firth, UsersPenalty, check_factors, has_lasso
from talglm.optimize.solver import Solver
from talglm.solvers.auto import solver_of
from talglm.storage import PathLike
from talglm.supported import COVARIANCES, Feature, features_of, require_supported

# What to write in place of the options of R, statsmodels, scikit-learn and Spark.
_FOREIGN_OPTIONS = {
    **dict.fromkeys(("subset", "where", "query"), "Choose rows with filter=, as in filter='x > 0'."),
    **dict.fromkeys(("var_weights", "sample_weight", "weightCol"), "Write weights=."),
    **dict.fromkeys(("cluster", "clusters"), "For clustered standard errors, write cluster_by=."),
    **dict.fromkeys(("cov_type", "vcov"), "Write cov=, or cluster_by= for clustered standard errors."),
    **dict.fromkeys(("alpha", "l1_ratio"), "For a penalty, write penalty=talglm.ElasticNet(...)."),
    **dict.fromkeys(("maxit", "max_iter"), "Write max_passes=."),
    "random": "Write random effects in the formula, as + (1 | g).",
    **dict.fromkeys(("absorb", "fixef"), "Write absorbed effects in the formula, as y ~ x | firm + year."),
    "nAGQ": "Write nagq=.",
    "REML": "Write reml=.",
    **dict.fromkeys(("lower_bounds", "upper_bounds", "lower.limits", "upper.limits"), "Write bounds=."),
    "monotone_constraints": "Write monotone=.",
    **dict.fromkeys(("factors", "penalty.factor"), "Write penalty=talglm.ElasticNet(..., factors=...)."),
    "na.action": "Write missing=.",
    "theta": "Write family=talglm.families.NegativeBinomial(theta).",
    "power": "Write family=talglm.families.Tweedie(power).",
}


@dataclass(frozen=True)
class Options:
    """The options of one fit, which `talglm.fit` describes. Those that name columns are its `roles`."""

    family: Family
    solver: Solver | None  # None is "auto"
    roles: Mapping[str, Any]
    missing: str = "drop"
    cov: str = "classical"
    penalty: UsersPenalty = None
    bounds: Any = None
    monotone: Any = None
    random_cov: pd.DataFrame | None = None
    nagq: int = 0
    reml: bool | None = None  # None is REML for a linear mixed model
    tol: float = 1e-3
    max_passes: int = 100
    start: Any = None
    seed: int = 0
    checkpoint: PathLike | None = None
    summaries: PathLike | None = None
    progress: bool | None = None
    idle_net: ElasticNet | None = None  # a penalty of strength 0, whose factors must still name terms

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the options, as users write them."""
        stored = [field.name for field in fields(cls) if field.name not in ("roles", "idle_net")]
        return [*stored, "link", *ROLES]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Check the options as the user gave them, and make objects of the family's and solver's names."""
        for name in given:
            check_choice("option", name, cls.names(), _FOREIGN_OPTIONS)
        rest = {name: value for name, value in given.items() if name not in ROLES}
        roles = {role: given[role] for role in ROLES if given.get(role) is not None}
        family = family_of(rest.pop("family", "gaussian"), rest.pop("link", None))
        solver = solver_of(rest.pop("solver", "auto"))
        if rest.get("random_cov") is not None:
            rest["random_cov"] = table_of(rest["random_cov"])
        penalty = rest.get("penalty")
        if isinstance(penalty, ElasticNet) and penalty.alpha == 0:
            rest |= {"penalty": None, "idle_net": penalty}
        return cls(family, solver, roles, **rest)

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("cov", self.cov, KINDS)
        check_number("tol", self.tol, 0, exclusive=True)
        check_number("max_passes", self.max_passes, 1, whole=True)
        check_number("nagq", self.nagq, 0, whole=True)
        if self.nagq > 1:
            raise SpecError(f"nagq must be 0 or 1, not {self.nagq}. There is no quadrature of more points.")
        if not isinstance(self.reml, bool | np.bool_ | None):
            raise SpecError(f"reml must be True, False or None, not {self.reml!r}.")
        if self.reml and not self.family.is_quadratic:
            raise SpecError("reml=True needs the gaussian family with the identity link. Leave it out.")
        check_number("seed", self.seed, 0, whole=True)
        if not isinstance(self.penalty, UsersPenalty):
            raise SpecError(
                f"penalty must be talglm.ElasticNet(...), Quadratic(...) or Firth(), not {self.penalty!r}."
            )
        if self.summaries is not None and not (
            self.summaries and isinstance(self.summaries, str | os.PathLike)
        ):
            raise SpecError(f"summaries must be the path or the URL of a folder, not {self.summaries!r}.")
        if self.progress not in (None, True, False):
            raise SpecError(f"progress must be True, False or None, not {self.progress!r}.")
        if getattr(self.family, "shape", None) is not None or getattr(self.family, "classes", None):
            # Forget what an earlier fit has estimated.
            object.__setattr__(self, "family", type(self.family)(link=self.family.link))
        self.named_start  # noqa: B018  It refuses a bad start now, before any read
        self.constraints  # noqa: B018

    @property
    def covariance(self) -> str:
        """The kind of standard errors: a value of `cov`, or "cluster"."""
        return "cluster" if "cluster_by" in self.roles else self.cov

    @cached_property
    def summary_folder(self) -> SummaryFolder | None:
        """The folder of summaries, if one is given."""
        return None if self.summaries is None else SummaryFolder(self.summaries)

    @cached_property
    def constraints(self) -> Constraints:
        """The bounds and the monotone terms."""
        return Constraints.of(self.bounds, self.monotone)

    @cached_property
    def named_start(self) -> dict[str, float] | None:
        """The starting coefficients by name, unless the start is a model or is left to talglm."""
        if self.start is None or isinstance(self.start, Model):
            return None
        try:
            values = {str(name): float(value) for name, value in self.start.items()}
            if not np.isinf(list(values.values())).any():
                return values
        except (AttributeError, TypeError, ValueError):
            pass
        raise SpecError("start must be a Model, or a dict or Series of finite coefficients by name.")

    def features(self, spec: Spec) -> set[Feature]:
        """Return the features of the fit that these options and the spec ask for."""
        present = {
            Feature.PENALTY: self.penalty is not None,
            Feature.L1: has_lasso(self.penalty),
            Feature.CONSTRAINTS: bool(self.constraints),
            Feature.FIRTH: isinstance(self.penalty, Firth),
            Feature.LAPLACE: bool(self.nagq) and not self.family.is_quadratic,
            Feature.CLUSTERS: "cluster_by" in self.roles,
            Feature.LIKELIHOOD: self.reml is not None and not self.reml,
            Feature.NAMED_SOLVER: self.solver is not None,
            Feature.SUMMARIES: self.summaries is not None,
        }
        features = {feature for feature, is_present in present.items() if is_present}
        if self.cov in COVARIANCES:
            features.add(COVARIANCES[self.cov])
        return features | features_of(spec, self.family)

    def check_against(self, spec: Spec, *tasks: Feature) -> None:
        """Refuse a formula that does not suit the options, and any combination that is not supported."""
        formula = spec.formula
        if formula.response is None:
            raise SpecError(f"The formula {formula.text!r} has no response. Write it as 'response ~ terms'.")
        check_response(formula.response.expression, self.family)
        for name in self._given_for_random_effects():
            if not formula.random:
                raise SpecError(f"{name} is given, but the formula has no random effects such as (1 | g).")
        check_clusterings(spec)
        self.constraints.check_against(spec, self.family)
        net = self.idle_net or self.penalty
        if isinstance(net, ElasticNet):
            check_factors(net, spec, self.family)
        require_supported({*self.features(spec), *tasks}, self.solver)

    def _given_for_random_effects(self) -> list[str]:
        """Return the names of the options that are given, and that only a mixed model can honour."""
        is_given = {
            "random_cov": self.random_cov is not None,
            "nagq": self.nagq,
            "reml": self.reml is not None,
        }
        return [name for name in is_given if is_given[name]]

    def first_variances(self, encoding: Encoding, family: Family) -> Variances | None:
        """Return a mixed model's variances before its first pass, or None for any other model."""
        variances = variances_for(encoding, family, self.random_cov)
        if variances is None:
            return None
        if family.is_quadratic:  # the mode is then exact, whatever nagq is
            return replace(variances, is_restricted=self.reml is None or bool(self.reml))
        return replace(
            variances, nagq=int(self.nagq), is_restricted=encoding.spec.formula.has_penalised_smooths
        )

    def identity(self, spec: Spec) -> dict[str, str]:
        """Return the options that a checkpoint must share, as text. `max_passes` and `start` may change."""
        values: dict[str, Any] = {"formula": " ".join(spec.formula.text.split())}
        values |= {role: expression.text for role, expression in spec.roles.items()}
        values |= {"family": self.family.name, **vars(self.family)}
        values["solver"] = self.solver.name if self.solver else "auto"
        if self.solver:
            values |= {f"the solver's {name}": value for name, value in vars(self.solver).items()}
        if self.random_cov is not None:
            values["random_cov"] = self.random_cov.to_numpy().tolist()
        values["nagq"] = self.nagq or None  # defaults are left out, as they are in older checkpoints
        values["reml"] = None if self.reml else self.reml
        values["constraints"] = self.constraints or None
        if len(spec.clusterings) > 1:  # release 0.1 read the same text as one clustering, by the sum a + b
            values["clustering"] = "two-way"
        values |= {name: getattr(self, name) for name in ("missing", "cov", "penalty", "tol", "seed")}
        return {name: str(value) for name, value in values.items() if value not in (None, ())}
