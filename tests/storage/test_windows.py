"""What differs on Windows, as far as another system can imitate it."""

import errno
import ntpath
import os
import signal
from types import SimpleNamespace

import dask
import pytest
from services import Process

import talglm
from talglm import storage
from talglm.engine import connecting
from talglm.storage import Location


def fill(folder, content):
    with Location.of(folder).replacing_folder("predictions") as draft:
        (draft / "part-0.parquet").write(content)


def test_resolved_paths_have_backslashes(rows, tmp_path, monkeypatch):
    path = SimpleNamespace(**vars(os.path) | {"realpath": lambda p: ntpath.normpath(os.path.realpath(p))})
    monkeypatch.setattr(storage, "os", SimpleNamespace(**vars(os) | {"sep": "\\", "path": path}))
    monkeypatch.chdir(tmp_path)
    for content in (b"old", b"new"):
        (model := talglm.fit("amount ~ x", rows, checkpoint="job/state")).save("job/model.json")
        fill("job/out", content)
    assert talglm.load("job/model.json").coef.equals(model.coef)
    assert (tmp_path / "job/out/part-0.parquet").read_bytes() == b"new"
    assert (os.listdir(), sorted(os.listdir("job"))) == (["job"], ["model.json", "out", "state"])


@pytest.fixture
def held_open(monkeypatch):
    """Gives a list. Each rename takes an item from it, and fails if there was one."""
    holders = []

    def sharing(rename):
        def attempt(source, target):
            if holders and holders.pop():
                error = PermissionError(errno.EACCES, "The file is being used by another process")
                error.winerror = 32
                raise error
            rename(source, target)

        return attempt

    monkeypatch.setattr(storage, "BACK_OFF_SECONDS", [0.0] * 4)
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, sharing(getattr(os, name)))
    return holders


def test_a_rename_waits_for_whoever_has_the_file_open(tmp_path, held_open):
    held_open += [True] * 2
    Location.of(tmp_path / "model").write(b"old")
    for content in (b"old", b"new"):
        held_open += [False, True] * 4
        fill(tmp_path / "out", content)
    assert (tmp_path / "out/part-0.parquet").read_bytes() == b"new"

    held_open[:] = [True] * 5
    with pytest.raises(talglm.DataError, match=r"Cannot write .*model: The file is being used"):
        Location.of(tmp_path / "model").write(b"new")
    assert (tmp_path / "model").read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == ["model", "out"]


def test_a_drive_letter_is_not_the_host_of_a_scheduler(monkeypatch):
    monkeypatch.setattr(connecting, "os", SimpleNamespace(path=ntpath))
    assert connecting._address_of("tcp://127.0.0.1:1") == "tcp://127.0.0.1:1"
    with (
        dask.config.set({"talglm.timeout": 0.01}),
        pytest.raises(talglm.UnavailableError, match="not appear"),
    ):
        connecting._address_of(r"C:\jobs\scheduler.json")


CTRL_BREAK = """
import signal, time
signal.SIGBREAK = signal.SIGUSR1
from talglm.cli.outcome import Outcome
from talglm.cli.signals import own_process

with own_process(), Outcome(as_json=True).running():
    print("busy", flush=True)
    time.sleep(600)
"""


def test_ctrl_break_is_an_interruption():
    with Process("-c", CTRL_BREAK) as job:
        job.until(lambda: "busy" in job.output)
        job.signal(signal.SIGUSR1)
        assert (job.wait(), job.report["status"]) == (130, "interrupted")
