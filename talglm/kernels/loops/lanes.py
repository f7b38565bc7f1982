"""Vectors for the compiled loops, where the compiler would not find them by itself.

LLVM maps them to whatever registers the processor has. No index is checked. Each function here is one of
numba's intrinsics: it returns a signature, and a function that generates the code.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 32  # four float64s, which most of the loops are written for
WIDEST_BYTES = 64 if "+avx512f" in numba.core.codegen.get_host_cpu_features() else BYTES  # in one register
_INT = ir.IntType(32)


class Lanes(numba.types.Type):  # type: ignore[misc]
    """numba's type for a vector of as many numbers as fill some bytes."""

    def __init__(self, dtype: Any, n_bytes: int = BYTES) -> None:
        self.dtype, self.count = dtype, 8 * n_bytes // dtype.bitwidth
        super().__init__(f"Lanes({dtype}, {self.count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba that such a vector is one of LLVM's."""

    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: Lanes) -> Any:
    """Return a pointer to the lanes at an index of a contiguous array. Those are the first two arguments."""
    array, index = signature.args[:2]
    assert array.layout == "C", "Lanes need a contiguous array."
    data = context.make_array(array)(context, builder, arguments[0]).data
    first = builder.gep(data, [context.cast(builder, arguments[1], index, numba.intp)])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


def _generate_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments, signature.return_type), align=1)


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the lanes that begin at a flat index of the array."""
    return Lanes(array.dtype)(array, index), _generate_load


@intrinsic  # type: ignore[untyped-decorator]
def load_widest(typing: Any, array: Any, index: Any) -> Any:
    """Return as many lanes as one register holds, from a flat index of the array on."""
    return Lanes(array.dtype, WIDEST_BYTES)(array, index), _generate_load


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes to the array, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, lanes), align=1)

    return numba.void(array, index, lanes), generate


@intrinsic  # type: ignore[untyped-decorator]
def widest_zeros(typing: Any, array: Any) -> Any:
    """Return zeros in as many lanes as `load_widest` takes from the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return Lanes(array.dtype, WIDEST_BYTES)(array), generate


@intrinsic  # type: ignore[untyped-decorator]
def spread(typing: Any, value: Any) -> Any:
    """Return the value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = context.get_constant_null(signature.return_type)
        for lane in range(signature.return_type.count):
            lanes = builder.insert_element(lanes, arguments[0], _INT(lane))
        return lanes

    return Lanes(value)(value), generate


@intrinsic  # type: ignore[untyped-decorator]
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return left * right + addend, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return addend(addend, addend, addend), generate


@intrinsic  # type: ignore[untyped-decorator]
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of the lanes, by adding the two halves until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (rest,) = arguments
        while rest.type.count > 1:
            half = rest.type.count // 2
            parts = (ir.VectorType(_INT, half)([*range(at, at + half)]) for at in (0, half))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, part) for part in parts))
        return builder.extract_element(rest, _INT(0))

    return lanes.dtype(lanes), generate


@intrinsic  # type: ignore[untyped-decorator]
def power_of_two(typing: Any, exponent: Any) -> Any:
    """Return 2 ** exponent, for an integer within ±1022. Unlike `ldexp`, it lets a loop be vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = arguments[0].type
        # A float64 has its exponent, plus 1023, above the 52 bits of its fraction.
        bits = builder.shl(builder.add(arguments[0], whole(1023)), whole(52))
        return builder.bitcast(bits, ir.DoubleType())

    return numba.float64(numba.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, address: Any) -> Any:
    """Ask for the cache line at an address, without waiting for it. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, _INT(0), _INT(2), _INT(1)])  # to read, into the second-level cache

    return numba.void(address), generate
