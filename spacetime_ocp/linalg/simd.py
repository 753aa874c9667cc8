"""The few block operations that are written as LLVM vector instructions.

Numba does not vectorise loops as short as a block. When the sizes in `dims` are constants (see `jit.py`), these emit
straight vector code; otherwise they are the plain loops that stand beside it. Matrices are stored by columns.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import overload

from .jit import INLINE_OPTIONS, Dims, Pointer, intrinsic, sizes

_FLAGS = ("contract", "nsz")


class _Vectors:
    """Vectors of `width` doubles, for one piece of generated code."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width

    def _address(self, pointer: Any, offset: int, width: int) -> Any:
        place = self.builder.gep(pointer, [ir.IntType(64)(offset)])
        return self.builder.bitcast(place, ir.VectorType(pointer.type.pointee, width).as_pointer())

    def _pick(self, vector: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def load(self, pointer: Any, offset: int = 0, end: int = 0) -> Any:
        """One wide load is cheaper than two narrow ones, so it reads past the vector where `end` allows."""
        wide = self.width + (self.width % 4 == 3 and offset + self.width < end)
        value = self.builder.load(self._address(pointer, offset, wide), align=4)
        value = self._pick(value, list(range(self.width))) if wide > self.width else value
        return self.builder.fpext(value, ir.VectorType(ir.DoubleType(), self.width))

    def store(self, value: Any, pointer: Any, offset: int = 0) -> None:
        value = self.builder.fptrunc(value, ir.VectorType(pointer.type.pointee, self.width))
        self.builder.store(value, self._address(pointer, offset, self.width), align=4)

    def times(self, scalar: Any, vector: Any) -> Any:
        spread = self._pick(self.with_lane(vector, 0, scalar), [0] * self.width)
        return self.builder.fmul(spread, vector, flags=_FLAGS)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def lane(self, vector: Any, index: int) -> Any:
        return self.builder.extract_element(vector, ir.IntType(32)(index))

    def with_lane(self, vector: Any, index: int, scalar: Any) -> Any:
        return self.builder.insert_element(vector, scalar, ir.IntType(32)(index))

    def product(self, matrix: Any, x: Any) -> Any:
        n, total = self.width, None
        for j in range(n):
            term = self.times(
                self.builder.load(self.builder.gep(x, [ir.IntType(64)(j)])), self.load(matrix, j * n, n * n)
            )
            total = term if total is None else self.plus(total, term)
        return total


def _operation(whole: bool, emit: Callable[..., None]) -> Callable[[Callable[..., None]], Any]:
    """Make ``loop(dims, out, scale, a, b)`` callable in kernels, as `emit` writes it where the sizes are constants.

    The vectors are a `whole` space-time block, or one time level of it.
    """

    @intrinsic
    def unrolled(typing: Any, dims: Any, out: Any, scale: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            emit(_Vectors(builder, len(dims[1]) * (len(dims[0]) if whole else 1)), *arguments[1:])
            return context.get_dummy_value()

        return types.none(dims, out, types.float64, a, b), generate

    def vector_code(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
        unrolled(dims, out, scale, a, b)

    def register(loop: Callable[..., None]) -> Any:
        @overload(loop, jit_options=INLINE_OPTIONS, strict=False)
        def choose(dims: Any, out: Any, scale: Any, a: Any, b: Any) -> Any:
            return loop if isinstance(dims[0], types.Integer) else vector_code

        return loop

    return register


def _emit_scaled(v: _Vectors, out: Any, scale: Any, x: Any, _: Any) -> None:
    v.store(v.times(scale, v.load(x)), out)


def _emit_sum(v: _Vectors, out: Any, scale: Any, x: Any, y: Any) -> None:
    v.store(v.plus(v.times(scale, v.load(x)), v.load(y)), out)


def _emit_product(v: _Vectors, out: Any, scale: Any, matrix: Any, x: Any) -> None:
    v.store(v.plus(v.times(scale, v.product(matrix, x)), v.load(out)), out)


def _emit_inverse(v: _Vectors, out: Any, scale: Any, a: Any, _: Any) -> None:
    n, builder = v.width, v.builder
    lines = [v.load(a, j * n) for j in range(n)]
    for k in range(n):
        pivot = builder.fdiv(ir.DoubleType()(1), v.lane(lines[k], k))
        lines[k] = v.times(pivot, v.with_lane(lines[k], k, ir.DoubleType()(1)))
        for j in set(range(n)) - {k}:
            change = v.times(v.lane(lines[j], k), lines[k])
            lines[j] = builder.fsub(v.with_lane(lines[j], k, ir.DoubleType()(0)), change, flags=_FLAGS)
    for j in range(n):
        v.store(v.times(scale, lines[j]), out, j * n)


@_operation(True, _emit_scaled)
def scaled(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """out = scale a"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] = scale * a[i]


@_operation(True, _emit_sum)
def summed(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """out = scale a + b"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] = scale * a[i] + b[i]


@_operation(False, _emit_sum)
def summed_in_space(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """The same on one time level."""
    for i in range(sizes(dims)[1]):
        out[i] = scale * a[i] + b[i]


@_operation(True, _emit_product)
def add_product(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """out += scale a b, for a matrix a and a vector b"""
    nt, ns, _ = sizes(dims)
    for j in range(nt * ns):
        factor = scale * b[j]
        for i in range(nt * ns):
            out[i] += factor * a[j * nt * ns + i]


@_operation(False, _emit_product)
def add_product_in_space(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """The same on one time level."""
    ns = sizes(dims)[1]
    for j in range(ns):
        factor = scale * b[j]
        for i in range(ns):
            out[i] += factor * a[j * ns + i]


@_operation(True, _emit_inverse)
def inverted(dims: Dims, out: Pointer, scale: float, a: Pointer, b: Pointer) -> None:
    """out = scale a^-1 by Gauss-Jordan, which may destroy a."""
    nt, ns, _ = sizes(dims)
    n = nt * ns
    for k in range(n):
        pivot, a[k * n + k] = 1.0 / a[k * n + k], 1.0
        for i in range(n):
            a[k * n + i] *= pivot
        for j in range(n):
            if j != k:
                factor, a[j * n + k] = a[j * n + k], 0.0
                for i in range(n):
                    a[j * n + i] -= factor * a[k * n + i]
    for i in range(n * n):
        out[i] = scale * a[i]
