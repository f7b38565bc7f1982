"""Machine code is compiled once and runs without numba. Its cache may fail in any way."""

import subprocess
import sys

import numpy as np
import pytest

from talglm.kernels import code_cache
from talglm.kernels.loops import compiling
from talglm.kernels.machine_code import Loop


@compiling.compiled
def weighted_total(matrix, weight):
    total = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            total += weight * (i + 1) * matrix[i, j]
    return total


@compiling.compiled
def allocating(size):
    return np.zeros(size).sum()


@compiling.compiled
def count_steps(step):
    return len(range(0, 10, step))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(cache, monkeypatch):
    """Gives a function that runs a loop as a new process would, and says whether it had to be compiled."""
    calls, compile_ = [], compiling.machine_code
    monkeypatch.setattr(compiling, "machine_code", lambda *given: calls.append(given) or compile_(*given))

    def run():
        calls.clear()
        assert Loop(__name__, "weighted_total")(np.ones((2, 3)), 0.5) == 4.5
        return bool(calls)

    return run


def test_a_sound_cache_is_used(compiles):
    assert [compiles(), compiles()] == [True, False]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "zeros within": lambda content: content[:100] + bytes(100) + content[200:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_written_anew(compiles, cache, damage):
    compiles()
    (file,) = cache.rglob("*.loop")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_cache_that_cannot_be_written_costs_only_time(compiles, cache):
    cache.touch()
    assert [compiles(), compiles()] == [True, True]


def test_a_change_of_the_source_is_noticed(compiles, tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "_SOURCES", tmp_path)
    monkeypatch.setattr(code_cache, "_build_at_start", code_cache._build)
    for source in ("one", "two"):
        (tmp_path / "loop.py").write_text(source)
        assert [compiles(), compiles()] == [True, False]


def test_nothing_is_stored_once_the_source_has_changed_under_the_process(compiles, tmp_path, monkeypatch):
    code_cache._build_at_start()
    monkeypatch.setattr(code_cache, "_SOURCES", tmp_path)
    assert [compiles(), compiles()] == [True, True]


def test_each_kind_of_argument_gets_its_own_code(cache):
    loop, matrix = Loop(__name__, "weighted_total"), np.arange(12).reshape(3, 4)
    for given, weight in [(matrix, 2), (matrix.T[::-1], 2), (matrix.astype("f4"), np.float32(0.5))]:
        assert loop(given, weight) == weight * np.arange(1, len(given) + 1) @ given.sum(axis=1)


def test_a_loop_that_needs_numba_is_refused(cache):
    with pytest.raises(Exception, match=r"NRT|stand alone|allocat"):
        Loop(__name__, "allocating")(3)


def test_a_loop_that_raises_gives_no_result(cache):
    loop = Loop(__name__, "count_steps")
    assert loop(3) == 4
    with pytest.raises(RuntimeError):
        loop(0)


def test_cached_code_runs_without_numba(cache):
    keys = np.arange(3)
    assert Loop("talglm.kernels.loops.runs", "count_union")(keys, keys + 1) == 4
    code = """
import sys, numpy as np
from talglm.kernels.machine_code import loops
assert loops.runs.count_union(np.arange(3), np.arange(1, 9)) == 9
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
