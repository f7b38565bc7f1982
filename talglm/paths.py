"""`fit_path`: a lasso, ridge or elastic net for many strengths, with cross-validation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from talglm import limits
from talglm._types import Array
from talglm.data.arrays import ArraySource
from talglm.data.keys import Folds
from talglm.data.source import Source
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive, run
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.sample import draw_sample
from talglm.engine.session import Session
from talglm.errors import ConvergenceWarning, DataWarning, FitError, SpecError, check_number, listing, warn
from talglm.fitting import session_for, warn_of
from talglm.formats.checkpoint import CheckpointStore
from talglm.formula.encoding import Encoding
from talglm.formula.expression import Expression
from talglm.formula.response import family_for
from talglm.formula.spec import Spec, key_of
from talglm.kernels.design import preload
from talglm.kernels.sample import Sample
from talglm.model.model import Model
from talglm.model.path import Path
from talglm.optimize import path
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet
from talglm.options import Options
from talglm.solving import refit
from talglm.supported import Feature

_UNEVEN = 3  # the largest fold's weight over the smallest's
_NOT_OF_A_PATH = {
    "penalty": "Give alphas=, l1_ratio= and standardize=.",
    "start": "It starts from the model without predictors.",
    "alpha": "Write alphas= for the strengths. glmnet's alpha is l1_ratio=.",
    "lambda": "Write alphas=.",
    **dict.fromkeys(("cv", "nfolds", "foldid"), "Write folds=."),
}


def fit_path(
    formula: str,
    data: Any,
    l1_ratio: float = 1,
    alphas: int | Iterable[float] = 100,
    folds: int | str | None = 5,
    fold_by: str | None = None,
    standardize: bool = False,
    **options: Any,
) -> Path:
    """Fit an elastic net for many strengths, and choose among them by cross-validation, from shared reads.

    l1_ratio, standardize: as in `ElasticNet`; by default, a lasso in the columns' own units.
    alphas: the strengths, or how many of glmnet's grid, which starts where every slope is zero.
    folds: how many; or a column or expression whose values name them; or None for no cross-validation.
    fold_by: a column or expression. Rows that share its value share a fold.

    The other options are those of `talglm.fit`, without `penalty` and `start`.

    >>> import numpy as np, pandas as pd
    >>> rows = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["x", "z", "noise"])
    >>> found = fit_path("x + noise ~ x + z", rows, alphas=[2, 0.1])
    >>> found.best_alpha, found.scores["n_nonzero"].tolist()
    (0.1, [0, 1])
    """
    return path_of(formula, data, Plan.of(l1_ratio, alphas, folds, fold_by, standardize), options)[0]


@dataclass(frozen=True)
class Plan:
    """The options that only a path has."""

    net: ElasticNet
    alphas: Array | path.Grid
    folds: int | str | None
    fold_by: str | None

    @classmethod
    def of(cls, l1_ratio: float, alphas: Any, folds: Any, fold_by: str | None, standardize: bool) -> "Plan":
        if isinstance(folds, Iterable) and not isinstance(folds, str):
            raise SpecError("folds takes a number or a column's name. Store each row's fold as a column.")
        if not isinstance(folds, str | None):
            check_number("folds", folds, 2, limits.FOLDS, whole=True)
        if fold_by is not None and isinstance(folds, str | None):
            raise SpecError("fold_by shares the rows out among a number of folds, so folds must be a number.")
        return cls(ElasticNet(1.0, l1_ratio, standardize), _alphas(alphas), folds, fold_by)

    def identity(self) -> dict[str, str]:
        alphas = self.alphas if isinstance(self.alphas, path.Grid) else self.alphas.tolist()
        net = {"penalty": "a path", "l1_ratio": float(self.net.l1_ratio), "standardize": self.net.standardize}
        own = {**net, "alphas": alphas, "folds": self.folds, "fold_by": self.fold_by}
        return {name: str(value) for name, value in own.items()}


def _alphas(given: Any) -> Array | path.Grid:
    if isinstance(given, Integral):
        check_number("alphas", given, 1, limits.ALPHAS, whole=True)
        return path.Grid(int(given))
    values = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not 0 < len(values) <= limits.ALPHAS:
        raise SpecError(
            f"alphas must be a count, or a list of 1 to {limits.ALPHAS:,} strengths such as [0.1, 0.01]."
        )
    for value in values:
        check_number("each of alphas", value, 0)
    return np.unique(np.array(values, float))[::-1]


def path_of(formula: str, data: Any, plan: Plan, given: dict[str, Any]) -> tuple[Path, int]:
    """With the number of passes that a checkpoint spared."""
    for name in (name for name in _NOT_OF_A_PATH if given.get(name) is not None):
        raise SpecError(f"fit_path has no option {name!r}. {_NOT_OF_A_PATH[name]}")
    options = Options.of(given)
    with session_for(data, options) as session:
        key = _key(plan, session.source)
        spec = session.spec(formula, options.roles, options.missing, reserved=key.columns if key else ())
        return fit_spec(session, spec, plan, options)


def _key(plan: Plan, source: Source) -> Expression | None:
    if isinstance(plan.folds, str):
        return key_of("folds", plan.folds, source.columns)
    return None if plan.fold_by is None else key_of("fold_by", plan.fold_by, source.columns)


def fit_spec(session: Session, spec: Spec, plan: Plan, options: Options) -> tuple[Path, int]:
    """Return the path, and how many passes the checkpoint replayed."""
    options = replace(options, penalty=plan.net)
    options.check_against(spec, Feature.PATH)
    key = _key(plan, session.source)
    columns = [*spec.columns, *(key.columns if key else ())]
    reader = session.reader(spec, columns)
    store = CheckpointStore(
        options.checkpoint,
        lambda: {"options": options.identity(spec) | plan.identity(), "data": session.fingerprint(columns)},
    )
    reader = replace(reader, folds=_folds(reader, plan, key, options.seed))
    found = with_levels_used(
        partial(_fitted, session, reader, plan, options, store), reader.scan_levels(options.family)
    )
    session.check_unchanged()
    store.flush()
    return found, store.resumed_from_pass


def _folds(reader: Reader, plan: Plan, key: Expression | None, seed: int) -> Folds | None:
    if not isinstance(plan.folds, str):
        return None if plan.folds is None else Folds(int(plan.folds), together=key, seed=seed)
    assert key
    named, _, _ = reader.count_keys("folds", key, limits.FOLDS)
    if len(named.levels) < 2:
        raise SpecError(
            f"folds={plan.folds!r} has only one value. For a number of folds, give a number without quotes."
        )
    return Folds(len(named.levels), named)


def _fitted(
    session: Session, reader: Reader, plan: Plan, options: Options, store: CheckpointStore, encoding: Encoding
) -> Path:
    family = family_for(options.family, encoding)
    with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
        if not dataset.is_small:
            preload()
        sample = run(draw_sample(dataset, options.seed, may_mix=False), dataset)
        coordinates = Coordinates.of(encoding, family, sample.scaling)
        if not coordinates.is_slope.any():
            raise SpecError(f"The formula {encoding.spec.formula.text!r} has no slope to penalise.")
        rule = StoppingRule(options.tol, options.max_passes, dataset.is_small)
        n_folds = reader.folds.count if reader.folds else 1
        fit = path.fit_path(Objective.of(coordinates), sample, plan.net, plan.alphas, n_folds, rule)
        found = run(store.replaying(fit, dataset.replayed), dataset)
        scores = _scores(found)
        chosen = _chosen(scores) if reader.folds else ()
        if reader.folds and reader.folds.together:
            _check_balance(reader.folds, found.weights)
        models = _exact(session, dataset, sample, found, chosen, options, store)
    coef = pd.DataFrame((coordinates.to_user @ found.parameters.T).T, scores.index, coordinates.names)
    for row, model in models.items():
        coef.iloc[row] = model.coef.fillna(0.0)
    slopes = coef.loc[:, coordinates.is_slope]
    if not found.has_converged.all():
        alphas = listing(f"{alpha:.3g}" for alpha in found.alphas[~found.has_converged])
        warn(
            f"The path has not converged at alpha {alphas}. Raise max_passes, or leave those out.",
            ConvergenceWarning,
        )
    best, one_se = [models[row] for row in chosen] or (None, None)
    best_alpha, one_se_alpha = [float(found.alphas[row]) for row in chosen] or (None, None)
    has_converged = bool(found.has_converged.all()) and all(model.converged for model in models.values())
    n_passes = sum(read.is_pass for read in dataset.history)
    scores["n_nonzero"] = (slopes != 0).sum(axis=1)
    return Path(
        coef, scores, best_alpha, best, one_se_alpha, one_se, n_passes, tuple(slopes.columns), has_converged
    )


def _check_balance(folds: Folds, weights: Array) -> None:
    if len(weights) < folds.count or weights.max() > _UNEVEN * weights.min():
        warn(
            f"fold_by={folds.expression} leaves the folds very uneven, or some empty, as few groups do. "
            "To hold out one group at a time, name that column in folds=.",
            DataWarning,
        )


def _scores(found: path.PathFit) -> pd.DataFrame:
    """Those of cv.glmnet: the folds' weighted mean, and the standard error of that."""
    mean = se = np.full(len(found.alphas), np.nan)
    if len(weights := found.weights):
        with np.errstate(invalid="ignore"):  # a fold's rows may be outside the domain of its fit
            by_fold = 2 * found.held_out / weights
            mean = np.average(by_fold, axis=1, weights=weights)
            se = np.sqrt(
                np.average((by_fold - mean[:, None]) ** 2, axis=1, weights=weights) / (len(weights) - 1)
            )
    return pd.DataFrame({"mean_deviance": mean, "se": se}, pd.Index(found.alphas, name="alpha"))


