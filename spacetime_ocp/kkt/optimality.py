"""The optimality system in state and adjoint, with the control eliminated cell by cell, and the norm of its residual.

A vector x holds y in x[0] and p in x[1]. For a control whose derivative is D, the matrix is

    [ omega Q   omega K* ]
    [ K         -B D C   ]

An error r in the state equation moves the optimal control by at most |r|, and one in the adjoint equation by about
``omega |r|``. So the Euclidean norm of this system's residual is in the units of the control, whatever alpha is.
"""

import functools

import numpy as np

from ..discretization.discrete import Discrete
from ..linalg.blocks import Blocks
from ..linalg.krylov import norm

_ROUNDING = 1e-7  # so that the default tolerance asks for no less than ten units in the last place of K y
_MOST_ALLOWANCE = 100  # but a problem that rounding ruins must fail
_TARGET_SHARE = 1e-4  # bounds can hold the control, and so the state, at zero


class Optimality:
    """The system of one approach, "do" or "od". Making it and its methods are collective."""

    def __init__(self, discrete: Discrete, approach: str) -> None:
        self.discrete, self.approach, self.team = discrete, approach, discrete.team
        self.adjoint = discrete.adjoint(approach)
        self.shape = (2, *discrete.cells.shape)
        self.dims, rows = discrete.cells.dims, self.shape[1]
        time, alpha = discrete.problem.final_time, discrete.alpha
        self.omega = time / np.sqrt(alpha * (time**2 + alpha))
        self.observation = Blocks.scalar(self.dims, np.tile(discrete.observed, (rows, 1)))
        self.identity = Blocks.scalar(self.dims, np.ones(self.shape[1:3]))
        self._minus_identity = self.identity.scaled(-1.0)
        self.terminal = discrete.terminal_weight * np.outer(discrete.scheme.end, discrete.scheme.end)
        self.terminal_load = discrete.terminal_weight * discrete.scheme.end[:, None] * discrete.terminal_target[:, None]
        self._load = discrete.scheme.load
        self._local = self._load.is_identity and self.adjoint.control.is_identity
        self._negated: tuple[Blocks, Blocks] | None = None

    @property
    def tracking_load(self) -> np.ndarray:
        """g"""
        result = self.observation @ (self.adjoint.tracking @ self.discrete.target)
        result[-1] += self.terminal_load
        return result

    def add_terminal(self, scale: float, y: np.ndarray, out: np.ndarray) -> None:
        """out += scale (the terminal cost's part of Q) y"""
        if self.discrete.terminal_weight:
            owned = self.discrete.cells.owned
            out[-1, :owned] += scale * self.terminal @ y[-1, :owned]

    def tracked(self, y: np.ndarray) -> np.ndarray:
        """Q y"""
        result = self.observation @ (self.adjoint.tracking @ y)
        self.add_terminal(1.0, y, result)
        return result

    def multiply(self, derivative: Blocks, x: np.ndarray, out: np.ndarray) -> None:
        """The product with the matrix. It fills the ghosts of `x`."""
        self.discrete.cells.partition.exchange_all(x)
        y, p = x
        self.adjoint.operator.multiply(p, self.observation, self.adjoint.tracking @ y, self.omega, out[0])
        self.add_terminal(self.omega, y, out[0])
        if not self._local:
            u = derivative @ (self.adjoint.control @ p)
            self.discrete.state.multiply(y, self._minus_identity, self._load @ u, 1.0, out[1])
            return
        if self._negated is None or self._negated[0] is not derivative:
            self._negated = derivative, derivative.scaled(-1.0)
        self.discrete.state.multiply(y, self._negated[1], p, 1.0, out[1])

    def residual(self, x: np.ndarray, u: np.ndarray, out: np.ndarray) -> float:
        """Write the right-hand side minus the left at x and the control u into `out`, and return its norm."""
        discrete, (y, p) = self.discrete, x
        discrete.cells.partition.exchange_all(x)
        misfit = self.adjoint.tracking @ self.identity.combine(1, y, -1, discrete.target, out[1])
        self.adjoint.operator.multiply(p, self.observation, misfit, -self.omega, out[0])
        self.add_terminal(-self.omega, y, out[0])
        out[0, -1] += self.omega * self.terminal_load
        discrete.state.multiply(y, self._minus_identity, self._load @ u, -1.0, out[1])
        self.identity.combine(1, out[1], 1, discrete.load, out[1])
        return norm(out, self.team)

    @functools.cached_property
    def stiffness(self) -> np.ndarray:
        """The largest diagonal entry of K on each row and owned cell: its fastest rate."""
        state = self.discrete.state
        in_space = np.abs(np.einsum("acii->aci", state.blocks[:, :, 0])).max(axis=(0, 2))
        return in_space + np.abs(state.stepping.diagonal).max(axis=(1, 2))[:, None]

    @functools.cached_property
    def size_of_target(self) -> float:
        """The control that would reach the targets if nothing flowed or diffused, and nothing bounded it."""
        discrete, time = self.discrete, self.discrete.problem.final_time
        squares = np.einsum("mcis,mcis->c", discrete.target, discrete.target) @ discrete.observed
        weight = discrete.terminal_weight
        at_end = np.sum(discrete.terminal_target**2) * time * (weight / (weight * time + discrete.alpha)) ** 2
        return float(np.sqrt(self.team.sum(squares * (time / (time**2 + discrete.alpha)) ** 2 + at_end)))

    def scale(self, x: np.ndarray, u: np.ndarray) -> float:
        """What the residual is relative to: a size of the control that vanishes only with the whole solution."""
        owned = self.discrete.cells.owned
        y, p = (np.einsum("mci,mci->mc", part, part)[:, :owned] for part in x.reshape(*x.shape[:3], -1))
        size = np.vdot(u, u) + y.sum() / self.discrete.problem.final_time**2
        size, rounding = self.team.sum(np.array([size, np.vdot(self.stiffness**2, y + self.omega**2 * p)]))
        allowance = min(_ROUNDING**2 * rounding, _MOST_ALLOWANCE**2 * (size + self.size_of_target**2))
        return float(np.sqrt(size + allowance + (_TARGET_SHARE * self.size_of_target) ** 2))
