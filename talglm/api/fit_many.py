"""`fit_many`: several models, or one for each level of a key, from shared reads."""

import ast
import hashlib
import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

from talglm import limits
from talglm.api.fit import warn_of
from talglm.data.encode.keys import Segment
from talglm.engine.reader import Reader
from talglm.engine.session import Session
from talglm.errors import ConvergenceWarning, DataError, DataWarning, SpecError, TalglmError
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

_MOST_AT_ONCE = 1024  # models whose levels and sums are in one read
_OF_THE_READS = ("checkpoint", "progress")


class Models(dict[Any, Model]):
    """The models that were fitted. `errors` has the error of each that was not."""

    def __init__(self) -> None:
        self.errors: dict[Any, TalglmError] = {}
        self._n_passes = self._n_without_key = 0

    def __missing__(self, key: Hashable) -> Model:
        if key in self.errors:
            raise KeyError(f"The model {key!r} could not be fitted: {self.errors[key]}") from self.errors[key]
        raise KeyError(key)


class _Wanted(NamedTuple):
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
    given = _given(models, options, by)
    shared = Options.of({name: options[name] for name in _OF_THE_READS if name in options})
    filters = [own.roles.get("filter") for _, own in given.values()]
    resumed = partial(_data_of_unfinished, shared)
    with Session(data, filters, progress=shared.progress, resumed=resumed) as session:
        return _fit_all(session, given, by, shared)


def _data_of_unfinished(shared: Options) -> Mapping[str, str]:
    """By any of the folder's checkpoints, since they were begun together."""
    if not shared.checkpoint or (folder := Location.of(shared.checkpoint)).info() is None:
        return {}
    files = (file for file, _ in folder.entries() if file.name.endswith(".zip"))
    return next(filter(None, map(data_of_unfinished, files)), {})


def _fit_all(
    session: Session, given: dict[Any, tuple[str, Options]], by: str | None, shared: Options
) -> Models:
    key = None if by is None else key_of("by", by, session.source.columns)
    of_key = key.columns if key else ()
    result, wanted = Models(), {}
    for name, (formula, own) in given.items():
        try:
            spec = session.spec(formula, own.roles, own.missing, reserved=of_key)
            own.check_against(spec)
            session.require(spec.columns)
            wanted[name] = _Wanted(spec, own)
        except TalglmError as error:
            result.errors[name] = error
    _warn_of_errors(session, result.errors, are_all=not wanted)  # now, and not after the others' reads
    session.load([*(column for each in wanted.values() for column in each.spec.columns), *of_key])
    if by is not None:
        (whole,) = wanted.values()
        wanted, result._n_without_key = _segments(session, whole, by)
    errors = {}
    for name, outcome in _outcomes(session, wanted, shared).items():
        if isinstance(outcome, TalglmError):
            errors[name] = outcome
        else:
            warn_of(session, outcome, f"{name}: ")
            result[name] = Model(outcome)
    _warn_of_errors(session, errors, are_all=not result)
    result.errors = {name: _detached(error) for name, error in (result.errors | errors).items()}
    result._n_passes = session.runner.n_passes
    return result


def _detached(error: TalglmError) -> TalglmError:
    """Return a copy of the error without its traceback, which would keep the session's data alive."""
    return type(error)(*error.args)


def _given(models: Any, options: dict[str, Any], by: str | None) -> dict[Any, tuple[str, Options]]:
    if by is not None and not isinstance(models, str):
        raise SpecError("With by=, give one formula: the keys of the result are then the values of by.")
    if not isinstance(models, Mapping):
        formulas = [models] if isinstance(models, str) or not isinstance(models, Iterable) else list(models)
        models = (
            dict(zip(formulas, formulas, strict=True)) if all(isinstance(f, str) for f in formulas) else {}
        )
    if not models:
        raise SpecError(
            "models must be a list of formulas, or a dict of names to formulas or (formula, options)."
        )
    given = {}
    for name, entry in models.items():
        match entry:
            case str():
                given[name] = entry, Options.of(options)
            case (str() as formula, Mapping() as own):
                for option in own.keys() & set(_OF_THE_READS):
                    raise SpecError(f"The model {name!r} cannot have its own {option}. Give it to fit_many.")
                given[name] = formula, Options.of({**options, **own})
            case _:
                raise SpecError(
                    f"The model {name!r} must be a formula, or a pair (formula, dict of options)."
                )
    return given


def _segments(session: Session, whole: _Wanted, by: str) -> tuple[dict[Any, _Wanted], int]:
    """Return a model for each value of the key, and the number of rows that have no value.

    Each model keeps its condition in its filter, for `evaluate`.
    """
    spec, options, columns = whole.spec, whole.options, session.source.columns
    reader = session.reader(spec)
    key, counts, missing = reader.count_keys("by", key_of("by", by, columns), limits.SEGMENTS)
    if missing and options.missing == "raise":
        raise DataError(f"by={by!r} has missing values. Fill them in, or allow missing='drop'.")
    if missing:
        session.warn(dropped_rows(missing, {by: missing}), DataWarning)
    earlier, wanted = f"({spec.roles['filter'].text}) and " if "filter" in spec.roles else "", {}
    for number, level in enumerate(key.levels.values.to_pylist()):
        value = {math.inf: "np.inf", -math.inf: "-np.inf"}.get(level) or unparse(ast.Constant(level))
        own = spec.with_role("filter", f"{earlier}({key.expression.text}) == {value}", columns)
        wanted[level] = _Wanted(own, options, Segment(key, number, int(counts[number])))
    return wanted, missing


def _outcomes(
    session: Session, wanted: dict[Any, _Wanted], shared: Options
) -> dict[Any, Record | TalglmError]:
    """Return each model's record, or its error."""
    folder, fingerprint = shared.checkpoint and Location.of(shared.checkpoint), cache(session.fingerprint)

    def job(name: Any, reader: Reader) -> FitJob:
        spec, options, _ = wanted[name]
        file = folder / f"{hashlib.sha256(repr(name).encode()).hexdigest()[:20]}.zip" if folder else None
        store = CheckpointStore(
            file, lambda: {"options": options.identity(spec), "data": fingerprint(spec.columns)}
        )
        return FitJob(reader, options, store)

    outcomes: dict[Any, Record | TalglmError] = {}
    readers: dict[Any, Reader] = {}
    for name, each in wanted.items():
        try:
            readers[name] = session.reader(each.spec, segment=each.segment)
        except TalglmError as error:  # a loaded column may turn out to have no usable type
            outcomes[name] = error
    names = list(readers)
    for start in range(0, len(names), _MOST_AT_ONCE):
        jobs = {name: job(name, readers[name]) for name in names[start : start + _MOST_AT_ONCE]}
        outcomes |= dict(zip(jobs, estimate_all(session, [*jobs.values()]), strict=True))
    return outcomes


def _warn_of_errors(session: Session, errors: Mapping[Any, TalglmError], *, are_all: bool) -> None:
    """Warn of each model that has failed, or raise the first error if all have."""
    if errors and are_all:
        raise next(iter(errors.values()))
    for name, error in errors.items():
        session.warn(f"{name}: no model. {error}", ConvergenceWarning)
