"""What the commands do, once their flags are read."""

import re
import time
from typing import Any

from talglm.api.fit import fit as fit_model
from talglm.api.simulate import simulate as write_simulation
from talglm.cli import terminal
from talglm.cli.flag_values import Data, Machines, output_file, paths_of
from talglm.cli.outcome import Outcome
from talglm.errors import DataWarning, FitError, SpecError
from talglm.kernels.request import file_counts
from talglm.model.describe import coefficient_tables
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scores import evaluate as scores_of
from talglm.model.model import Model
from talglm.model.model import load as load
from talglm.model.predict import overrides, prediction
from talglm.model.predict.new_data import session_on
from talglm.model.predict.prediction_files import write_predictions
from talglm.storage import Location

# Names that promise another format than a folder of Parquet files.
_FILE_ENDING = re.compile(
    r"\.(csv|tsv|txt|jsonl?|xlsx?|feather|arrow)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE
)


def facts(model: Model) -> dict[str, Any]:
    """Return the fields of the JSON report that describe a fitted model."""
    names = ("converged", "n_obs", "n_passes", "n_dropped", "solver", "exact", "deviance", "null_deviance")
    counts = {"n_aliased": len(model.aliased), "n_separated": len(model.separated)}
    return {name: getattr(model, name) for name in names} | counts


def refusal(model: Model, *, strict: bool) -> tuple[str, str] | None:
    """Return the report's status and the reason, if the model is not to be written."""
    if not model.converged:
        return "not-converged", "The fit has not converged"
    possible_faults = {
        "dropped rows": model.n_dropped,
        "aliased columns": model.aliased,
        "separation": model.separated or model._record.statistics.separated_rows,
    }
    faults = [fault for fault, is_present in possible_faults.items() if is_present]
    if strict and faults:
        return "rejected", f"--strict refuses a fit with {' and '.join(faults)}"
    return None


def write_model(outcome: Outcome, model: Model, out: str) -> None:
    """Save the model, and name it in the report: a path as it was given, and a URL without its secrets."""
    model.save(out)
    outcome.fields["model"] = str(Location.of(out)) if "://" in out else out


def fit(
    outcome: Outcome,
    formula: str,
    data: Data,
    options: dict[str, Any],
    machines: Machines,
    out: str | None,
    *,
    strict: bool,
    exponentiate: bool,
) -> None:
    """Fit one model, show its summary, and write it unless it is refused."""
    started = time.perf_counter()
    target = output_file("--out", out, *paths_of(data), options["checkpoint"], options["summaries"])
    if exponentiate:
        coefficient_tables.check_ratios(options["family"])
    with machines:
        model = fit_model(formula, data, **options)
    outcome.output = model.summary(exponentiate=exponentiate)
    outcome.fields |= facts(model) | {
        "resumed_from_pass": model._record.resumed_from_pass,
        "files": file_counts(model._record.history),
        "seconds": round(time.perf_counter() - started, 3),
    }
    refused = refusal(model, strict=strict)
    if refused:
        outcome.fields["status"], reason = refused
        raise FitError(reason + (f", so {target} was not written." if target else "."))
    if out:
        write_model(outcome, model, out)


def predict(
    outcome: Outcome,
    model: str,
    data: Data,
    out: str,
    machines: Machines,
    *,
    keep: list[str],
    kind: str,
    interval: float | None,
    unseen: str,
    random_effects: bool,
    constants: dict[str, float | None],
    progress: bool,
) -> None:
    """Write a stored model's predictions to a folder. `constants` replace its offset or its exposure."""
    record = overrides.with_random_effects(load(model)._record, random_effects)
    record, _ = overrides.with_constants(record, constants)
    folder = Location.of(out)
    if _FILE_ENDING.search(folder.name):
        raise SpecError(
            f"--out {folder} is named as one file, but predictions are written as a folder of Parquet files. "
            "Name a folder."
        )
    with machines, session_on(record, data, progress=progress) as session:
        session.source.require(keep)
        task = prediction.PredictionTask.of(record, session, kind, interval, unseen, keep)
        n_rows, n_missing = write_predictions(task, session, folder, keep)
        if n_missing:
            session.warn(f"{n_missing:,} of the {n_rows:,} predictions are missing (NaN).", DataWarning)
    outcome.fields |= {"n_rows": n_rows, "n_missing": n_missing, "out": str(folder)}
    outcome.output = f"Wrote {n_rows:,} predictions to {folder}"


def evaluate(
    outcome: Outcome,
    model: str,
    data: Data,
    condition: str | None,
    unseen: str,
    machines: Machines,
    *,
    progress: bool,
) -> None:
    """Show a stored model's scores on the rows that the condition, or else the fit's filter, keeps."""
    record = load(model)._record
    with machines:
        scores = scores_of(record, RowChoice(data, condition, unseen, progress))
    lines = []
    for name, value in scores.items():
        number = f"{value:,}" if isinstance(value, int) else f"{value:,.6g}"
        lines.append(f"{name:<16}{number:>16}")
    outcome.fields |= scores
    outcome.output = "\n".join(lines)


def summarise(
    outcome: Outcome,
    path: str,
    report: str | None,
    data: Data | None,
    condition: str | None,
    level: float,
    unseen: str,
    *,
    exponentiate: bool,
    holdout: Data | None,
    holdout_condition: str | None,
) -> None:
    """Show a stored model's summary, and write its HTML report if a file is named for that."""
    model = load(path)
    if data and not report:
        raise SpecError("--data is for the report's pictures, and needs --html FILE.")
    if holdout and not report:
        raise SpecError("--holdout is for the report's scores, and needs --html FILE.")
    if holdout_condition is not None and not (holdout or data):
        raise SpecError("--holdout-filter chooses the report's holdout, and needs --holdout or --data.")
    if condition is not None and not data:
        raise SpecError("--filter chooses the rows of the report's pictures, and needs --data.")
    text = model.summary(level, exponentiate=exponentiate)
    if report:
        output_file("--html", report, path, *paths_of(data or []), *paths_of(holdout or []))
        model.save_report(
            report,
            data,
            exponentiate=exponentiate,
            level=level,
            filter=condition,
            unseen=unseen,
            holdout=holdout,
            holdout_filter=holdout_condition,
        )
    outcome.output = text
    outcome.fields |= facts(model)


def sql(outcome: Outcome, path: str, options: dict[str, Any], out: str | None, setup: str | None) -> None:
    """Show a stored model's SQL or write it to a file, and write the statements that make its tables."""
    target = output_file("--out", out, path)
    setup_target = output_file("--setup", setup, path, out)
    expression = load(path).to_sql(**options)
    if setup_target:
        setup_target.write("".join(f"{statement};\n" for statement in expression.setup).encode())
    if target:
        target.write(f"{expression}\n".encode())
        outcome.fields["out"] = str(target)
        outcome.output = f"Wrote {len(expression):,} characters of SQL to {target}"
    elif not terminal.can_show(expression):  # an escape would be another level, or another column
        raise SpecError("The standard output's encoding lacks a character of this SQL. Give --out a file.")
    else:
        outcome.fields["sql"] = outcome.output = expression


def simulate(outcome: Outcome, folder: str, rows: int, features: int, family: str, seed: int) -> None:
    """Write synthetic data to a folder, and say how to fit it."""
    target = Location.of(folder)
    write_simulation(target, rows, features, family, seed)
    outcome.fields |= {"n_rows": rows, "out": str(target)}
    outcome.output = f"Wrote {rows:,} rows to {target}. Fit them with --formula 'y ~ .' --family {family}"
