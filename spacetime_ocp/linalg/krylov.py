"""Flexible GMRES with restarts, on vectors that may be spread over ranks."""

from collections.abc import Callable

import numpy as np
import psutil
import scipy.linalg

from ..parallel.team import Team
from .jit import allocating_kernel, kernel
from .threads import in_ranges

Operator = Callable[[np.ndarray, np.ndarray], None]

SHORTEST_CYCLE = 20
_LONGEST_CYCLE = 400
_FREE_BYTES = 1 << 30  # a basis may grow to this size without first showing that a shorter one stalls
_CHUNK = 2048  # entries of a vector that stay in the first-level cache while the basis streams past
_KEPT_CORRECTIONS = 3


class Gmres:
    """The work space of GMRES for vectors of one shape.

    The basis and the preconditioned directions may be kept in single precision. That halves their memory and traffic,
    and the operator is applied to the rounded direction. One cycle then gains six digits at most; one that comes near
    that limit, or falls short of the tolerance, ends with the true residual.
    """

    def __init__(self, shape: tuple[int, ...], team: Team, precision: type) -> None:
        self._team, self._precision = team, precision
        self._direction, self._image = np.zeros(shape), np.zeros(shape)
        self._gain = 1e-6 if precision is np.float32 else 1e-13
        self._bytes = 2 * np.dtype(precision).itemsize * self._image.size
        self._allocate(int(np.clip(_FREE_BYTES // team.sum(self._bytes), SHORTEST_CYCLE, _LONGEST_CYCLE)))

    def _allocate(self, length: int) -> None:
        """Pages of these arrays take memory only once an iteration reaches them."""
        self._basis: np.ndarray = np.empty((length + 1, self._image.size), dtype=self._precision)
        self._directions: np.ndarray = np.empty((length, self._image.size), dtype=self._precision)

    def _lengthen(self) -> None:
        """Double the cycle, as far as half of the free memory allows."""
        length = len(self._directions)
        spare = self._team.min(psutil.virtual_memory().available // (2 * self._bytes * self._team.ranks_here))
        if (longer := min(2 * length, length + spare, _LONGEST_CYCLE)) > length:
            self._allocate(longer)

    def solve(
        self,
        multiply: Operator,
        precondition: Operator,
        residual: np.ndarray,
        x: np.ndarray,
        tolerance: float,
        limit: int,
        tick: Callable[[], bool] = lambda: False,
    ) -> tuple[int, float]:
        """Add to `x` a correction that brings the norm of `residual` to `tolerance`, in at most `limit` iterations.

        ``multiply(v, out)`` and ``precondition(v, out)`` write into `out`. `residual` is overwritten. `tick` is
        called after each iteration, and ends the solve by returning True. Returns the iterations and the residual's
        norm.
        """
        iterations, size = 0, norm(residual, self._team)
        corrections: list[np.ndarray] = []
        self._stopped = False
        while size > tolerance and iterations < limit and not self._stopped:
            goal = max(tolerance, self._gain * size)
            count, estimate = self._cycle(
                multiply, precondition, residual, size, goal, limit - iterations, corrections, tick
            )
            iterations += count
            correction = self._direction
            x += correction
            if estimate <= tolerance and size * self._gain * 10 <= tolerance:
                return iterations, estimate
            multiply(correction, self._image)
            residual -= self._image
            before, size = size, norm(residual, self._team)
            if not size < before:
                break
            if estimate > goal:
                # Earlier corrections stand in for the directions that a restart throws away (LGMRES).
                corrections = [(correction / before).astype(self._precision), *corrections][:_KEPT_CORRECTIONS]
                if size > 0.1 * before:
                    self._lengthen()
        return iterations, size

    def _cycle(
        self,
        multiply: Operator,
        precondition: Operator,
        residual: np.ndarray,
        size: float,
        goal: float,
        limit: int,
        corrections: list[np.ndarray],
        tick: Callable[[], bool],
    ) -> tuple[int, float]:
        """One cycle, which leaves its correction in `_direction`. Returns its iterations and residual estimate."""
        length, team = min(len(self._directions), limit), self._team
        z, w = self._direction, self._image
        flat_z, flat_w = z.reshape(-1), w.reshape(-1)
        triangle, gram, rotations = np.zeros((length + 1, length)), np.eye(length), np.zeros((length, 2))
        rhs = np.zeros(length + 1)
        rhs[0] = size
        _spread(_store, residual.reshape(-1), 1 / size, self._basis[0], flat_w)
        count = 0
        while count < length and abs(rhs[count]) > goal:
            if length - count <= len(corrections) < count:
                z[:] = corrections[length - count - 1]
            else:
                precondition(w, z)
            _spread(_store, flat_z, 1.0, self._directions[count], flat_z)
            multiply(z, w)
            # Solving with the basis's Gram matrix is as good as orthogonalising twice, and reads the basis once.
            products = team.sum(sum(_spread(_products, flat_w, self._basis[: count + 1])))
            if not np.isfinite(products).all():
                break
            gram[count, : count + 1] = gram[: count + 1, count] = products[1]
            column = 2 * products[0] - gram[: count + 1, : count + 1] @ products[0]
            rest = np.sqrt(team.sum(sum(_spread(_subtract, flat_w, self._basis[: count + 1], column))))
            triangle[: count + 2, count] = *column, rest
            if not _rotate(triangle, rotations, rhs, count):
                break
            count += 1
            if tick():
                self._stopped = True
                break
            if rest > 0:
                _spread(_store, flat_w, 1 / rest, self._basis[count], flat_w)
        z[:] = 0
        if count:
            weights = scipy.linalg.solve_triangular(triangle[:count, :count], rhs[:count], check_finite=False)
            _spread(_subtract, flat_z, self._directions[:count], -weights)
        return count, abs(rhs[count])


def norm(x: np.ndarray, team: Team) -> float:
    """The Euclidean norm of a vector that is zero on ghosts."""
    return float(np.sqrt(team.sum(np.vdot(x, x))))


def _spread(function: Callable, x: np.ndarray, *arguments: object) -> list:
    return in_ranges(lambda start, stop: function(start, stop, x, *arguments), len(x), len(x) // 2)


@kernel
def _store(start: int, stop: int, x: np.ndarray, scale: float, stored: np.ndarray, out: np.ndarray) -> None:
    """stored = scale x, and out = stored after rounding. Subnormal numbers are slow, and are dropped."""
    x, stored, out = x[start:stop], stored[start:stop], out[start:stop]
    smallest = np.finfo(stored.dtype).tiny
    for first in range(0, len(x), _CHUNK):
        source, middle, target = x[first : first + _CHUNK], stored[first : first + _CHUNK], out[first : first + _CHUNK]
        for i in range(len(source)):
            value = scale * source[i]
            middle[i] = 0.0 if abs(value) < smallest else value
        for i in range(len(source)):
            target[i] = middle[i]


@allocating_kernel
def _products(start: int, stop: int, w: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The products of every basis vector with `w`, and with the last basis vector."""
    result = np.zeros((2, len(basis)))
    for first in range(start, stop, _CHUNK):
        end = min(first + _CHUNK, stop)
        part, last = w[first:end], basis[-1, first:end]
        for j in range(len(basis)):
            vector, with_w, with_last = basis[j, first:end], 0.0, 0.0
            for i in range(len(part)):
                value = np.float64(vector[i])
                with_w += value * part[i]
                with_last += value * last[i]
            result[0, j] += with_w
            result[1, j] += with_last
    return result


@kernel
def _subtract(start: int, stop: int, w: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> float:
    """w -= weights @ basis. Returns the squared norm of the result."""
    total = 0.0
    for first in range(start, stop, _CHUNK):
        end = min(first + _CHUNK, stop)
        part = w[first:end]
        for j in range(len(basis)):
            vector, weight = basis[j, first:end], weights[j]
            for i in range(len(part)):
                part[i] -= weight * vector[i]
        for i in range(len(part)):
            total += part[i] * part[i]
    return total


@kernel
def _rotate(triangle: np.ndarray, rotations: np.ndarray, rhs: np.ndarray, j: int) -> bool:
    """Bring column j of the Hessenberg matrix to triangular form. False if it adds nothing."""
    for i in range(j):
        cosine, sine, upper, lower = rotations[i, 0], rotations[i, 1], triangle[i, j], triangle[i + 1, j]
        triangle[i, j], triangle[i + 1, j] = cosine * upper + sine * lower, cosine * lower - sine * upper
    length = np.hypot(triangle[j, j], triangle[j + 1, j])
    if not length > 0:
        return False
    cosine, sine = triangle[j, j] / length, triangle[j + 1, j] / length
    rotations[j, 0], rotations[j, 1], triangle[j, j] = cosine, sine, length
    rhs[j], rhs[j + 1] = cosine * rhs[j], -sine * rhs[j]
    return True
