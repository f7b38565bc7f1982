import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.families.catalogue import FAMILIES

ROWS = make_rows(1000).assign(
    hole=lambda rows: rows.x.mask(rows.index < 3), tags=lambda rows: [[k] for k in rows.k]
)
pytestmark = [
    pytest.mark.filterwarnings(f"always::talglm.{kind}Warning")
    for kind in ("Data", "Convergence", "Separation")
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_parquet("data", partition_cols=["h"], index=False)


def run(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def test_help_imports_nothing_heavy():
    code = "import sys, talglm.cli; sys.exit(bool({'numpy', 'pandas', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    shown = subprocess.run(
        [sys.executable, "-m", "talglm", "fit", "--help"], capture_output=True, text=True, check=True
    )
    assert "Fit a model" in shown.stdout


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--family tweedie --power 1.3 --exposure z --weights w",
            {"family": talglm.families.Tweedie(1.3), "exposure": "z", "weights": "w"},
        ),
        (
            "--family negative-binomial --theta 2 --offset z --cov HC2",
            {"family": talglm.families.NegativeBinomial(2), "offset": "z", "cov": "HC2"},
        ),
        (
            "--link log --freq-weights k --cluster-by site --filter z<2",
            {"link": "log", "freq_weights": "k", "cluster_by": "site", "filter": "z<2"},
        ),
        ("--alpha 0.5 --l1-ratio 0 --cache 0", {"penalty": talglm.ElasticNet(0.5)}),
        ("--solver newton-stein --solver-option rank=2 --solver-option secant=False", {}),
        (
            "--solver subsample --solver-option scores=working --solver-option sample-size=3e2 --seed 4",
            {"solver": talglm.solvers.Subsample("working", 300), "seed": 4},
        ),
    ],
)
def test_flags_are_the_options(flags, options):
    result = run("fit", "data", "--formula", "spread ~ x + h", *flags.split(), "--out", "model.json")
    assert result.exit_code == 0, result.output
    assert_same_fit(talglm.load("model.json"), talglm.fit("spread ~ x + h", "data", **options))
    assert result.stdout == run("summary", "model.json").stdout


def test_fit_predict_evaluate_and_report():
    fitted = run(
        "fit",
        "data",
        "-f",
        "yes ~ hole + g",
        "--family",
        "binomial",
        "-o",
        "model.json",
        "--json",
        "--report",
        "report.json",
    )
    report, model = json.loads(fitted.stdout), talglm.load("model.json")
    with open("report.json") as file:
        assert json.load(file) == report
    assert (
        report
        | {"status": "ok", "converged": True, "n_obs": 997, "resumed_from_pass": 0, "model": "model.json"}
        == report
    )
    assert "Dropped 3 rows" in fitted.stderr
    assert fitted.stderr.count("pass ") == report["n_passes"]
    for _ in range(2):  # the second run replaces the first's output
        assert (
            run(
                "predict",
                "model.json",
                "data",
                "--out",
                "out",
                *["--keep", "hole", "--keep", "g", "--keep", "h", "--keep", "tags", "--interval", "0.9"],
            ).exit_code
            == 0
        )
    out = pd.read_parquet("out")
    assert list(out) == ["hole", "g", "h", "tags", "prediction", "lower", "upper"]
    np.testing.assert_allclose(out.prediction, model.predict(out))
    assert json.loads(run("evaluate", "model.json", "data", "--json").stdout)["n_obs"] == 997
    assert (
        run("summary", "model.json", "--html", "report.html", "--data", "data", "--exponentiate").exit_code
        == 0
    )
    with open("report.html", encoding="utf-8") as file:
        page = file.read()
    assert page.count("data:image/png") == 1 + talglm.load("model.json").effects().term[1:].nunique()
    assert "://" not in page


@pytest.mark.parametrize("command", ["", "fit", "predict", "evaluate", "summary", "effects", "simulate"])
def test_help_names_no_type(command):
    shown = run(*command.split(), "--help").stdout
    assert "Show this message" in shown
    assert not re.search(r"<\w+.*>", shown)


@pytest.mark.parametrize(
    ("flag", "offered", "withheld"),
    [
        ("--subset", "--filter", "--offset"),
        ("--var-weights", "--weights", "--freq"),
        ("--famly", "--family", "--f "),
    ],
)
def test_an_unknown_flag_is_not_corrected_to_another_model(flag, offered, withheld):
    result = run("fit", "data", "-f", "yes ~ x", flag, "w")
    assert (result.exit_code, offered in result.stderr, withheld in result.stderr) == (2, True, False)


