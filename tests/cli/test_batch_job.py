"""The command as a scheduler runs it: killed, stopped, short of disk, and read by its last line."""

import json
import os
import re
import signal

import dask
import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest
from services import FORMULA, Process, QuickProcess, command, repeat_file, run, table, wait_for

import talglm
from talglm.storage import Location

FIT = ("--formula", FORMULA, "--family", "binomial", "--json")
STOP_SECONDS = 5  # the aim is 2; this is the least grace that Airflow gives, and allows for a busy machine


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    pq.write_table(table(20_000), file := tmp_path_factory.mktemp("job") / "small.parquet")
    return file


@pytest.fixture(scope="module")
def large(small):
    pq.write_table(table(200_000), file := small.with_name("large.parquet"))
    return repeat_file(file, small.with_name("large"), 8)


@pytest.fixture(scope="module")
def endless(large):
    """So much that a test never sees the end of it."""
    return repeat_file(large / "0.parquet", large.with_name("endless"), 500)


@pytest.fixture(scope="module")
def model(small):
    talglm.fit(FORMULA, small, family="binomial").save(path := small.with_name("model.json"))
    return path


def files(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def passes(job):
    return [int(number) for number in re.findall(r"^talglm: pass (\d+) ", job.output, re.MULTILINE)]


def python(code, *arguments, kind=QuickProcess):
    """The command, after some code of the test's."""
    return kind("-c", f"{code}\nfrom talglm.cli import main\nmain()", *arguments)


# The worst moment for a kill: a pass is done, and its checkpoint is not yet written.
HANG_AFTER_PASS_2 = """
import time
from talglm.engine.progress import Lines

def finished(self, title, *more, show=Lines.finished):
    show(self, title, *more)
    time.sleep(600 if title.startswith("pass 2 ") else 0)

Lines.finished = finished
"""


def test_after_sigkill_the_same_command_resumes(large, tmp_path):
    arguments = ("fit", large, *FIT, "--solver", "lbfgs", "--cache", 0)
    arguments += ("--checkpoint", tmp_path / "state", "--out", tmp_path / "model")
    with python(HANG_AFTER_PASS_2, *arguments) as killed:
        killed.until(lambda: 2 in passes(killed))
        killed.signal(signal.SIGKILL)
        assert killed.wait() == -signal.SIGKILL
    assert not (tmp_path / "model").exists()

    resumed = run(*arguments)
    assert resumed.report["resumed_from_pass"] == 1
    assert passes(resumed) == list(range(2, resumed.report["n_passes"] + 1))
    with dask.config.set({"talglm.cache": 0}):
        whole = talglm.fit(FORMULA, large, family="binomial", solver="lbfgs")
    pd.testing.assert_series_equal(talglm.load(tmp_path / "model").coef, whole.coef, check_exact=True)

    saved, again = (tmp_path / "model").read_bytes(), run(*arguments)
    assert (passes(again), (tmp_path / "model").read_bytes()) == ([], saved)


def test_sigterm_in_a_fit_keeps_the_previous_model(endless, tmp_path):
    (out := tmp_path / "model.json").write_text("yesterday's")
    with command("fit", endless, *FIT, "--out", out, "--report", tmp_path / "report") as job:
        job.until(lambda: "rows in" in job.output)
        job.signal(signal.SIGTERM)
        assert job.wait(STOP_SECONDS) == 143
    assert (job.report["status"], job.report["model"]) == ("terminated", None)
    assert files(tmp_path) == {"model.json": b"yesterday's", "report": job.lines[-1].encode()}


@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGINT, ()), (signal.SIGINT, ("--workers", 1)), (signal.SIGTERM, ("--workers", 1))],
)
def test_a_signal_keeps_the_previous_predictions(model, endless, tmp_path, number, flags):
    with Location.of(tmp_path / "out").replacing_folder("predictions") as draft:
        (draft / "part-0.parquet").write(b"yesterday's")
    before = files(tmp_path)
    with command("predict", model, endless, "--out", tmp_path / "out", "--json", *flags) as job:
        job.until(lambda: list(tmp_path.glob(".out.*/part-*")))
        family = job.family()
        sockets = [each for process in family for each in process.net_connections()]
        job.signal(number)
        assert job.wait(STOP_SECONDS) == 128 + number
        wait_for(lambda: not any(map(is_alive, family)))
    assert job.report["exit_code"] == 128 + number
    assert "Traceback" not in job.output
    assert files(tmp_path) == before
    listening = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    assert listening == ({"127.0.0.1"} if flags else set())


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    "library",
    [
        "print('busy', flush=True); hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)",
        "try: print('busy', flush=True); time.sleep(600)\n  except BaseException: raise ImportError",
    ],
    ids=["one long call", "another exception"],
)
def test_a_signal_is_obeyed_whatever_a_library_makes_of_it(small, library):
    code = f"import hashlib, time, talglm.api.fit\ndef fit(*a, **k):\n  {library}\ntalglm.api.fit.fit = fit"
    with python(code, "fit", small, *FIT) as job:
        job.until(lambda: "busy" in job.output)
        job.signal(signal.SIGTERM)
        assert (job.wait(STOP_SECONDS), job.report["status"]) == (143, "terminated")


