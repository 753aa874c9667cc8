"""The block preconditioner: one substitution forward in time, and one backward."""

import functools

import numpy as np

from ..linalg.blocks import Band, Blocks
from ..linalg.multigrid import Vertices
from ..linalg.ordering import downwind_order
from ..linalg.substitution import Substitution
from . import riccati
from .optimality import Optimality


class Preconditioner:
    """An approximate inverse of `Optimality`'s matrix. Making it and its methods are collective."""

    def __init__(self, optimality: Optimality) -> None:
        self._optimality = optimality
        self._discrete = discrete = optimality.discrete
        cells, rates, time = discrete.cells, discrete.rates, discrete.problem.final_time
        stiffness = discrete.team.max(optimality.stiffness.max()) * min(time, np.sqrt(discrete.alpha))
        single = stiffness < 1e7 and 1e-20 < discrete.alpha < 1e20 and 1e-10 < time < 1e10
        self.precision = np.float32 if single else np.float64
        self._order = functools.cache(lambda index: downwind_order(cells.partition.neighbours, rates.inflow[index]))
        vertices = Vertices(np.ascontiguousarray(cells.mesh.t.T[cells.ids], np.int32), cells.linear_embedding(), cells.mesh.p.shape[1])
        self._forward = Substitution(discrete.state, cells.partition, self._order, lambda: vertices, self.precision)
        self._backward = Substitution(
            optimality.adjoint.operator, cells.partition, lambda index: self._order(index)[::-1].copy(), lambda: vertices, self.precision
        )
        self._work = np.zeros(cells.shape)
        self._step = np.zeros(cells.shape)

    def update(self, derivative: Blocks) -> None:
        """Take the control's derivative D of a new outer step."""
        discrete, adjoint = self._discrete, self._optimality.adjoint
        cells, rates, scheme = discrete.cells, discrete.rates, discrete.scheme
        identity, factor, lag = np.zeros((3, *cells.shape[:2]))
        variance = np.zeros(cells.shape[1])
        knobs = riccati.KNOBS.copy()
        if scheme.load.off.any():
            knobs[0] = 0
        for row, weight in enumerate(scheme.weights):
            index = discrete.state.which[row, cells.shape[2] // 2]
            local = rates.inflow[index], rates.spread[index], rates.reaction[index]
            blocks = tuple(array[row] for array in derivative.arrays)
            riccati.advance(
                cells.dims, self._order(index), cells.partition.neighbours, *local, 1 / weight, discrete.observed, blocks,
                variance, identity[row], factor[row], lag[row], knobs,
            )
            cells.partition.exchange(variance)
        self._weight = weight = Blocks(cells.dims, identity, factor, derivative.matrices)
        self._lag = Blocks.scalar(cells.dims, lag)
        self._observed_weight = weight.scaled(discrete.observed)
        control, tracking = adjoint.control, adjoint.tracking
        self._shift(self._forward, scheme.load, 0 * self._optimality.terminal)
        both = Band(tracking.diagonal * control.diagonal, tracking.off + tracking.diagonal * control.off, 1)
        self._shift(self._backward, both, self._optimality.terminal * control.diagonal[-1])

    def _shift(self, substitution: Substitution, band: Band, terminal: np.ndarray) -> None:
        left = np.zeros((len(band.diagonal), 2, *terminal.shape))
        left[:, 0] = band.diagonal[:, None, None] * np.eye(len(terminal))
        left[-1, 1] = terminal
        off = self._observed_weight.scaled(np.roll(band.off, band.shift)[:, None]) if band.off.any() else None
        substitution.shift(left, self._discrete.observed, self._weight, off)

    def apply(self, b: np.ndarray, x: np.ndarray) -> None:
        """Write the approximate solution for the right-hand side `b` into `x`."""
        optimality, weight, work, step, (y, p) = self._optimality, self._weight, self._work, self._step, x
        adjoint, unscale = optimality.adjoint, 1 / optimality.omega
        if adjoint.lift.is_identity:
            weight.combine(1, b[1], unscale, b[0], work)
        else:
            optimality.identity.combine(1, b[1], unscale, adjoint.lift @ (weight @ b[0]), work)
        self._forward.solve(work, y)
        optimality.observation.combine(unscale, b[0], -1, adjoint.tracking @ y, work)
        self._lag.combine(0, work, 1, work, step)
        optimality.add_terminal(-1.0, y, work)
        self._observed_weight.combine(1, work, 1, step, work)
        self._backward.solve(work, p)
        optimality.identity.combine(1, adjoint.control @ p, -1, step, step)
        weight.combine(1, y, 1, step, y)
