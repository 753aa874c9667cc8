"""What compiled kernels are made with: the decorator, raw pointers, stack memory and block sizes.

A kernel takes its block sizes as `dims`. Each size is either an integer, or a tuple of that length. Numba compiles a
tuple's length in as a constant, so the loops over a block unroll and its values stay in registers. Every new set of
constants costs a compilation, which only large problems earn back.
"""

from typing import Any

import numba
import numba.extending
from numba import types
from numba.core import cgutils

intrinsic: Any = numba.extending.intrinsic  # untyped, as callers leave out the first argument

_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
INLINE_OPTIONS: Any = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    **_OPTIONS,
}
_LARGEST_UNROLLED_BLOCK = 20
_SMALLEST_UNROLLED_PROBLEM = 40_000

Dims = tuple[Any, Any, Any]
Pointer = Any


def allocating_kernel(function: Any, **options: Any) -> Any:
    """Compile a function that Python calls. It is cached on disk and runs without the GIL."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(nogil=True, **_OPTIONS, **options)(function)


def kernel(function: Any) -> Any:
    """The same for a function that makes no array. It counts no references, which would cost more than a block."""
    return allocating_kernel(function, _nrt=False)


def inline(function: Any) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(**INLINE_OPTIONS)(function)


def block_dims(in_time: int, in_space: int, facets: int, length: int) -> Dims:
    """The `dims` for vectors of `length` entries: basis sizes in time and space, and the facets of a cell."""
    if length < _SMALLEST_UNROLLED_PROBLEM or in_time * in_space > _LARGEST_UNROLLED_BLOCK:
        return in_time, in_space, facets
    return (0,) * in_time, (0,) * in_space, (0,) * facets


@intrinsic
def sizes(typing: Any, dims: Any) -> Any:
    """The three integers that `dims` stands for."""
    result = types.UniTuple(types.intp, 3)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            builder.extract_value(arguments[0], index)
            if isinstance(size, types.Integer)
            else context.get_constant(types.intp, len(size))
            for index, size in enumerate(dims)
        ]
        return context.make_tuple(builder, result, values)

    return result(dims), generate


@intrinsic
def at(typing: Any, memory: Any, offset: Any) -> Any:
    """A pointer `offset` entries into a C-contiguous array, or past another pointer. Nothing checks its bounds."""
    is_array = isinstance(memory, types.Array)
    if is_array and memory.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(memory)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(start, [arguments[1]], inbounds=True)

    return types.CPointer(memory.dtype)(memory, types.intp), generate


@intrinsic
def scratch(typing: Any, dims: Any, power: Any) -> Any:
    """A block's vector (`power` 1) or matrix (2) on the stack. Call it in the kernel itself, outside every loop."""
    if not isinstance(power, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = context.get_value_type(types.float64)
        if isinstance(dims[0], types.Integer):
            size = builder.mul(*(builder.extract_value(arguments[0], index) for index in (0, 1)))
            return builder.alloca(double, size if power.literal_value == 1 else builder.mul(size, size))
        return cgutils.alloca_once(builder, double, (len(dims[0]) * len(dims[1])) ** power.literal_value)

    return types.CPointer(types.float64)(dims, power), generate
