"""What the commands do, once their flags are read."""

import contextlib
import json
import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import dask

from talglm.api.fit import fit as fit_model
from talglm.api.simulate import simulate as write_simulation
from talglm.cli.outcome import Outcome
from talglm.data.csv.options import FOREIGN_OPTIONS, OPTIONS, CsvData, read_csv
from talglm.engine import settings
from talglm.errors import DataWarning, FitError, SpecError, check_choice, check_number, printable
from talglm.families.base import Family
from talglm.families.catalogue import FAMILIES, family_of
from talglm.model.describe import coefficient_tables
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scores import evaluate as scores_of
from talglm.model.model import Model
from talglm.model.model import load as load
from talglm.model.predict import overrides, prediction
from talglm.model.predict.new_data import session_on
from talglm.model.predict.prediction_files import write_predictions
from talglm.model.present.table_files import table_bytes
from talglm.optimize.objective.penalties import ElasticNet
from talglm.optimize.solver import Solver
from talglm.solvers.auto import solver_of
from talglm.storage import Location

Machines = AbstractContextManager[None]
Data = list[str] | CsvData
_FILE_ENDING = re.compile(
    r"\.(csv|tsv|txt|jsonl?|xlsx?|feather|arrow)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE
)


def data_from(paths: list[str], options: list[str] | None) -> Data:
    """With the options of --csv, which are those of read_csv. `missing` and `types` may be repeated."""
    given: dict[str, Any] = {}
    for option in options or ():
        key, equals, text = option.partition("=")
        check_choice("--csv option", key := key.strip().replace("-", "_"), OPTIONS, FOREIGN_OPTIONS)
        if not equals or (key == "types" and ":" not in text):
            raise SpecError(
                f"--csv takes KEY=VALUE, such as decimal=, or types=postcode:text, not {option!r}."
            )
        if key == "missing":
            given[key] = [*given.get(key, ()), text]
        elif key == "names":
            given[key] = [*given.get(key, ()), *text.split(",")]
        elif key == "types":
            given.setdefault(key, {}).update([text.rsplit(":", 1)])
        else:
            words = {"true": True, "false": False, "\\t": "\t", "tab": "\t"}
            given[key] = (
                int(text) if key == "header_line" and text.isdecimal() else words.get(text.lower(), text)
            )
    return read_csv(paths, **given) if given else paths


def paths_of(data: Data) -> list[str]:
    return list(data.paths if isinstance(data, CsvData) else data)


def family_from(name: str, link: str | None, **own: float | None) -> Family:
    family = family_of(name, link)
    given: dict[str, Any] = {option: value for option, value in own.items() if value is not None}
    for option in (option for option in given if not hasattr(family, option)):
        owner = next(other for other, kind in FAMILIES.items() if hasattr(kind, option))
        raise SpecError(f"--{option} is for --family {owner}, and means nothing to {name}.")
    return type(family)(link=family.link, **given)


def penalty_from(alpha: float | None, l1_ratio: float | None, standardize: bool) -> ElasticNet | None:
    if alpha is None and (l1_ratio is not None or standardize):
        flag = "--standardize" if standardize else "--l1-ratio"
        raise SpecError(f"{flag} needs --alpha, the strength of the penalty.")
    return None if alpha is None else ElasticNet(alpha, l1_ratio or 0.0, standardize)


def solver_from(name: str, options: list[str]) -> Solver | str:
    arguments: dict[str, Any] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals:
            raise SpecError(f"--solver-option takes KEY=VALUE, such as rank=10, not {option!r}.")
        try:
            value = json.loads(text.lower().replace("none", "null").replace("_", ""))
        except ValueError:
            value = text
        arguments[key.replace("-", "_")] = (
            int(value) if isinstance(value, float) and value.is_integer() else value
        )
    return solver_of(name, **arguments) or "auto"


@contextlib.contextmanager
def machines(
    scheduler: str | None, workers: int | None, timeout: str | None, cache: str | None = None
) -> Iterator[None]:
    if scheduler is not None and workers is not None:
        raise SpecError("Give --scheduler or --workers, not both.")
    if workers is not None:
        check_number("--workers", workers, 1, whole=True)
    chosen = {"talglm.timeout": timeout, "talglm.cache": cache}
    with dask.config.set({key: value for key, value in chosen.items() if value is not None}):
        settings.timeout_seconds(), settings.cache_bytes()  # refuse bad values now
        if scheduler is None and workers is None:
            yield
            return
        from talglm.engine.cluster import connect

        with connect(scheduler, workers):
            yield


def facts(model: Model) -> dict[str, Any]:
    names = ("converged", "n_obs", "n_passes", "n_dropped", "solver", "exact", "deviance", "null_deviance")
    return {name: getattr(model, name) for name in names} | {
        "n_aliased": len(model.aliased),
        "n_separated": len(model.separated),
    }