def _chosen(scores: pd.DataFrame) -> tuple[int, ...]:
    mean, se = scores.to_numpy().T
    if (is_lost := ~np.isfinite(mean)).any():
        cause = (
            "a training set's model is impossible for some held-out rows. Choose other folds, or another link"
        )
        if is_lost.all():
            raise FitError(f"No alpha has a finite score: {cause}.")
        alphas = listing(f"{alpha:.3g}" for alpha in scores.index[is_lost])
        warn(f"The score is infinite at alpha {alphas}: {cause}.", DataWarning)
    best = int(mean.argmin())
    return best, int(np.argmax(mean <= mean[best] + se[best]))


def _exact(
    session: Session,
    dataset: Dataset,
    sample: Sample,
    found: path.PathFit,
    chosen: tuple[int, ...],
    options: Options,
    store: CheckpointStore,
) -> dict[int, Model]:
    net, fits = options.penalty, {}
    is_from_arrays = isinstance(session.source, ArraySource)
    assert isinstance(net, ElasticNet)
    for row in dict.fromkeys(chosen):
        alpha = float(found.alphas[row])
        own = replace(options, penalty=replace(net, alpha=alpha) if alpha else None)
        fit = refit(dataset, sample, own, found.parameters[row], is_from_arrays=is_from_arrays)
        fits[row] = store.replaying(fit, dataset.replayed), dataset
    models = {}
    for row, record in zip(fits, drive([*fits.values()]), strict=True):
        if isinstance(record, Exception):
            raise record
        warn_of(session, record)
        models[row] = Model(record)
    return models
