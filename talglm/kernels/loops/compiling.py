"""What all the loops share: how they are compiled, and how they reach a dense column."""

import contextlib
import os
import zlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.extending import intrinsic

from talglm._types import Array

Loop = Callable[..., Any]


class _CheckedCode(CompileResultCacheImpl):  # type: ignore[misc]
    """Stores a checksum with the machine code. numba has none, and would run code that is damaged."""

    def reduce(self, compiled: Any) -> tuple[int, Any]:
        payload = super().reduce(compiled)
        return _checksum(payload), payload

    def rebuild(self, target_context: Any, stored: tuple[int, Any]) -> Any:
        checksum, payload = stored
        if checksum != _checksum(payload):
            raise ValueError("The cached code is damaged.")
        return super().rebuild(target_context, payload)


def _checksum(payload: Any) -> int:
    """Return a checksum of the machine code, which is the first part of what numba stores."""
    return zlib.crc32(repr(payload[0]).encode())


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """The cache only saves time. If it is full, unwritable or damaged, the loop is compiled anew."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # damaged bytes can raise anything
            self._drop_index()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._drop_index()  # it is written first, and may now point to an older loop's code

    def _drop_index(self) -> None:
        with contextlib.suppress(OSError):
            os.remove(self._cache_file._index_path)


def _compiler(*liberties: str) -> Callable[[Loop], Loop]:
    """Return a decorator that compiles without the GIL, and caches on disk wherever it can write.

    `liberties` are the flags of LLVM's fast math that it may use.
    """
    options = {"nogil": True, "fastmath": set(liberties), "error_model": "numpy"}

    def decorate(function: Loop) -> Loop:
        loop = numba.njit(**options)(function)
        # It may be that neither the install nor the home folder is writable.
        with contextlib.suppress(RuntimeError, OSError):
            loop._cache = _ForgivingCache(function)  # as cache=True does with numba's own class
        return loop  # type: ignore[no-any-return]

    return decorate


compiled = _compiler("reassoc", "contract")  # sums may be taken in any order, and so in vectors
compiled_in_order = _compiler("contract")


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing: Any, address: Any) -> Any:
    """Turn an address into a pointer to float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(address), generate


@numba.njit  # type: ignore[untyped-decorator]
def column(dense: Array, j: int, start: int, rows: int) -> Any:
    """Return a view of some rows of dense column j, given the columns' addresses."""
    return numba.carray(_pointer(dense[j] + np.uintp(8 * start)), rows)


@numba.njit  # type: ignore[untyped-decorator]
def four_columns(dense: Array, j: int, start: int, rows: int) -> Any:
    """Return views of four columns from j on. Memory serves several streams nearly twice as fast as one."""
    return (
        column(dense, j, start, rows),
        column(dense, j + 1, start, rows),
        column(dense, j + 2, start, rows),
        column(dense, j + 3, start, rows),
    )


@numba.njit(fastmath=False)  # type: ignore[untyped-decorator]
def centred(x: float, centre: float) -> float:
    """Return x − centre.

    It is compiled without reassociation, which could multiply first and cancel later.
    """
    return x - centre