def output(flag: str, path: str | None, *others: str | None) -> Location | None:
    """A file that will be written after the work, checked before it."""
    if path is None:
        return None
    (target := Location.of(path)).check_writable()
    if any(target == Location.of(other) for other in others if other):
        raise SpecError(f"{flag} {target} is also another of this command's files. Choose another path.")
    return target


def refusal(model: Model, *, strict: bool) -> tuple[str, str] | None:
    """The status and the reason, if the model is not to be written."""
    faults = {
        "dropped rows": model.n_dropped,
        "aliased columns": model.aliased,
        "separation": model.separated or model._record.statistics.separated_rows,
    }
    found = [fault for fault, is_present in faults.items() if strict and is_present]
    if not model.converged:
        return "not-converged", "The fit has not converged"
    return ("rejected", f"--strict refuses a fit with {' and '.join(found)}") if found else None


def fit(
    job: Outcome,
    formula: str,
    data: Data,
    options: dict[str, Any],
    on: Machines,
    out: str | None,
    *,
    strict: bool,
    exponentiate: bool,
) -> None:
    started, target = time.perf_counter(), output("--out", out, *paths_of(data), options["checkpoint"])
    if exponentiate:
        coefficient_tables.check_ratios(options["family"])
    with on:
        model = fit_model(formula, data, **options)
    job.output = model.summary(exponentiate=exponentiate)
    job.fields |= facts(model) | {
        "resumed_from_pass": model._record.resumed_from_pass,
        "seconds": round(time.perf_counter() - started, 3),
    }
    if refused := refusal(model, strict=strict):
        job.fields["status"], reason = refused
        raise FitError(reason + (f", so {target} was not written." if target else "."))
    if out:
        model.save(out)
        job.fields["model"] = str(target) if "://" in out else out


def predict(
    job: Outcome,
    model: str,
    data: Data,
    out: str,
    keep: list[str],
    how: tuple[str, float | None, str],
    on: Machines,
    *,
    random_effects: bool,
    constants: dict[str, float | None],
    progress: bool,
) -> None:
    record = overrides.with_random_effects(load(model)._record, random_effects)
    record, _ = overrides.with_constants(record, constants)
    folder = Location.of(out)
    if _FILE_ENDING.search(folder.name):
        raise SpecError(
            f"--out {folder} is named as one file, but predictions are written as a folder of Parquet files. "
            "Name a folder."
        )
    with on, session_on(record, data, progress=progress) as session:
        session.source.require(keep)
        task = prediction.PredictionTask.of(record, session, *how, keep)
        n_rows, n_missing = write_predictions(task, session, folder, keep)
        if n_missing:
            session.warn(f"{n_missing:,} of the {n_rows:,} predictions are missing (NaN).", DataWarning)
    job.fields |= {"n_rows": n_rows, "n_missing": n_missing, "out": str(folder)}
    job.output = f"Wrote {n_rows:,} predictions to {folder}"


def evaluate(
    job: Outcome, model: str, data: Data, condition: str | None, unseen: str, on: Machines, *, progress: bool
) -> None:
    record = load(model)._record
    with on:
        scores = scores_of(record, RowChoice(data, condition, unseen, progress))
    job.fields |= scores
    job.output = "\n".join(
        f"{name:<16}{value:>16{',' if isinstance(value, int) else ',.6g'}}" for name, value in scores.items()
    )


def summarise(
    job: Outcome,
    path: str,
    report: str | None,
    data: Data | None,
    condition: str | None,
    level: float,
    unseen: str,
    *,
    exponentiate: bool,
) -> None:
    model = load(path)
    if data and not report:
        raise SpecError("--data is for the report's pictures, and needs --html FILE.")
    if condition is not None and not data:
        raise SpecError("--filter chooses the rows of the report's pictures, and needs --data.")
    text = model.summary(level, exponentiate=exponentiate)
    if report and output("--html", report, path, *paths_of(data or [])):
        model.save_report(
            report, data, exponentiate=exponentiate, level=level, filter=condition, unseen=unseen
        )
    job.output = text
    job.fields |= facts(model)


def effects(job: Outcome, path: str, out: str | None, level: float, *, exponentiate: bool) -> None:
    target, table = output("--out", out, path), load(path).effects(exponentiate, level=level)
    table["level"] = [f"{each:.10g}" if isinstance(each, float) else each for each in table["level"]]
    job.fields |= {"n_rows": len(table), "out": target and str(target)}
    if target:
        target.write(table_bytes(table, target.name))
        job.output = f"Wrote {len(table):,} rows to {target}"
    else:
        job.output = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell).to_string(
            index=False
        )


def simulate(job: Outcome, folder: str, rows: int, features: int, family: str, seed: int) -> None:
    target = Location.of(folder)
    write_simulation(target, rows, features, family, seed)
    job.fields |= {"n_rows": rows, "out": str(target)}
    job.output = f"Wrote {rows:,} rows to {target}. Fit them with --formula 'y ~ .' --family {family}"
