"""The cache of compiled loops may fail in any way, at the cost of compiling again."""

import errno
import runpy
import shutil

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

LOOP = """
from talglm.kernels.loops.compiling import compiled

@compiled
def loop(x):
    return x + {step}
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def define(tmp_path, cache):
    """Gives the loop as a new process would have it."""

    def defined(step=None):
        if step:
            (tmp_path / "loop.py").write_text(LOOP.format(step=step))
        return runpy.run_path(str(tmp_path / "loop.py"), run_name=__name__)["loop"]

    return defined


def outcome(loop):
    """The result, and whether its code came from the cache."""
    return loop(1), bool(loop.stats.cache_hits)


def test_a_sound_cache_is_used(define):
    assert [outcome(define(1)), outcome(define())] == [(2, False), (2, True)]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "zeros within": lambda content: content[:100] + bytes(100) + content[200:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_written_anew(define, cache, files, damage):
    define(1)(1)
    (file,) = cache.rglob(files)
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [outcome(define()), outcome(define())] == [(2, False), (2, True)]


def test_a_full_disk_does_not_bring_back_an_older_loop(define, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    define(1)(1)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [outcome(define(100)), outcome(define())] == [(101, False), (101, False)]


def test_a_cache_that_becomes_unwritable(define, cache):
    loop = define(1)
    shutil.rmtree(cache)
    cache.touch()
    assert outcome(loop) == (2, False)
