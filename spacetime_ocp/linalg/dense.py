"""Operations on one small dense block, for use inside kernels.

Matrices in space, and over a whole space-time block, are stored by columns. Matrices in time are stored by rows.
"""

from .jit import Dims, Pointer, at, inline, sizes
from .simd import add_product, add_product_in_space, inverted, scaled, summed, summed_in_space

__all__ = ["add", "add_in_space", "add_in_time", "add_product", "add_product_in_space", "assign", "clear", "invert"]


@inline
def clear(dims: Dims, out: Pointer) -> None:
    """out = 0"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] = 0.0


@inline
def assign(dims: Dims, out: Pointer, scale: float, x: Pointer) -> None:
    """out = scale x"""
    scaled(dims, out, scale, x, x)


@inline
def add(dims: Dims, out: Pointer, scale: float, x: Pointer) -> None:
    """out += scale x"""
    summed(dims, out, scale, x, out)


@inline
def add_in_space(dims: Dims, out: Pointer, scale: float, x: Pointer) -> None:
    """out += scale x, on one time level"""
    summed_in_space(dims, out, scale, x, out)


@inline
def add_in_time(dims: Dims, out: Pointer, scale: float, matrix: Pointer, x: Pointer) -> None:
    """out += scale kron(matrix, I) x"""
    nt, ns, _ = sizes(dims)
    for i in range(nt):
        for j in range(nt):
            add_in_space(dims, at(out, i * ns), scale * matrix[i * nt + j], at(x, j * ns))


@inline
def invert(dims: Dims, out: Pointer, a: Pointer) -> None:
    """out = a^-1, which may destroy a. It does not pivot, which is safe where a's symmetric part is definite."""
    inverted(dims, out, 1.0, a, a)
