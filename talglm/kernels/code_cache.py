"""Keeps the loops' machine code on disk. It only saves time, so it may be full, unwritable or damaged.

A file is named by a hash of all that its code depends on, so installs and machines can share a folder.
"""

import contextlib
import hashlib
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from talglm._version import __version__

_SOURCES = Path(__file__).parent / "loops"


class MachineCode(NamedTuple):
    """One compiled loop."""

    symbol: str  # of the function within the object file
    result_type: str  # NumPy's name for it, or empty if the loop returns nothing
    object_file: bytes


def read(key: str) -> MachineCode | None:
    """Return the code that is stored under the key, or None if there is no sound copy."""
    for path in _paths(key):
        with contextlib.suppress(OSError):
            checksum, _, content = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, content):
                symbol, result_type, object_file = content.split(b"\n", 2)
                return MachineCode(symbol.decode(), result_type.decode(), object_file)
    return None


def write(key: str, code: MachineCode) -> None:
    """Store the code in the first folder that takes it, if any does."""
    if _build() != _build_at_start():  # talglm was upgraded meanwhile, so the code may be of either source
        return
    content = b"\n".join([code.symbol.encode(), code.result_type.encode(), code.object_file])
    for path in _paths(key):
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_checksum(path, content) + b"\n" + content)  # half a file fails its checksum
            return


def _checksum(path: Path, content: bytes) -> bytes:
    """Return a hash of a file's name and content."""
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


def _paths(key: str) -> list[Path]:
    """Return the files in which the code may be: in the folder that the user chose, or in the usual two."""
    name = hashlib.sha256(_build_at_start() + key.encode()).hexdigest()[:32] + ".loop"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "talglm", name)]
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "talglm")
    # A user without a home keeps the "~", which would become a folder of the current directory.
    return [folder / name for folder in (user_cache, _SOURCES / "__pycache__") if folder.is_absolute()]


def _build() -> bytes:
    """Return a hash of the loops' source, the compiler's version and settings, and the processor."""
    import llvmlite
    import llvmlite.binding as llvm

    sources = [path.read_bytes() for path in sorted(_SOURCES.glob("*.py"))]
    settings = {name: value for name, value in sorted(os.environ.items()) if name.startswith("NUMBA_")}
    settings.pop("NUMBA_CACHE_DIR", None)
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # not every system tells
        processor.append(llvm.get_host_cpu_features().flatten())
    build = [__version__, sources, llvmlite.__version__, settings, processor]
    return hashlib.sha256(repr(build).encode()).digest()


_build_at_start = cache(_build)
