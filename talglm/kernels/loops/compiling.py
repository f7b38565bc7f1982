"""What all the loops share: how they are compiled, and how they reach a dense column."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from talglm._types import Array

Loop = Callable[..., Any]


def _compiler(*liberties: str) -> Callable[[Loop], Loop]:
    """Compile without the GIL, and cache on disk wherever there is a place to write."""
    options = {"nogil": True, "fastmath": set(liberties), "error_model": "numpy"}

    def decorate(function: Loop) -> Loop:
        try:
            return numba.njit(cache=True, **options)(function)  # type: ignore[no-any-return]
        except RuntimeError:  # neither the install nor the home folder is writable
            return numba.njit(**options)(function)  # type: ignore[no-any-return]

    return decorate


compiled = _compiler("reassoc", "contract")  # sums may be taken in any order, and so in vectors
compiled_in_order = _compiler("contract")


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(address), generate


@numba.njit  # type: ignore[untyped-decorator]
def column(dense: Array, j: int, start: int, rows: int) -> Any:
    return numba.carray(_pointer(dense[j] + np.uintp(8 * start)), rows)


@numba.njit  # type: ignore[untyped-decorator]
def four_columns(dense: Array, j: int, start: int, rows: int) -> Any:
    """Memory serves several streams at once nearly twice as fast as one."""
    return (
        column(dense, j, start, rows),
        column(dense, j + 1, start, rows),
        column(dense, j + 2, start, rows),
        column(dense, j + 3, start, rows),
    )


@numba.njit(fastmath=False)  # type: ignore[untyped-decorator]
def centred(x: float, centre: float) -> float:
    """Compiled without reassociation, which could multiply first and cancel afterwards."""
    return x - centre
