"""`fit_many`: several models, or one for each level of a key, from shared reads."""

import ast
import hashlib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from talglm import limits
from talglm.api.fit import warn_of
from talglm.data.encode.keys import Segment
from talglm.engine.reader import Reader
from talglm.engine.session import Session
from talglm.errors import ConvergenceWarning, DataError, DataWarning, SpecError, TalglmError
from talglm.fitting.fit_log import log_end_of_many, log_start_of_many
from talglm.fitting.fit_options import Options
from talglm.fitting.one_fit import FitJob
from talglm.fitting.shared_reads import estimate_all
from talglm.formats.checkpoint import CheckpointStore, data_of_unfinished
from talglm.formula.expressions.parsing import unparse
from talglm.formula.spec import Spec, key_of
from talglm.inference.record import Record
from talglm.model.describe.fit_notes import dropped_rows
from talglm.model.model import Model
from talglm.storage import Location
from talglm.supported import Feature

_MOST_AT_ONCE = 1024  # models whose levels and sums are in one read
_OPTIONS_OF_ALL = ("checkpoint", "progress")  # they belong to the shared reads, and not to one model
_HASH_CHARACTERS = 20  # in the name of a model's checkpoint


class Models(dict[Any, Model]):
    """A dict of the models that were fitted. Its attribute `errors` has the error of each that was not."""

    def __init__(self) -> None:
        self.errors: dict[Any, TalglmError] = {}
        # For the command's report:
        self._n_passes = 0
        self._n_without_key = 0  # rows that have no value of `by`

    def __missing__(self, key: Hashable) -> Model:
        if key in self.errors:
            raise KeyError(f"The model {key!r} could not be fitted: {self.errors[key]}") from self.errors[key]
        raise KeyError(key)


class _Wanted(NamedTuple):
    """One model that is to be fitted. With `by`, it has a segment of the rows."""

    spec: Spec
    options: Options
    segment: Segment | None = None


def fit_many(
    models: str | Iterable[str] | Mapping[Any, str | tuple[str, Mapping[str, Any]]],
    data: Any,
    by: str | None = None,
    **options: Any,
) -> Models:
    """Fit many models while reading the data about as often as the slowest of them would alone.

    models: a list of formulas, which are the keys of the result; or a dict of names to formulas, or to
        (formula, options); or one formula, with `by`.
    by: a column or expression. Each of its values is a key, whose model is fitted to the rows that have it.

    The options are those of `talglm.fit`, and apply to every model that does not give its own. `checkpoint`
    is a folder. The result is a dict of `Model`s. A model that fails is left out with a warning, and its
    error is in the dict's `errors`. If all fail, the first error is raised.

    >>> import pandas as pd
    >>> rows = pd.DataFrame({"y": [1, 2, 4, 2, 5, 7], "x": [0, 1, 2, 0, 1, 2], "zone": list("aaabbb")})
    >>> {zone: model.coef.round(2).x.item() for zone, model in fit_many("y ~ x", rows, by="zone").items()}
    {'a': 1.5, 'b': 2.5}
    """
    given = _formulas_and_options(models, options, by)
    shared = Options.of({name: options[name] for name in _OPTIONS_OF_ALL if name in options})
    filters = [own.roles.get("filter") for _, own in given.values()]
    resumed = partial(_data_of_unfinished, shared)
    with Session(data, filters, progress=shared.progress, resumed=resumed) as session:
        return _fit_all(session, given, by, shared)


def _data_of_unfinished(shared: Options) -> Mapping[str, str]:
    """Return the data's fingerprint in any unfinished checkpoint of the folder. They were begun together."""
    if not shared.checkpoint:
        return {}
    folder = Location.of(shared.checkpoint)
    if folder.info() is None:
        return {}
    checkpoints = (file for file, _ in folder.entries() if file.name.endswith(".zip"))
    return next(filter(None, map(data_of_unfinished, checkpoints)), {})


def _fit_all(
    session: Session, given: dict[Any, tuple[str, Options]], by: str | None, shared: Options
) -> Models:
    """Fit all the models that can be fitted, and warn of the others."""
    key_columns = () if by is None else key_of("by", by, session.source.columns).columns
    wanted, refusals = _checked(session, given, key_columns)
    _warn_of_errors(session, refusals, are_all=not wanted)  # now, and not after the others' reads
    model_columns = [column for model in wanted.values() for column in model.spec.columns]
    log_start_of_many(session.source)
    session.load([*model_columns, *key_columns])

    result, failures = Models(), {}
    if by is not None:
        (whole,) = wanted.values()
        wanted, result._n_without_key = _segments(session, whole, by)
    for name, outcome in _outcomes(session, wanted, shared).items():
        if isinstance(outcome, TalglmError):
            failures[name] = outcome
        else:
            warn_of(session, outcome, f"{name}: ")
            result[name] = Model(outcome)
    log_end_of_many(len(result), len(refusals) + len(failures))
    _warn_of_errors(session, failures, are_all=not result)
    result.errors = {name: _detached(error) for name, error in (refusals | failures).items()}
    result._n_passes = session.runner.n_passes
    return result