def test_a_filter_chooses_the_rows_to_score():
    run("fit", "data", "-f", "amount ~ x", "--filter", "k > 1", "-o", "model.json")
    scored = [
        json.loads(run("evaluate", "model.json", "data", "--json", *flags).stdout)["n_obs"]
        for flags in ([], ["--filter", "k == 1"], ["--filter", "True"])
    ]
    assert scored == [(ROWS.k > 1).sum(), (ROWS.k == 1).sum(), len(ROWS)]
    ROWS.drop(columns="k").to_parquet("new.parquet")
    report = ["summary", "model.json", "--html", "report.html", "--data", "new.parquet"]
    assert "--filter" in run(*report).stderr
    assert run(*report, "--filter", "True").exit_code == 0
    assert run("summary", "model.json", "--filter", "True").exit_code == 2


def test_predictions_of_classes():
    run("fit", "data", "-f", "g ~ x", "--family", "multinomial", "-o", "model.json")
    run("predict", "model.json", "data", "--out", "out")
    out = pd.read_parquet("out")
    assert out.prediction.tolist() == out[list("abcd")].idxmax(axis=1).tolist()


@pytest.mark.parametrize(
    ("words", "code", "says"),
    [
        (["data", "-f", "yes ~"], 2, "formula"),
        (["data", "-f", "yes ~ x", "--power", "1.5"], 2, "tweedie"),
        (["data", "-f", "yes ~ x", "--l1-ratio", "1"], 2, "--alpha"),
        (["data", "-f", "yes ~ x", "--solver-option", "rank=1"], 2, "no option"),
        (["data", "-f", "yes ~ x", "--cache", "lots"], 2, "size"),
        (["data", "-f", "yes ~ x", "--disk", "lots"], 2, "disk budget"),
        (["data", "-f", "yes ~ x", "--exponentiate"], 2, "ratios"),
        (["date", "-f", "yes ~ x"], 3, "Did you mean 'data'"),
        (["data", "-f", "yes ~ [bold]"], 2, "Unexpected"),
        (["data", "-f", "yes ~ `[bold]`"], 3, "'[bold]'"),
        (["data", "-f", "yes ~ x", "--start", "nothing.json"], 3, "nothing.json"),
        (["data", "-f", "I(x > 0) ~ x", "--family", "binomial"], 4, "penalty"),
        (["data", "-f", "yes ~ x", "--family", "binomial", "--max-passes", "1"], 4, "not converged"),
        (["data", "-f", "yes ~ hole", "--strict"], 4, "dropped rows"),
        (["data", "-f", "yes ~ x + I(2 * x)", "--strict"], 4, "aliased"),
        (["data", "-f", "yes ~ I(yes * (k == 1))", "--family", "binomial", "--strict"], 4, "separation"),
    ],
)
def test_a_failure_has_its_code_and_keeps_the_old_model(words, code, says, tmp_path):
    (tmp_path / "model.json").write_text("old")
    result = run("fit", *words, "--out", "model.json", "--json")
    assert (result.exit_code, (tmp_path / "model.json").read_text()) == (code, "old")
    assert says in result.stderr
    assert "Traceback" not in result.stderr
    assert json.loads(result.stdout)["status"] != "ok"


def test_predict_never_replaces_what_it_did_not_write(tmp_path):
    run("fit", "data", "-f", "yes ~ g", "-o", "model.json")
    run("simulate", "other", "--rows", 10, "--features", 1)
    for out in ("data", "other", "model.json", "."):
        assert run("predict", "model.json", "data", "--out", out).exit_code in (2, 3)
    run("predict", "model.json", "data", "--out", "out")
    ROWS.assign(g="new").to_parquet("new.parquet")
    assert run("predict", "model.json", "data", "new.parquet", "--out", "out").exit_code == 3
    assert len(pd.read_parquet("out")) == len(pd.read_parquet("data")) == 1000
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_data_has_the_coefficients_that_it_records(family, tmp_path):
    assert run("simulate", "sim", "--rows", 5000, "--features", 3, "--family", family).exit_code == 0
    truth = pd.Series(json.loads((tmp_path / "sim" / "_coefficients.json").read_text()))[1:]
    model = talglm.fit("y ~ .", "sim", family=family)
    names = ("1~" if family == "multinomial" else "") + truth.index
    np.testing.assert_allclose((model.coef[names] - truth.to_numpy()) / model.se[names], 0, atol=4)
