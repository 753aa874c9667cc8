"""The state and adjoint equations as assembled block-sparse matrices, in solver coordinates."""

import numpy as np
import scipy.sparse

from ..linalg.blocks import Blocks, block_matrix, stack
from .optimality import Optimality


class Assembled:
    """The matrices Q, K*, K, B and C of one approach."""

    def __init__(self, optimality: Optimality) -> None:
        self._optimality = optimality
        discrete, adjoint = optimality.discrete, optimality.adjoint
        rows, cells, nt, ns = discrete.cells.shape
        owned = (np.arange(cells) < discrete.cells.owned).astype(float)
        self.state, self.adjoint = discrete.state.tobsr(), adjoint.operator.tobsr()
        self.load, self.control = (band.tobsr(owned, nt * ns) for band in (discrete.scheme.load, adjoint.control))
        self.tracking = adjoint.tracking.tobsr(discrete.observed, nt * ns)
        if discrete.terminal_weight:
            last = (rows - 1) * cells + np.arange(discrete.cells.owned)
            blocks = np.tile(np.kron(optimality.terminal, np.eye(ns)), (len(last), 1, 1))
            self.tracking = self.tracking + block_matrix(last, last, blocks, (rows * cells,) * 2)

    @property
    def equations(self) -> list[list[scipy.sparse.bsr_array | None]]:
        """The adjoint and the state equation, as block rows over state, adjoint and control."""
        return [[self.tracking, self.adjoint, None], [self.state, None, -self.load]]


class AssembledProduct:
    """`Optimality.multiply` through the BSR matrix over all three fields.

    The control's rows are block diagonal, so the control is solved for exactly first, and those rows leave nothing.
    """

    def __init__(self, optimality: Optimality) -> None:
        self._optimality = optimality
        self._matrix = stack(Assembled(optimality).equations)

    def __call__(self, derivative: Blocks, x: np.ndarray, out: np.ndarray) -> None:
        optimality = self._optimality
        optimality.discrete.cells.partition.exchange_all(x)
        u = derivative @ (optimality.adjoint.control @ x[1])
        out[:] = (self._matrix @ np.concatenate([x.ravel(), u.ravel()])).reshape(out.shape)
        out[0] *= optimality.omega
