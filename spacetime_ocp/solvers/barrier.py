"""The interior-point method's work on each cell.

In Bernstein coefficients, with the mass matrix M of a cell of unit size and v = C p / alpha, the control satisfies

    M (u - v) = z_lower - z_upper,      s z = mu on each side,

where the slacks s are the distances to the bounds. Eliminating the steps in s and z leaves
``(M + z_lower / s_lower + z_upper / s_upper) du = M (v - u) + t_lower / s_lower - t_upper / s_upper``, where t is the
product that the step aims for. Slacks are kept apart from u, so that they stay accurate however small they get.
"""

import numpy as np

from ..kkt.control import HELD, condense, factorize_mass
from ..linalg.dense import add_product, assign, fill, substitute
from ..linalg.jit import Dims, Pointer, at, inline, kernel, scratch, sizes

BINS = 100


@inline
def _pointers(dims: Dims, point: tuple, row: int, cell: int) -> tuple:
    """One cell's bounds, slacks and multipliers. In the last two, the lower side's entries precede the upper's."""
    nt, ns, _ = sizes(dims)
    lower, upper, slack, dual = point
    n, cells = nt * ns, slack.shape[1]
    bound, offset = (row % len(lower) * cells + cell) * n, (row * cells + cell) * 2 * n
    return at(lower, bound), at(upper, bound), at(slack, offset), at(dual, offset)


@inline
def _diagonal(dims: Dims, low: Pointer, high: Pointer, s: Pointer, z: Pointer, out: Pointer) -> bool:
    """The barrier's Hessian. Returns whether any coefficient can move."""
    nt, ns, _ = sizes(dims)
    n, moves = nt * ns, False
    for i in range(n):
        out[i] = z[i] / s[i] + z[n + i] / s[n + i] if low[i] < high[i] else HELD
        moves |= low[i] < high[i]
    return moves


@inline
def _aim(s: float, z: float, predicted: float, mu: float, second_order: float) -> float:
    """The product s z to aim for: mu, less the product of the predictor's steps. A missing bound has z = 0."""
    return mu + second_order * predicted * z * (1 + predicted / s) if z > 0 else 0.0


@kernel
def derivative(start: int, stop: int, dims: Dims, geometry: tuple, point: tuple, alpha: float, out: tuple) -> None:
    """The blocks of D."""
    nt, ns, _ = sizes(dims)
    n, cells = nt * ns, out[0].shape[1]
    shape_of, roots, _, masses, _ = geometry
    a, work, diagonal = scratch(dims, 2), scratch(dims, 2), scratch(dims, 1)
    for row in range(start, stop):
        for cell in range(cells):
            low, high, s, z = _pointers(dims, point, row, cell)
            if _diagonal(dims, low, high, s, z, diagonal):
                out[1][row, cell] = 1 / alpha
                factorize_mass(dims, a, at(masses, shape_of[cell] * n * n), diagonal)
                condense(dims, a, at(roots, shape_of[cell] * n * n), work, at(out[2], (row * cells + cell) * n * n))


@kernel
def newton(
    start: int,
    stop: int,
    dims: Dims,
    geometry: tuple,
    point: tuple,
    alpha: float,
    given: np.ndarray,
    predictor: np.ndarray,
    mu: float,
    second_order: float,
    step: np.ndarray,
    control: np.ndarray,
) -> None:
    """The `step` du for C p = `given`, and the `control` u + du in solver coordinates."""
    nt, ns, _ = sizes(dims)
    n, cells = nt * ns, given.shape[1]
    shape_of, roots, inverses, masses, scale = geometry
    a, diagonal, u, gap, du = scratch(dims, 2), scratch(dims, 1), scratch(dims, 1), scratch(dims, 1), scratch(dims, 1)
    for row in range(start, stop):
        for cell in range(cells):
            offset, table = (row * cells + cell) * n, shape_of[cell] * n * n
            low, high, s, z = _pointers(dims, point, row, cell)
            fill(dims, du, 0.0)
            for i in range(n):
                from_below = z[n + i] == 0 or (z[i] > 0 and s[i] < s[n + i])
                u[i] = low[i] if low[i] == high[i] else low[i] + s[i] if from_below else high[i] - s[n + i]
            if _diagonal(dims, low, high, s, z, diagonal):
                assign(dims, gap, -1.0, u)
                add_product(dims, gap, 1 / (alpha * scale[row, cell]), at(inverses, table), at(given, offset))
                add_product(dims, du, 1.0, at(masses, table), gap)
                for i in range(n):
                    predicted = at(predictor, offset)[i]
                    du[i] += _aim(s[i], z[i], predicted, mu, second_order) / s[i]
                    du[i] -= _aim(s[n + i], z[n + i], -predicted, mu, second_order) / s[n + i]
                factorize_mass(dims, a, at(masses, table), diagonal)
                substitute(dims, a, du)
            for i in range(n):
                u[i] += du[i]
            assign(dims, at(step, offset), 1.0, du)
            fill(dims, gap, 0.0)
            add_product(dims, gap, scale[row, cell], at(roots, table), u)
            assign(dims, at(control, offset), 1.0, gap)


@kernel
def survey(
    start: int,
    stop: int,
    dims: Dims,
    scale: np.ndarray,
    point: tuple,
    predictor: np.ndarray,
    mu: float,
    second_order: float,
    step: np.ndarray,
    length: float,
    keep: float,
    move: bool,
) -> np.ndarray:
    """Look along a step, or with `move` take it. No slack or multiplier falls below `keep` times its value.

    Returns sums weighted by volume: a histogram of the lengths in [0, 1) at which a pair first reaches zero, then the
    number of pairs, then their products after a step of `length`.
    """
    nt, ns, _ = sizes(dims)
    n, cells = nt * ns, step.shape[1]
    result = np.zeros(BINS + 3)
    result[BINS + 2] = 1
    for row in range(start, stop):
        for cell in range(cells):
            offset, volume = (row * cells + cell) * n, scale[row, cell] ** 2
            _, _, s, z = _pointers(dims, point, row, cell)
            pairs, products = 0.0, 0.0
            for i in range(n):
                ds, dz = at(step, offset)[i], 0.0
                fall = max(-ds / s[i] if z[i] > 0 else 0.0, ds / s[n + i] if z[n + i] > 0 else 0.0)
                taken = length * ds if length * fall <= 1 - keep else ds * (1 - keep) / fall
                for side in range(2):
                    j, sign = side * n + i, 1 - 2 * side
                    if z[j] > 0:
                        aim = _aim(s[j], z[j], sign * at(predictor, offset)[i], mu, second_order)
                        dz = (aim - z[j] * sign * ds) / s[j] - z[j]
                        worst = max(-sign * ds / s[j], -dz / z[j])
                        if worst > 1:
                            result[int(BINS / worst)] += volume
                            result[BINS + 2] = min(result[BINS + 2], 1 / worst)
                        slack, dual = s[j] + sign * taken, max(z[j] + length * dz, keep * z[j])
                        pairs, products = pairs + 1, products + slack * dual
                        if move:
                            s[j], z[j] = slack, dual
            result[BINS] += volume * pairs
            result[BINS + 1] += volume * products
    return result
