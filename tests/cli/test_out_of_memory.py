"""The command's report when memory runs out."""

import errno
import json
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from services import Process, table
from typer.testing import CliRunner

from talglm.cli import app

EXABYTE = 1 << 60


@pytest.fixture
def file(tmp_path):
    pq.write_table(table(100), tmp_path / "a.parquet")
    return tmp_path / "a.parquet"


def raising(error):
    def fail():
        raise error

    return fail


def report_when(fail, file, monkeypatch):
    """It fails while a file is read, where other faults are put down to the file."""
    monkeypatch.setattr(pq.ParquetFile, "read_row_groups", lambda *arguments, **options: fail())
    result = CliRunner().invoke(app, ["fit", str(file), "-f", "y ~ x0", "--json"])
    return json.loads(result.stdout), result.stderr


FAILURES = {
    "python": lambda: bytearray(EXABYTE),
    "numpy": lambda: np.empty(EXABYTE, np.uint8),
    "arrow": lambda: pa.allocate_buffer(EXABYTE),
    "system": raising(OSError(errno.ENOMEM, "Cannot allocate memory")),
    "thread": raising(RuntimeError("can't start new thread")),
    "arrow's thread": raising(pa.ArrowException("Unknown error: Failed to launch worker thread")),
    "thrift": raising(OSError("Couldn't deserialize thrift: std::bad_alloc")),
    "library": raising(ImportError("libarrow.so: failed to map segment from shared object")),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_each_librarys_way_of_saying_so(file, monkeypatch, failure):
    report, log = report_when(FAILURES[failure], file, monkeypatch)
    assert (report["exit_code"], report["status"]) == (4, "error")
    assert report["error"].startswith("Ran out of memory. Give the job")
    assert "Traceback" not in log


def test_other_faults_are_not_put_down_to_memory(file, monkeypatch):
    assert report_when(raising(RuntimeError("a bug")), file, monkeypatch)[0]["exit_code"] == 1
    absent = CliRunner().invoke(app, ["summary", str(file.with_name("out of memory"))])
    assert absent.exit_code == 3


HALF_IMPORTED = """
import threading
from talglm.cli.outcome import Outcome
from talglm.cli.signals import own_process

with own_process(), Outcome(as_json=True).running():
    (loader := threading.Thread(target=bytearray, args=[1 << 60])).start()
    loader.join()
    raise ImportError("cannot import name 'loops'")
"""


def test_in_the_thread_that_loads_the_compiler():
    with Process("-c", HALF_IMPORTED) as job:
        assert job.wait() == 4, job.output
    assert "Traceback" not in job.output


NO_ROOM_FOR_THREADS = """
import resource, threading, psutil, talglm.cli.actions
from talglm.cli import main

threading.stack_size(1 << 30)
limit = psutil.Process().memory_info().vms + (3 << 29)  # the thread that hears signals takes the first
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_under_a_real_limit(file, tmp_path):
    with Process("-c", NO_ROOM_FOR_THREADS, "fit", file, "-f", "y ~ x0", "--report", tmp_path / "r") as job:
        assert job.wait() == 4, job.output
    assert job.output.startswith("talglm: error: Ran out of memory")
    assert len(job.lines) == 1
    assert json.loads((tmp_path / "r").read_text())["exit_code"] == 4
