"""Data on the grid: L2 projections by quadrature, and the bounds at the control's nodes."""

import numpy as np

from ..errors import ProblemError
from ..linalg.threads import in_ranges
from ..model.data import Datum
from ..model.resolved import ProblemData
from .cells import Cells
from .elements import map_points, quadrature, time_element
from .schemes import Scheme

EXTRA_TIME_POINTS = 2
_VALUES_AT_ONCE = 1 << 16


def project(
    datum: Datum, cells: Cells, times: np.ndarray, weights: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Project data under a rule in time, as `Scheme.rule` gives it, on rows of unit length.

    Returns the solver coordinates (rows, cells, nt, ns), and the squared norm (rows, cells) of what they miss.
    """
    rows, ns = len(times), cells.basis.size
    result, missed = np.zeros((rows, len(cells.ids), len(moments), ns)), np.zeros((rows, len(cells.ids)))
    if datum.constant == 0:
        return result, missed
    if datum.steady and times.size > 1:
        once, missed[:] = project_at(datum, cells, times[0, 0])
        result[:] = once[:, None] * moments.sum(axis=1)[:, None]
        return result, missed
    points, factors = quadrature(cells.mesh.refdom, 2 * cells.basis.degree + 4)
    shapes = cells.basis.values(points).T
    # Few cells at many times: an expression then computes its terms without t once.
    width = (
        max(16, _VALUES_AT_ONCE // (times.size * len(factors))) if datum.threadsafe else _VALUES_AT_ONCE // len(factors)
    )
    width = min(width, cells.owned)
    height = max(1, _VALUES_AT_ONCE // (width * times.shape[1] * len(factors)))

    def task(start: int, stop: int) -> None:
        ids = cells.ids[start:stop]
        x, size = map_points(cells.mesh, ids, points)
        for first in range(0, len(ids), width):
            near, part = slice(first, first + width), slice(start + first, min(start + first + width, stop))
            dx = size[near] * factors
            for row in range(0, rows, height):
                span = slice(row, row + height)
                values = datum.sample(x[:, near], times[span].ravel(), ids[near]).reshape(-1, len(weights), dx.size)
                integrals = ((moments @ values) * dx.ravel()).reshape(-1, len(factors)) @ shapes
                found = cells.from_moments(integrals.reshape(-1, len(moments), len(dx), ns), part)
                result[span, part] = found.swapaxes(1, 2)
                squares = np.einsum("mcq,cq->mc", (weights @ np.square(values)).reshape(-1, *dx.shape), dx)
                missed[span, part] = squares - np.einsum("mics,mics->mc", found, found)

    in_ranges(task, cells.owned, cells.owned * times.size * len(factors) // 8 if datum.threadsafe else 0)
    return result, missed


def project_at(datum: Datum, cells: Cells, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The projection in space at one time, (cells, ns), and the squared norm (cells,) of what it misses."""
    result, missed = project(datum, cells, np.array([[t]]), np.ones(1), np.ones((1, 1)))
    return result[0, :, 0], missed[0]


def project_on_rows(datum: Datum, cells: Cells, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """`project` with the scheme's own rule and row lengths."""
    result, missed = project(datum, cells, *scheme.rule(EXTRA_TIME_POINTS))
    if datum.constant != 0:
        result *= np.sqrt(scheme.weights)[:, None, None, None]
    return result, missed * scheme.weights[:, None]


def control_bounds(data: ProblemData, cells: Cells, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on the control's Bernstein coefficients, infinite where there is none.

    Each has shape (rows or 1, cells, nt * ns). A bound that varies is interpolated at the control's nodes, and bounds
    on the coefficients then hold at those nodes. Both are zero outside the control region and on ghosts.
    """
    inside = np.flatnonzero(data.controlled[cells.mine])
    x = map_points(cells.mesh, cells.ids[inside], cells.basis.nodes)[0]
    in_time, (_, count, nt, ns) = time_element(len(scheme.root) - 1), cells.shape
    evaluation = np.kron(in_time.values(in_time.nodes), cells.basis.values(cells.basis.nodes))
    given = [bound for bound in (data.lower, data.upper) if bound is not None]
    times = scheme.nodes[:1] if all(bound.steady for bound in given) else scheme.nodes
    nodal, interpolated = [], []
    for bound, absent in ((data.lower, -np.inf), (data.upper, np.inf)):
        values = np.full((len(times), len(inside), nt * ns), absent)
        if bound is not None and len(inside):
            sampled = bound.sample(x, times.ravel(), cells.ids[inside]).reshape(len(times), nt, len(inside), ns)
            values[:] = sampled.swapaxes(1, 2).reshape(values.shape)
        nodal.append(values)
        if bound is not None:  # taking off the first value keeps a constant exact
            values = values[:, :, :1] + (values - values[:, :, :1]) @ np.linalg.inv(evaluation)
        interpolated.append(values)
    if len(given) == 2 and len(inside):
        _refuse_crossed(nodal, np.repeat(times, ns, axis=1))
        _uncross(interpolated[0], interpolated[1], evaluation)
    result = np.zeros((2, len(times), count, nt * ns))
    result[:, :, inside] = interpolated
    return result[0], result[1]


def _refuse_crossed(nodal: list[np.ndarray], times: np.ndarray) -> None:
    excess = nodal[0] - nodal[1]
    if excess.max() > 1e-13 * max(np.abs(values).max() for values in nodal):
        worst = np.unravel_index(excess.argmax(), excess.shape)
        raise ProblemError(
            f"bounds are crossed near t = {times[worst[0], worst[2]]:g}: the lower is {nodal[0][worst]:g} and the "
            f"upper {nodal[1][worst]:g}. Give (lower, upper) with lower <= upper at all times."
        )


def _uncross(lower: np.ndarray, upper: np.ndarray, evaluation: np.ndarray) -> None:
    """Where bounds of high degree nearly touch, their coefficients can cross. Make a box within them at every node.

    It is built round a function that is admissible: a bound that is constant on the cell, or else the mean of the
    two. Each coefficient keeps the share of its room that the tightest node under its basis function allows.
    """
    crossed = (lower > upper).any(axis=2)
    low, high = lower[crossed], upper[crossed]
    flat = [np.ptp(bound, axis=1, keepdims=True) == 0 for bound in (low, high)]
    anchor = np.where(flat[0], low, np.where(flat[1], high, (low + high) / 2))
    for bound, sign in ((lower, -1), (upper, 1)):
        signed = sign * (bound[crossed] - anchor)
        room = np.maximum(signed, 0)
        allowed, taken = np.maximum(signed @ evaluation, 0), room @ evaluation
        share = np.divide(allowed, taken, out=np.ones_like(room), where=taken > allowed)
        for index, values in enumerate(evaluation):
            room[:, index] *= share[:, values > 1e-14].min(axis=1)
        bound[crossed] = anchor + sign * room
    touching = upper - lower <= 1e-13 * np.maximum(np.abs(lower), np.abs(upper))
    lower[touching] = upper[touching] = (lower[touching] + upper[touching]) / 2
