"""The commands and their flags. What they do is in `actions`, `many_models` and `tables`.

Each command imports those only when it runs, so that --help need not wait for pandas and Dask.
"""

from typing import Annotated

import typer

from talglm._version import __version__
from talglm.cli.flags import (
    ERRORS,
    MODEL,
    OUTPUT,
    ROWS,
    SOLVER,
    AsJson,
    Bounds,
    Cache,
    Checkpoint,
    Csv,
    Data,
    Disk,
    Exponentiate,
    Exposure,
    Factors,
    Family,
    Filter,
    Formula,
    FreqWeights,
    Level,
    Link,
    MaxPasses,
    Missing,
    ModelPath,
    Monotone,
    Number,
    Offset,
    Power,
    Progress,
    Report,
    Scheduler,
    Scored,
    Seed,
    Standardize,
    TableFile,
    Text,
    Theta,
    Timeout,
    Tol,
    Unseen,
    Weights,
    Workers,
    flag,
)
from talglm.cli.help_text import Command, CommandGroup
from talglm.cli.outcome import FIT_FIELDS, Outcome
from talglm.errors import SpecError

app = typer.Typer(
    cls=CommandGroup,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 2 bad flag or formula; 3 bad or absent data; 4 no usable estimate; "
    "5 cluster or storage unavailable; 130 interrupted; 143 terminated.",
)


