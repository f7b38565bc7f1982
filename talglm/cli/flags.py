"""The flags that several commands have."""

from typing import Annotated, Any

import typer


def flag(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    """Return a flag's declaration: the panel of --help that shows it, its text, and its value's name."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


# The panels of --help.
MODEL = "Model"
ROWS = "Rows"
ERRORS = "Standard errors"
SOLVER = "Solver"
OUTPUT = "Output"
MACHINES = "Machines"

Text = str | None
Number = float | None
Data = Annotated[
    list[str],
    typer.Argument(
        help="Parquet, Feather or CSV files, folders, globs or URLs; or a Delta or Iceberg table.",
        metavar="DATA",
    ),
]
Csv = Annotated[
    list[str] | None,
    flag(ROWS, "An option of read_csv, such as decimal=, or types=zip:text. May be repeated.", "KEY=VALUE"),
]
ModelPath = Annotated[str, typer.Argument(help="A model file from `talglm fit --out`.", metavar="MODEL")]
AsJson = Annotated[bool, flag(OUTPUT, "Print one line of JSON, last of all output.", None, "--json")]
Report = Annotated[Text, flag(OUTPUT, "Write that line of JSON to a file.", "FILE")]
Progress = Annotated[bool, flag(OUTPUT, "A bar in a terminal; otherwise a line for each pass.")]
TableFile = Annotated[
    Text, flag(OUTPUT, "A .csv, .xlsx or .parquet file. By default it is printed.", "FILE", "--out", "-o")
]
Level = Annotated[float, flag(OUTPUT, "Of the intervals; default 0.95.", "X")]
Exponentiate = Annotated[bool, flag(OUTPUT, "Show odds or rate ratios.", None, "--exponentiate")]
Unseen = Annotated[str, flag(ROWS, "For a new level: raise (default), nan or base.", "RULE")]
Scored = Annotated[
    Text, flag(ROWS, "Score these rows, in place of the fit's filter; True for all.", "EXPR", "--filter")
]
Scheduler = Annotated[Text, flag(MACHINES, "A Dask scheduler's address, or its file.", "ADDRESS")]
Workers = Annotated[int | None, flag(MACHINES, "Start this many local worker processes.", "N")]
Timeout = Annotated[Text, flag(MACHINES, "How long to wait for a scheduler or worker; default 60s.", "TIME")]
Formula = Annotated[str, flag(MODEL, "Such as 'y ~ x + log(z) + g + (1 | id)'.", "TEXT", "--formula", "-f")]
Family = Annotated[
    str,
    flag(
        MODEL,
        "gaussian (default), binomial, poisson, quasibinomial, quasipoisson, gamma, inverse-gaussian, "
        "tweedie, negative-binomial, ordinal or multinomial.",
        "NAME",
    ),
]
Link = Annotated[
    Text,
    flag(
        MODEL,
        "identity, log, logit, probit, cloglog, cauchit, inverse, inverse-squared or sqrt.",
        "NAME",
    ),
]
Power = Annotated[Number, flag(MODEL, "The Tweedie power; default 1.5.", "X")]
Theta = Annotated[Number, flag(MODEL, "The negative binomial's theta; by default estimated.", "X")]
Weights = Annotated[Text, flag(ROWS, "Precision weights, or binomial trials.", "EXPR")]
FreqWeights = Annotated[Text, flag(ROWS, "How many rows each row stands for.", "EXPR")]
Offset = Annotated[Text, flag(ROWS, "Added to the linear predictor.", "EXPR")]
Exposure = Annotated[Text, flag(ROWS, "Its log is added to the linear predictor.", "EXPR")]
Filter = Annotated[Text, flag(ROWS, "Use only the rows where this is true.", "EXPR")]
Missing = Annotated[str, flag(ROWS, "For a null or NaN: drop (default) or raise.", "RULE")]
Tol = Annotated[float, flag(SOLVER, "Accuracy in standard errors; default 0.001.", "X")]
MaxPasses = Annotated[int, flag(SOLVER, "The budget of passes; default 100.", "N")]
Seed = Annotated[int, flag(SOLVER, "The seed of all sampling; default 0.", "N")]
Checkpoint = Annotated[Text, flag(SOLVER, "Save each step here, and resume from it.", "PATH")]
Cache = Annotated[Text, flag(MACHINES, "Memory for keeping data between passes, such as 2GiB or 0.", "SIZE")]
Disk = Annotated[
    Text, flag(MACHINES, "Local disk for keeping data between reads, such as 50GB or 0.", "SIZE")
]
Standardize = Annotated[
    bool, flag(MODEL, "Penalise in units of each column's standard deviation.", None, "--standardize")
]
Factors = Annotated[
    list[str] | None, flag(MODEL, "Multiply a term's penalty; 0 frees it. May be repeated.", "TERM=X")
]
Bounds = Annotated[
    list[str] | None, flag(MODEL, "Limits, such as x=0,1 or x=0,none. May be repeated.", "TERM=LOW,HIGH")
]
Monotone = Annotated[
    list[str] | None, flag(MODEL, "Such as 'C(band)=increasing', or decreasing. May be repeated.", "TERM=WAY")
]
