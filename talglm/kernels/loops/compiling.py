"""What all the loops share: how they are compiled, and how they reach their memory."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from talglm._types import Array
from talglm.kernels.code_cache import MachineCode
from talglm.kernels.machine_code import Kind, c_types

Loop = Callable[..., Any]
_VECTOR = numba.float64[::1]
_OF_NUMBA = ("numba", "NRT_", "__svml")  # how the functions begin that exist only once numba is loaded


def _compiler(*liberties: str) -> Callable[[Loop], Loop]:
    """Return a decorator for loops that need neither Python nor numba's memory manager when they run.

    `liberties` are the flags of LLVM's fast math that it may use.
    """
    alone = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(fastmath=set(liberties), error_model="numpy", **alone)  # type: ignore[no-any-return]


compiled = _compiler("reassoc", "contract")  # sums may be taken in any order, and so in vectors
compiled_in_order = _compiler("contract")
_compiled_exactly = _compiler()


def machine_code(loop: Any, kinds: tuple[Kind, ...]) -> MachineCode:
    """Compile a loop for these arguments, and check that its code can be called where numba is not loaded."""
    types = tuple(map(_numba_type, kinds))
    loop.compile(types)
    result = loop.overloads[types]
    symbol = result.fndesc.llvm_func_name
    # A loop that failed either check would not raise an error, but crash.
    if len(list(result.library.get_function(symbol).arguments)) != len(c_types(kinds)):
        raise TypeError(f"numba {numba.__version__} passes arguments in a way that talglm does not know.")
    called = [function.name for function in result.library._final_module.functions if function.is_declaration]
    missing = [name for name in called if name.startswith(_OF_NUMBA)]
    if missing:
        raise TypeError(f"The loop {loop.__name__} does not stand alone: it calls {missing}.")
    _, _, (object_file, _) = result.library.serialize_using_object_code()
    returned = result.signature.return_type
    result_type = "" if returned == numba.void else np.dtype(str(returned)).name
    return MachineCode(symbol, result_type, object_file)


def _numba_type(kind: Kind) -> Any:
    """Return numba's type for a kind of argument."""
    number = numba.from_dtype(kind.dtype)
    if not kind.ndim:
        return number
    return numba.types.Array(number, kind.ndim, "C" if kind.is_contiguous else "A")


def _vector(context: Any, builder: Any, data: Any, size: Any) -> Any:
    """Return the code for an array of float64 that begins at a pointer, and owns no memory."""
    vector = context.make_array(_VECTOR)(context, builder)
    eight = size.type(8)
    context.populate_array(vector, data=data, shape=[size], strides=[eight], itemsize=eight, meminfo=None)
    return vector._getvalue()


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def scratch(typing: Any, size: Any) -> Any:
    """Return an array of float64 on the caller's stack. Its size must be a constant, and small."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size.literal_value)
        return _vector(context, builder, data, arguments[0])

    return _VECTOR(size), generate


@intrinsic  # type: ignore[untyped-decorator]
def _view(typing: Any, address: Any, size: Any) -> Any:
    """Return the array of float64 that begins at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())
        return _vector(context, builder, data, arguments[1])

    return _VECTOR(numba.uintp, numba.intp), generate


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def column(dense: Array, j: int, start: int, rows: int) -> Any:
    """Return a view of some rows of dense column j, given the columns' addresses."""
    return _view(dense[j] + np.uintp(8 * start), rows)


@compiled
def four_columns(dense: Array, j: int, start: int, rows: int) -> Any:
    """Return views of four columns from j on. Memory serves several streams nearly twice as fast as one."""
    return (
        column(dense, j, start, rows),
        column(dense, j + 1, start, rows),
        column(dense, j + 2, start, rows),
        column(dense, j + 3, start, rows),
    )


@_compiled_exactly
def centred(x: float, centre: float) -> float:
    """Return x − centre.

    It is compiled without reassociation, which could multiply first and cancel later.
    """
    return x - centre