def _show_version(is_asked: bool) -> None:
    """Print the version and end, if --version was given."""
    if is_asked:
        typer.echo(f"talglm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Generalized linear models for data larger than memory."""


@app.command(cls=Command)
def fit(
    data: Data,
    formula: Formula,
    family: Family = "gaussian",
    link: Link = None,
    power: Power = None,
    theta: Theta = None,
    alpha: Annotated[Number, flag(MODEL, "The strength of an elastic-net penalty.", "X")] = None,
    l1_ratio: Annotated[Number, flag(MODEL, "Its L1 share: 0 is ridge (default), 1 is lasso.", "X")] = None,
    standardize: Standardize = False,
    factors: Factors = None,
    bounds: Bounds = None,
    monotone: Monotone = None,
    firth: Annotated[
        bool, flag(MODEL, "Firth's penalty, which copes with separation.", None, "--firth")
    ] = False,
    by: Annotated[
        Text, flag(MODEL, "A model for each value of this. --out and --checkpoint are then folders.", "EXPR")
    ] = None,
    random_cov: Annotated[
        Text, flag(MODEL, "Covariances of the random effects, as CSV or Parquet.", "FILE")
    ] = None,
    nagq: Annotated[
        int, flag(MODEL, "1 for glmer's estimate of a mixed model; 0 (default) for the mode.", "N")
    ] = 0,
    reml: Annotated[
        bool | None,
        flag(MODEL, "Fit a linear mixed model by REML (default), or not.", None, "--reml/--no-reml"),
    ] = None,
    weights: Weights = None,
    freq_weights: FreqWeights = None,
    offset: Offset = None,
    exposure: Exposure = None,
    filter: Filter = None,
    missing: Missing = "drop",
    csv: Csv = None,
    cov: Annotated[str, flag(ERRORS, "classical (default), observed, or HC0 to HC3.", "KIND")] = "classical",
    cluster_by: Annotated[
        list[str] | None, flag(ERRORS, "Cluster the standard errors. Give it twice for two ways.", "COLUMN")
    ] = None,
    solver: Annotated[
        str,
        flag(
            SOLVER,
            "auto (default), irls, newton, newton-stein, leverage, fixed-hessian, bfgs, lbfgs, "
            "gradient-descent, subsample or rand-iwls.",
            "NAME",
        ),
    ] = "auto",
    solver_option: Annotated[
        list[str] | None, flag(SOLVER, "Such as rank=10. May be repeated.", "KEY=VALUE")
    ] = None,
    tol: Tol = 1e-3,
    max_passes: MaxPasses = 100,
    start: Annotated[Text, flag(SOLVER, "Start from an earlier model.", "MODEL")] = None,
    seed: Seed = 0,
    checkpoint: Checkpoint = None,
    summaries: Annotated[
        Text,
        flag(
            SOLVER,
            "Keep a summary of each file here, so that a later fit reads only what is new. "
            "Summaries hold sampled rows of the data.",
            "FOLDER",
        ),
    ] = None,
    out: Annotated[
        Text, flag(OUTPUT, "Write the model here, if the fit succeeds.", "MODEL", "--out", "-o")
    ] = None,
    strict: Annotated[
        bool, flag(OUTPUT, "Also fail on missing values, aliasing or separation.", None, "--strict")
    ] = False,
    exponentiate: Exponentiate = False,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
    cache: Cache = None,
    disk: Disk = None,
) -> None:
    """Fit a model and print its summary."""
    with Outcome(as_json, report, **FIT_FIELDS).running() as outcome:
        from talglm.cli import actions, flag_values, many_models

        options = {
            "family": flag_values.family_from(family, link, power=power, theta=theta),
            "penalty": flag_values.penalty_from(alpha, l1_ratio, standardize, factors, firth),
            "solver": flag_values.solver_from(solver, solver_option or []),
            "start": start and actions.load(start),
            "random_cov": random_cov,
            "nagq": nagq,
            "reml": reml,
            **flag_values.constraints_from(bounds, monotone),
            "weights": weights,
            "freq_weights": freq_weights,
            "offset": offset,
            "exposure": exposure,
            "filter": filter,
            "missing": missing,
            "cov": cov,
            "cluster_by": flag_values.clusters_from(cluster_by),
            "tol": tol,
            "max_passes": max_passes,
            "seed": seed,
            "checkpoint": checkpoint,
            "summaries": summaries,
            "progress": progress,
        }
        machines = flag_values.machines_from(scheduler, workers, timeout, cache, disk)
        rows = flag_values.data_from(data, csv)
        switches = {"strict": strict, "exponentiate": exponentiate}
        if by is None:
            actions.fit(outcome, formula, rows, options, machines, out, **switches)
        else:
            many_models.fit_by(outcome, formula, rows, by, options, machines, out, **switches)


@app.command(cls=Command)
def path(
    data: Data,
    formula: Formula,
    family: Family = "gaussian",
    link: Link = None,
    power: Power = None,
    theta: Annotated[Number, flag(MODEL, "The negative binomial's theta, which a path needs.", "X")] = None,
    alphas: Annotated[
        str, flag(MODEL, "How many strengths (default 100), or a list: 0.1,0.01.", "N|LIST")
    ] = "100",
    l1_ratio: Annotated[float, flag(MODEL, "The L1 share: 1 is lasso (default), 0 is ridge.", "X")] = 1.0,
    standardize: Standardize = False,
    factors: Factors = None,
    bounds: Bounds = None,
    monotone: Monotone = None,
    folds: Annotated[
        str, flag(ROWS, "How many folds (default 5), what names them, or none.", "N|EXPR")
    ] = "5",
    fold_by: Annotated[Text, flag(ROWS, "Rows that share this value share a fold.", "EXPR")] = None,
    weights: Weights = None,
    freq_weights: FreqWeights = None,
    offset: Offset = None,
    exposure: Exposure = None,
    filter: Filter = None,
    missing: Missing = "drop",
    csv: Csv = None,
    tol: Tol = 1e-3,
    max_passes: MaxPasses = 100,
    seed: Seed = 0,
    checkpoint: Checkpoint = None,
    out: Annotated[Text, flag(OUTPUT, "Write the best model here.", "MODEL", "--out", "-o")] = None,
    one_se: Annotated[
        bool, flag(OUTPUT, "Write the simplest model within one standard error of it.", None, "--one-se")
    ] = False,
    table: Annotated[
        Text, flag(OUTPUT, "Write each alpha's scores and coefficients, as Parquet or .csv.", "FILE")
    ] = None,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
    cache: Cache = None,
    disk: Disk = None,
) -> None:
    """Fit a lasso, ridge or elastic net for many strengths, and cross-validate them."""
    with Outcome(as_json, report, **FIT_FIELDS).running() as outcome:
        from talglm.cli import flag_values, many_models

        options = {
            "family": flag_values.family_from(family, link, power=power, theta=theta),
            **flag_values.constraints_from(bounds, monotone),
            "weights": weights,
            "freq_weights": freq_weights,
            "offset": offset,
            "exposure": exposure,
            "filter": filter,
            "missing": missing,
            "tol": tol,
            "max_passes": max_passes,
            "seed": seed,
            "checkpoint": checkpoint,
            "progress": progress,
        }
        plan = flag_values.plan_from(l1_ratio, alphas, folds, fold_by, standardize, factors)
        machines = flag_values.machines_from(scheduler, workers, timeout, cache, disk)
        many_models.path(
            outcome,
            formula,
            flag_values.data_from(data, csv),
            plan,
            options,
            machines,
            out,
            table,
            one_se=one_se,
        )


@app.command(cls=Command)
def predict(
    model: ModelPath,
    data: Data,
    out: Annotated[str, flag(OUTPUT, "A folder for the Parquet files.", "DIR", "--out", "-o")],
    keep: Annotated[
        list[str] | None, flag(OUTPUT, "Copy this column too. May be repeated.", "COLUMN")
    ] = None,
    kind: Annotated[str, flag(OUTPUT, "response (default) or link.", "KIND")] = "response",
    interval: Annotated[Number, flag(OUTPUT, "Add a confidence interval, such as 0.95.", "LEVEL")] = None,
    unseen: Unseen = "raise",
    csv: Csv = None,
    exposure: Annotated[
        Number, flag(OUTPUT, "In place of the model's exposure; 1 gives a rate.", "X")
    ] = None,
    offset: Annotated[Number, flag(OUTPUT, "In place of the model's offset.", "X")] = None,
    random_effects: Annotated[bool, flag(OUTPUT, "Whether to add those of a mixed model.")] = True,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
) -> None:
    """Write a prediction for every row, as Parquet."""
    with Outcome(as_json, report).running() as outcome:
        from talglm.cli import actions, flag_values

        machines = flag_values.machines_from(scheduler, workers, timeout)
        actions.predict(
            outcome,
            model,
            flag_values.data_from(data, csv),
            out,
            machines,
            keep=keep or [],
            kind=kind,
            interval=interval,
            unseen=unseen,
            random_effects=random_effects,
            constants={"exposure": exposure, "offset": offset},
            progress=progress,
        )


@app.command(cls=Command)
def evaluate(
    model: ModelPath,
    data: Data,
    filter: Scored = None,
    unseen: Unseen = "raise",
    csv: Csv = None,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
) -> None:
    """Score a model on data."""
    with Outcome(as_json, report).running() as outcome:
        from talglm.cli import actions, flag_values

        actions.evaluate(
            outcome,
            model,
            flag_values.data_from(data, csv),
            filter,
            unseen,
            flag_values.machines_from(scheduler, workers, timeout),
            progress=progress,
        )


@app.command(cls=Command)
def summary(
    model: ModelPath,
    html: Annotated[Text, flag(OUTPUT, "Also write a report with pictures, as one file.", "FILE")] = None,
    data: Annotated[
        list[str] | None, flag(OUTPUT, "Data for the report's scores and actual against expected.", "DATA")
    ] = None,
    holdout: Annotated[
        list[str] | None, flag(OUTPUT, "Data that the fit did not use, to score beside it.", "DATA")
    ] = None,
    holdout_filter: Annotated[
        Text, flag(ROWS, "The holdout's rows, of --holdout or else of --data.", "EXPR")
    ] = None,
    filter: Scored = None,
    level: Level = 0.95,
    exponentiate: Exponentiate = False,
    unseen: Unseen = "raise",
    csv: Csv = None,
    as_json: AsJson = False,
) -> None:
    """Print a saved model's summary."""
    with Outcome(as_json).running() as outcome:
        from talglm.cli import actions, flag_values

        if csv and not (data or holdout):
            raise SpecError("--csv says how to read --data, and none is given.")
        actions.summarise(
            outcome,
            model,
            html,
            flag_values.data_from(data, csv) if data else None,
            filter,
            level,
            unseen,
            exponentiate=exponentiate,
            holdout=flag_values.data_from(holdout, csv) if holdout else None,
            holdout_condition=holdout_filter,
        )


@app.command(cls=Command)
def effects(
    model: ModelPath,
    out: TableFile = None,
    level: Level = 0.95,
    exponentiate: Exponentiate = False,
    as_json: AsJson = False,
) -> None:
    """Write what every level of every term adds to the linear predictor."""
    with Outcome(as_json).running() as outcome:
        from talglm.cli import tables

        tables.effects(outcome, model, out, level, exponentiate=exponentiate)


@app.command(cls=Command)
def rating(
    model: ModelPath,
    data: Annotated[
        list[str] | None, typer.Argument(help="Data for the exposure of each level.", metavar="[DATA]")
    ] = None,
    out: TableFile = None,
    bands: Annotated[int, flag(OUTPUT, "For a curve that has no whole numbers; default 100.", "N")] = 100,
    level: Level = 0.95,
    filter: Scored = None,
    unseen: Unseen = "raise",
    csv: Csv = None,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
) -> None:
    """Write the rating table: a base rate, and factors that multiply to the price."""
    with Outcome(as_json, report).running() as outcome:
        from talglm.cli import flag_values, tables

        if not data and (csv or filter is not None):
            raise SpecError("--csv and --filter are for DATA, and none is given.")
        choice = tables.rows_from(data, csv, filter, unseen, progress=progress) if data else None
        machines = flag_values.machines_from(scheduler, workers, timeout)
        tables.rating(outcome, model, choice, out, machines, level, bands)


@app.command(cls=Command)
def calibration(
    model: ModelPath,
    data: Data,
    out: TableFile = None,
    by: Annotated[Text, flag(OUTPUT, "Group the rows by this, and not by their prediction.", "EXPR")] = None,
    bins: Annotated[int, flag(OUTPUT, "Of about equal weight; default 20.", "N")] = 20,
    against: Annotated[
        Text, flag(OUTPUT, "A double lift against this amount. For a rate, write 'rate * years'.", "EXPR")
    ] = None,
    against_model: Annotated[Text, flag(OUTPUT, "A double lift against this model.", "MODEL")] = None,
    filter: Scored = None,
    unseen: Unseen = "raise",
    csv: Csv = None,
    as_json: AsJson = False,
    report: Report = None,
    progress: Progress = True,
    scheduler: Scheduler = None,
    workers: Workers = None,
    timeout: Timeout = None,
) -> None:
    """Write actual against expected, or a double lift."""
    with Outcome(as_json, report).running() as outcome:
        from talglm.cli import flag_values, tables

        choice = tables.rows_from(data, csv, filter, unseen, progress=progress)
        machines = flag_values.machines_from(scheduler, workers, timeout)
        tables.calibration(outcome, model, choice, out, machines, by, bins, against, against_model)


@app.command(cls=Command)
def sql(
    model: ModelPath,
    dialect: Annotated[
        str, flag(OUTPUT, "duckdb (default), postgres, sqlite, spark, snowflake or bigquery.", "NAME")
    ] = "duckdb",
    kind: Annotated[str, flag(OUTPUT, "response (default) or link.", "KIND")] = "response",
    unseen: Annotated[str, flag(ROWS, "For a new level: nan (default), base or raise.", "RULE")] = "nan",
    exposure: Annotated[
        Number, flag(OUTPUT, "In place of the model's exposure; 1 gives a rate.", "X")
    ] = None,
    offset: Annotated[Number, flag(OUTPUT, "In place of the model's offset.", "X")] = None,
    random_effects: Annotated[bool, flag(OUTPUT, "Whether to add those of a mixed model.")] = True,
    of_class: Annotated[
        Text, flag(OUTPUT, "For a model of classes, the one that is wanted.", "CLASS")
    ] = None,
    types: Annotated[
        list[str] | None, flag(ROWS, "A column's type, if not the fit's. May be repeated.", "COLUMN=TYPE")
    ] = None,
    tables: Annotated[
        Text, flag(OUTPUT, "Read many levels from tables whose names start so.", "NAME")
    ] = None,
    setup: Annotated[Text, flag(OUTPUT, "Write the statements that make those tables here.", "FILE")] = None,
    out: Annotated[
        Text, flag(OUTPUT, "Write the expression here. By default it is printed.", "FILE", "--out", "-o")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a model's prediction as one expression of SQL."""
    with Outcome(as_json).running() as outcome:
        from talglm.cli import actions, flag_values

        if (tables is None) != (setup is None):
            raise SpecError("Give both --tables, which names the lookup tables, and --setup, for their SQL.")
        options = {
            "dialect": dialect,
            "kind": kind,
            "unseen": unseen,
            "offset": offset,
            "exposure": exposure,
            "random_effects": random_effects,
            "of_class": of_class,
            "tables": tables,
            "types": flag_values.types_from(types),
        }
        actions.sql(outcome, model, options, out, setup)


@app.command(cls=Command)
def simulate(
    folder: Annotated[str, typer.Argument(help="A new or empty folder.", metavar="DIR")],
    rows: Annotated[int, flag(ROWS, "How many rows.", "N")],
    features: Annotated[int, flag(ROWS, "How many columns x0, x1, ... beside y.", "P")],
    family: Annotated[str, flag(MODEL, "The family of y; default gaussian, as in fit.", "NAME")] = "gaussian",
    seed: Annotated[int, flag(ROWS, "Default 0.", "S")] = 0,
    as_json: AsJson = False,
) -> None:
    """Write synthetic Parquet data to try things on."""
    with Outcome(as_json).running() as outcome:
        from talglm.cli import actions

        actions.simulate(outcome, folder, rows, features, family, seed)
