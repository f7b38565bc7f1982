"""Calls the compiled loops: `loops.dense.times(...)` runs `times` of `loops/dense.py`.

To import numba and load its own cache takes longer than to read a million rows. So numba only compiles. Each
loop's machine code stands alone, is kept on disk, and is loaded by LLVM and called through ctypes.
"""

import ctypes
import importlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels import code_cache
from talglm.kernels.code_cache import MachineCode

_LOCK = threading.Lock()  # so that threads which need the same loop compile it once
_WORD = ctypes.c_ssize_t


class Kind(NamedTuple):
    """What the compiler must know of an argument. A number has no dimensions."""

    dtype: np.dtype[Any]
    ndim: int
    is_contiguous: bool


class _Loaded:
    """Machine code in memory, for one loop and one kind of each argument.

    It follows numba's calling convention: status = loop(&result, &exception, arguments...). An array is
    passed as two null pointers, its size, its item size, its address, its shape and its strides.
    """

    def __init__(self, code: MachineCode, kinds: tuple[Kind, ...]) -> None:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)  # it owns the memory
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
        self._engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(ctypes.c_int32, *c_types(kinds))  # a call releases the GIL
        self._function = prototype(self._engine.get_function_address(code.symbol))
        self._result_type = code.result_type

    def __call__(self, arguments: list[Array]) -> Any:
        """Run the loop, and return its result."""
        words: list[Any] = []
        for array in arguments:
            if array.ndim:
                words += (0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides)
            else:
                words.append(array.item())
        result, exception = _WORD(), _WORD()
        if self._function(ctypes.addressof(result), ctypes.addressof(exception), *words):
            raise RuntimeError("A compiled loop raised an exception.")
        return np.frombuffer(bytes(result), self._result_type)[0].item() if self._result_type else None


def c_types(kinds: tuple[Kind, ...]) -> list[type]:
    """Return the types of all that `_Loaded` passes to a loop with these arguments."""
    types: list[type] = [_WORD, _WORD]
    for dtype, ndim, _ in kinds:
        types += [_WORD] * (5 + 2 * ndim) if ndim else [np.ctypeslib.as_ctypes_type(dtype)]
    return types


class Loop:
    """One function of a module, which is loaded or compiled when it first meets some kinds of arguments."""

    def __init__(self, module: str, name: str) -> None:
        self._module = module
        self._name = name
        self._loaded: dict[tuple[Kind, ...], _Loaded] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the loop on arrays and numbers."""
        arrays = [np.asarray(argument) for argument in arguments]
        kinds = tuple([Kind(array.dtype, array.ndim, array.flags.c_contiguous) for array in arrays])
        if kinds not in self._loaded:
            with _LOCK:
                if kinds not in self._loaded:
                    self._loaded[kinds] = _Loaded(self._code(kinds), kinds)
        return self._loaded[kinds](arrays)

    def _code(self, kinds: tuple[Kind, ...]) -> MachineCode:
        """Return the machine code from the cache, or else from the compiler."""
        key = f"{self._module}.{self._name}{kinds}"
        code = code_cache.read(key)
        if code is None:
            from talglm.kernels.loops.compiling import machine_code

            code = machine_code(getattr(importlib.import_module(self._module), self._name), kinds)
            code_cache.write(key, code)
        return code


class _Names:
    """Stands for a module that is not imported. Each of its attributes is made on first use."""

    def __init__(self, make: Callable[[str], Any]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return vars(self).setdefault(name, self._make(name))


loops = _Names(lambda file: _Names(lambda name: Loop(f"talglm.kernels.loops.{file}", name)))