@pytest.mark.parametrize("flag", ["--out", "--checkpoint", "--report"])
def test_an_unwritable_output_is_found_before_the_first_pass(small, flag):
    job = run("fit", small, *FIT, flag, small / "below-a-file", code=3)
    assert f"Cannot write {small}/below-a-file" in job.report["error"]
    assert "rows in" not in job.output


def disk_with_room_for(size):
    return f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"


@pytest.mark.parametrize(("room", "is_found_early"), [(0, True), (5000, False)])
def test_a_full_disk_keeps_the_previous_model(small, tmp_path, room, is_found_early):
    (out := tmp_path / "model.json").write_text("yesterday's")
    with python(disk_with_room_for(room), "fit", small, "-f", "y ~ C(id)", "--json", "--out", out) as job:
        assert job.wait() == 3, job.output
    assert f"Cannot write {out}" in job.report["error"]
    assert bool(passes(job)) != is_found_early
    assert files(tmp_path) == {"model.json": b"yesterday's"}


def test_a_full_disk_keeps_the_previous_predictions(model, small, tmp_path):
    with Location.of(tmp_path / "out").replacing_folder("predictions") as draft:
        (draft / "part-0.parquet").write(b"yesterday's")
    before = files(tmp_path)
    with python(disk_with_room_for(5000), "predict", model, small, "--out", tmp_path / "out") as job:
        assert job.wait() == 3, job.output
    assert files(tmp_path) == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_log_does_not_stop_the_job(small):
    with open("/dev/full", "w") as full:
        assert run("fit", small, *FIT, kind=Process, stderr=full).report["converged"]


def test_the_report_is_the_last_line_and_suits_xcom(small, tmp_path):
    report = tmp_path / "xcom" / "return.json"
    noisy = "import atexit, sys; atexit.register(print, 'a library shuts down', file=sys.stderr)"
    with python(noisy, "fit", small, *FIT, "--report", report, kind=Process) as job:  # imports may be noisy
        assert job.wait() == 0, job.output
    assert report.read_text() == job.lines[-1]
    assert len(job.lines[-1]) < 1000
    assert json.loads(job.lines[-1], parse_constant=pytest.fail)["status"] == "ok"
    assert passes(job) == list(range(1, job.report["n_passes"] + 1))
    assert all(re.fullmatch(r"talglm: [ -~]*\n", line) for line in job.lines[:-1])


DAEMON = """
import multiprocessing, sys
from talglm.cli import main

if __name__ == "__main__":
    task = multiprocessing.get_context("fork").Process(target=main, daemon=True)
    task.start()
    task.join()
    sys.exit(task.exitcode)
"""


@pytest.mark.parametrize("flags", [(), ("--workers", 2)])
def test_from_a_daemonic_process(small, model, tmp_path, flags):
    with Process("-c", DAEMON, "fit", small, *FIT, "--out", tmp_path / "model", *flags) as job:
        assert job.wait() == 0, job.output
    assert job.report["converged"]
    assert all(line.startswith("talglm: ") for line in job.lines[:-1])
    pd.testing.assert_series_equal(talglm.load(tmp_path / "model").coef, talglm.load(model).coef)
