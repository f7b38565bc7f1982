"""A fit tells `logging` of its start, its reads and its end, and is otherwise silent."""

import logging

import pytest
from conftest import make_rows
from services import web_server
from typer.testing import CliRunner

import talglm
from talglm.cli import app

ROWS = make_rows(400)[["x", "g", "count", "yes"]]


def messages(caplog, level=logging.INFO):
    assert all(record.name.startswith("talglm.") for record in caplog.records)
    return [record.getMessage() for record in caplog.records if record.levelno == level]


def test_one_record_for_each_read_between_the_start_and_the_end(caplog, monkeypatch):
    monkeypatch.setattr("talglm.engine.held_rows.WORTH_THREADS_BYTES", 0)  # sums of a sample are no reads
    with caplog.at_level(logging.DEBUG, "talglm"):
        model = talglm.fit("count ~ x + g", make_rows(20_000), family="poisson")
    start, *reads, end = messages(caplog)
    assert start == "fitting count ~ x + g (poisson) to the data frame"
    assert all(purpose in read for purpose, read in zip(model.history.purpose, reads, strict=True))
    assert (
        end
        == f"fitted count ~ x + g: 20,000 rows, 5 coefficients, {model.n_passes} passes of irls, converged"
    )
    assert any("over the data: objective" in message for message in messages(caplog, logging.DEBUG))


def test_a_path_many_models_and_a_failure_have_their_ends(caplog):
    with caplog.at_level(logging.INFO, "talglm"):
        path = talglm.fit_path("count ~ x", ROWS, alphas=3, folds=None)
        assert messages(caplog)[-1] == f"fitted count ~ x: a path of 3 strengths, {path.n_passes} passes"
        talglm.fit_many("count ~ x", ROWS, by="g")
        assert messages(caplog)[-1] == "fitted 4 of 4 models"
        with pytest.raises(talglm.DataError):
            talglm.fit("x ~ g", ROWS, family="poisson")
    assert messages(caplog)[-1].startswith("could not fit x ~ g: ")


def test_no_record_has_the_credentials_of_a_url(caplog, tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    with web_server(tmp_path, honours_ranges=True) as server, caplog.at_level(logging.DEBUG, "talglm"):
        url = server.url.replace("://", "://ann:secret@") + "/rows.parquet?signature=secret"
        talglm.fit("count ~ x", url)
    assert f"{server.url}/rows.parquet" in caplog.text
    assert "secret" not in caplog.text


def test_the_command_tells_of_each_read_once(tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    said = CliRunner().invoke(app, ["fit", str(tmp_path / "rows.parquet"), "-f", "count ~ x"]).stderr
    assert said.count("pass 1 ") == 1
    assert "fitting count" not in said
