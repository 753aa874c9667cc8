"""Operations on one small dense block, for use inside kernels. Matrices are row-major, behind pointers."""

from .jit import Dims, Pointer, inline, sizes


@inline
def fill(dims: Dims, out: Pointer, value: float) -> None:
    """out = value"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] = value


@inline
def assign(dims: Dims, out: Pointer, scale: float, x: Pointer) -> None:
    """out = scale x"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] = scale * x[i]


@inline
def add(dims: Dims, out: Pointer, scale: float, x: Pointer) -> None:
    """out += scale x"""
    nt, ns, _ = sizes(dims)
    for i in range(nt * ns):
        out[i] += scale * x[i]


@inline
def add_product(dims: Dims, out: Pointer, scale: float, matrix: Pointer, x: Pointer) -> None:
    """out += scale matrix x, for a whole space-time block"""
    nt, ns, _ = sizes(dims)
    n = nt * ns
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += matrix[i * n + j] * x[j]
        out[i] += scale * total


@inline
def add_in_space(dims: Dims, out: Pointer, matrix: Pointer, x: Pointer) -> None:
    """out += matrix x, for one time level of a block"""
    _, ns, _ = sizes(dims)
    for i in range(ns):
        total = out[i]
        for j in range(ns):
            total += matrix[i * ns + j] * x[j]
        out[i] = total


@inline
def add_in_time(dims: Dims, out: Pointer, scale: float, matrix: Pointer, x: Pointer) -> None:
    """out += scale kron(matrix, I) x"""
    nt, ns, _ = sizes(dims)
    for i in range(nt):
        for j in range(nt):
            entry = scale * matrix[i * nt + j]
            for s in range(ns):
                out[i * ns + s] += entry * x[j * ns + s]


@inline
def invert(dims: Dims, a: Pointer) -> None:
    """Gauss-Jordan in place. It does not pivot, which is safe where the symmetric part is positive definite."""
    nt, ns, _ = sizes(dims)
    n = nt * ns
    for k in range(n):
        pivot = 1.0 / a[k * n + k]
        a[k * n + k] = 1.0
        for j in range(n):
            a[k * n + j] *= pivot
        for i in range(n):
            if i != k:
                factor = a[i * n + k]
                a[i * n + k] = 0.0
                for j in range(n):
                    a[i * n + j] -= factor * a[k * n + j]


@inline
def factorize(dims: Dims, a: Pointer) -> None:
    """L D L' in place: L below the diagonal, and 1 / D on it. A huge diagonal entry removes its unknown."""
    nt, ns, _ = sizes(dims)
    n = nt * ns
    for k in range(n):
        pivot = 1.0 / a[k * n + k]
        a[k * n + k] = pivot
        for i in range(k + 1, n):
            factor = a[k * n + i] * pivot
            a[i * n + k] = factor
            for j in range(i, n):
                a[i * n + j] -= factor * a[k * n + j]


@inline
def substitute(dims: Dims, a: Pointer, x: Pointer) -> None:
    """Solve with the result of `factorize`, in place."""
    nt, ns, _ = sizes(dims)
    n = nt * ns
    for i in range(n):
        for j in range(i):
            x[i] -= a[i * n + j] * x[j]
    for back in range(n):
        i = n - 1 - back
        total = x[i] * a[i * n + i]
        for j in range(i + 1, n):
            total -= a[j * n + i] * x[j]
        x[i] = total
