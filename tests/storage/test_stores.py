"""Listings, globs and refusals on stores other than S3, which memory file systems imitate."""

import errno
import io
import itertools
import os
import random

import fsspec
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from services import table

import talglm
from talglm import storage
from talglm.data.files.listing import find_files
from talglm.data.opening import open_source
from talglm.storage import Location

ROWS = 50


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(storage, "BACK_OFF_SECONDS", [0.0] * 4)


@pytest.fixture
def mount(request):
    """Makes a class the store behind a protocol of its own. Gives a function to add files, and a URL."""
    protocol = f"mounted{id(request)}x{len(fsspec.registry)}"

    def mounted(kind):
        class Store(kind):
            store, pseudo_dirs = {}, [""]

            @classmethod
            def _strip_protocol(cls, path):
                return super()._strip_protocol(path.rpartition("://")[2])

        Store.protocol = protocol
        fsspec.register_implementation(protocol, Store)

        def add(name, rows=ROWS):
            pq.write_table(table(rows), buffer := io.BytesIO())
            Store().pipe_file(f"/top/{name}", buffer.getvalue())

        return add, f"{protocol}://top"

    return mounted


def count(data):
    return talglm.fit("x0 ~ x1", data).n_obs


class Remembering(MemoryFileSystem):
    """Answers from its listings for ever. It cannot forget on request, and `ls` takes no options."""

    def ls(self, path, detail=True):
        if (path := self._strip_protocol(path)) not in self.dircache:
            self.dircache[path] = super().ls(path)
        return [each if detail else each["name"] for each in self.dircache[path]]

    def info(self, path):
        path = self._strip_protocol(path)
        known = (each for each in self.dircache.get(self._parent(path), ()) if each["name"] == path)
        return next(known, None) or super().info(path)


@pytest.mark.parametrize("chain", ["", "dir::"])
@pytest.mark.parametrize("path", ["data", "data/*/*.parquet", "data/**/*.parquet", "d*"])
def test_no_listing_is_stale(mount, path, chain):
    add, top = mount(Remembering)
    url = f"dir://{path}::{top}" if chain else f"{top}/{path}"
    add("data/k=1/a.parquet")
    assert count(url) == ROWS
    add("data/k=1/a.parquet", 2 * ROWS), add("data/k=1/b.parquet"), add("data/k=2/a.parquet")
    assert count(url) == 4 * ROWS


def test_a_remembered_listing_does_not_hide_a_rewritten_file(mount):
    add, top = mount(Remembering)
    add("data/a.parquet")
    (file,) = find_files([Location.of(f"{top}/data")])
    file.location.fs.ls("/top/data")
    add("data/a.parquet")
    with pytest.raises(talglm.DataError, match="changed while it was being read"):
        file.check_unchanged()


def failing(error, where):
    """A store on which any question about a path fails if `where(path)`."""

    class Failing(MemoryFileSystem):
        def info(self, path, **options):
            if where(self._strip_protocol(path)):
                raise error
            return super().info(path, **options)

        def ls(self, path, detail=True, **options):
            if where(self._strip_protocol(path)):
                raise error
            return super().ls(path, detail, **options)

    return Failing


def test_a_glob_never_passes_over_a_folder_that_it_could_not_list(mount):
    faults = iter([True, True, False])
    busy = OSError(errno.EBUSY, "Reduce your request rate")
    add, top = mount(failing(busy, lambda path: path.endswith("k=2") and next(faults, True)))
    add("data/k=1/a.parquet"), add("data/k=2/a.parquet")
    assert len(find_files([Location.of(f"{top}/data/*/*.parquet")])) == 2
    with pytest.raises(talglm.UnavailableError, match=r"Cannot list .*k=2: Reduce"):
        count(f"{top}/data/*/*.parquet")


@pytest.mark.parametrize(
    "refusal",
    [
        OSError("Forbidden: b/top/o"),
        OSError("403 Caller lacks storage.objects.get"),
        OSError("When getting information for key: AWS Error ACCESS_DENIED during HeadObject"),
        type("HttpResponseError", (Exception,), {"status_code": 403})("Operation returned an invalid status"),
        type("HttpError", (Exception,), {"code": 401})("Anonymous caller"),
    ],
    ids=str,
)
def test_permission_may_end_at_the_folder_of_the_data(mount, refusal):
    add, top = mount(failing(refusal, lambda path: not path.startswith("/top/data")))
    add("data/a.parquet"), add("secret/a.parquet")
    assert count(f"{top}/data") == count(f"{top}/data/*.parquet") == ROWS
    with pytest.raises(talglm.DataError, match=r"Cannot read .*secret"):
        count(f"{top}/secret")


def test_an_outage_is_not_taken_for_a_refusal(mount):
    outage = OSError("Connection reset for /top/forbidden/_delta_log")
    add, top = mount(failing(outage, lambda path: path == "/top/forbidden/_delta_log"))
    add("forbidden/a.parquet")
    with pytest.raises(talglm.UnavailableError, match="Connection reset"):
        count(f"{top}/forbidden")


def test_globs_find_what_fsspec_finds(tmp_path):
    for *folders, name in itertools.product(["", "a", "ab"], ["", "b", "k=1"], ["a.pq", "b1.pq", "c"]):
        (folder := tmp_path.joinpath(*folders)).mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    fs, draw, n_found = fsspec.filesystem("file"), random.Random(0), 0
    parts = ["*", "**", "a*", "?", "[ab]", "[!a]*", "*.pq", "b", "k=*", "b?.pq"]
    for _ in range(200):
        pattern = f"{tmp_path}/{'/'.join(draw.choices(parts, k=draw.randint(1, 3)))}"
        # fsspec lets a last ** match the folder before it, and so also a file in that folder's place.
        matches = fs.glob(f"{pattern}/*" if pattern.endswith("**") else pattern)
        if expected := {file for match in matches for file in fs.find(match)}:
            assert {file.location.path for file in find_files([Location.of(pattern)])} == expected, pattern
            n_found += 1
        else:
            with pytest.raises(talglm.DataError):
                find_files([Location.of(pattern)])
    assert n_found > 100


def test_a_double_star_stands_alone(tmp_path):
    with pytest.raises(talglm.SpecError, match="must stand alone"):
        count(f"{tmp_path}/**.parquet")


def test_a_local_fingerprint_is_the_size_and_the_time(tmp_path):
    """Checkpoints hold these."""
    pq.write_table(table(ROWS), file := tmp_path / "a.parquet")
    os.utime(file, (0, 1_700_000_000.25))
    for data in (file, tmp_path, f"{tmp_path}/*.parquet"):
        assert open_source(data).fingerprint([]) == {str(file): f"{file.stat().st_size} 1700000000.25"}