def _checked(
    session: Session, given: dict[Any, tuple[str, Options]], key_columns: Sequence[str]
) -> tuple[dict[Any, _Wanted], dict[Any, TalglmError]]:
    """Return the models that pass the checks which need no read, and the errors of the others."""
    wanted, refusals = {}, {}
    for name, (formula, options) in given.items():
        try:
            spec = session.spec(formula, options.roles, options.missing, reserved=key_columns)
            options.check_against(spec, Feature.MANY)
            session.require(spec.columns)
            wanted[name] = _Wanted(spec, options)
        except TalglmError as error:
            refusals[name] = error
    return wanted, refusals


def _detached(error: TalglmError) -> TalglmError:
    """Return a copy of the error without its traceback, which would keep the session's data alive."""
    return type(error)(*error.args)


def _formulas_and_options(
    models: Any, options: dict[str, Any], by: str | None
) -> dict[Any, tuple[str, Options]]:
    """Return each model's formula and its checked options, by its key in the result."""
    if by is not None and not isinstance(models, str):
        raise SpecError("With by=, give one formula: the keys of the result are then the values of by.")
    given = {}
    for name, entry in _by_name(models).items():
        match entry:
            case str():
                given[name] = entry, Options.of(options)
            case (str() as formula, Mapping() as own):
                misplaced = [option for option in _OPTIONS_OF_ALL if option in own]
                if misplaced:
                    raise SpecError(
                        f"The model {name!r} cannot have its own {misplaced[0]}. Give it to fit_many."
                    )
                given[name] = formula, Options.of({**options, **own})
            case _:
                raise SpecError(
                    f"The model {name!r} must be a formula, or a pair (formula, dict of options)."
                )
    return given


def _by_name(models: Any) -> Mapping[Any, Any]:
    """Return the models as a dict. A formula that was given without a name is its own name."""
    if isinstance(models, str):
        return {models: models}
    if isinstance(models, Mapping) and models:
        return models
    formulas = list(models) if isinstance(models, Iterable) else []
    if formulas and all(isinstance(formula, str) for formula in formulas):
        return {formula: formula for formula in formulas}
    raise SpecError(
        "models must be a list of formulas, or a dict of names to formulas or (formula, options)."
    )


def _segments(session: Session, whole: _Wanted, by: str) -> tuple[dict[Any, _Wanted], int]:
    """Return a model for each value of the key, and the number of rows that have no value.

    Each model keeps its condition in its filter, for `evaluate`.
    """
    spec, options, _ = whole
    columns = session.source.columns
    key, counts, n_missing = session.reader(spec).count_keys("by", key_of("by", by, columns), limits.SEGMENTS)
    if n_missing and options.missing == "raise":
        raise DataError(f"by={by!r} has missing values. Fill them in, or allow missing='drop'.")
    if n_missing:
        session.warn(dropped_rows(n_missing, {by: n_missing}), DataWarning)
    shared_condition = f"({spec.roles['filter'].text}) and " if "filter" in spec.roles else ""
    wanted = {}
    for number, level in enumerate(key.levels.values.to_pylist()):
        condition = f"{shared_condition}({key.expression.text}) == {_literal(level)}"
        segment = Segment(key, number, int(counts[number]))
        wanted[level] = _Wanted(spec.with_role("filter", condition, columns), options, segment)
    return wanted, n_missing


def _literal(level: Any) -> str:
    """Return a level as an expression writes it."""
    infinities = {math.inf: "np.inf", -math.inf: "-np.inf"}
    return infinities.get(level) or unparse(ast.Constant(level))


def _outcomes(
    session: Session, wanted: dict[Any, _Wanted], shared: Options
) -> dict[Any, Record | TalglmError]:
    """Return each model's record, or its error."""
    fingerprint = cache(session.fingerprint)

    def job(name: Any, reader: Reader) -> FitJob:
        spec, options, _ = wanted[name]
        store = CheckpointStore(
            _checkpoint_of(name, shared),
            lambda: {"options": options.identity(spec), "data": fingerprint(spec.columns)},
        )
        return FitJob(reader, options, store)

    outcomes: dict[Any, Record | TalglmError] = {}
    readers: dict[Any, Reader] = {}
    for name, model in wanted.items():
        try:
            readers[name] = session.reader(model.spec, segment=model.segment)
        except TalglmError as error:  # a loaded column may turn out to have no usable type
            outcomes[name] = error
    names = list(readers)
    for start in range(0, len(names), _MOST_AT_ONCE):
        jobs = {name: job(name, readers[name]) for name in names[start : start + _MOST_AT_ONCE]}
        outcomes |= dict(zip(jobs, estimate_all(session, [*jobs.values()]), strict=True))
    return outcomes


def _checkpoint_of(name: Any, shared: Options) -> Location | None:
    """Return a model's file in the folder of checkpoints. A hash of its key is a safe name on any system."""
    if not shared.checkpoint:
        return None
    digest = hashlib.sha256(repr(name).encode()).hexdigest()
    return Location.of(shared.checkpoint) / f"{digest[:_HASH_CHARACTERS]}.zip"


def _warn_of_errors(session: Session, errors: Mapping[Any, TalglmError], *, are_all: bool) -> None:
    """Warn of each model that has failed, or raise the first error if all have."""
    if errors and are_all:
        raise next(iter(errors.values()))
    for name, error in errors.items():
        session.warn(f"{name}: no model. {error}", ConvergenceWarning)
