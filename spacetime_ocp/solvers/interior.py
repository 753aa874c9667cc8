"""The safeguard: a primal-dual interior-point method on the same system and preconditioner as PDAS.

One step length for millions of bounds is set by the few worst of them, and is short. So state and adjoint take the
whole Newton step, and only the coefficients that would cross a bound are held back. How much was held back says how
far the point is from the central path, and sets the next barrier parameter mu.

That is fast, but has no proof. The last resort is the textbook method: one common step length that holds nothing back.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..linalg.threads import over_rows
from . import barrier
from .iterate import Iterate

_FASTEST, _SLOWEST = 0.1, 2.0  # the factors by which mu may change in a step
_NEAR = 0.3  # of the distance from the central point to the optimum: how far from the path a point may stray


class Tactic(NamedTuple):
    """How to follow the path: the first mu over the natural one, and the share of `_reach` that GMRES may leave.

    It has stalled after `patience` steps in which mu did not fall tenfold.
    """

    first_mu: float
    forcing: float
    patience: int
    common_length: bool


TACTICS = (Tactic(5, 0.3, 25, False), Tactic(500, 0.05, 40, False), Tactic(500, 0.1, 100, True))


class Interior:
    """A point strictly inside the bounds, begun near the iterate's control. Making it and stepping are collective."""

    def __init__(self, iterate: Iterate, tactic: Tactic) -> None:
        self._iterate, self._tactic, control = iterate, tactic, iterate.control
        rows, cells, nt, ns = iterate.u.shape
        self._x = iterate.x.copy()
        pairs = rows, cells, 2, nt * ns
        self._point = control.lower, control.upper, np.ones(pairs), np.zeros(pairs)
        weights = control.cells.scale**2 * np.mean(control.lower < control.upper, axis=2)
        self._volume = iterate.team.sum(weights.sum())
        self.mu = self._begin(weights) if self._volume else 0.0
        self._factor, self._record, self._waited, self._floor = _FASTEST, self.mu, 0, 1e-50 * self.mu

    def _begin(self, weights: np.ndarray) -> float:
        """Step inside the bounds by a quarter of their distance, or by the control's size, and balance the forces."""
        iterate, control = self._iterate, self._iterate.control
        cells, (lower, upper, slack, dual) = control.cells, self._point
        shape = (*slack.shape[:2], slack.shape[3])
        margin = np.minimum((upper - lower) / 4, iterate.typical / math.sqrt(self._volume))
        margin *= min(1.0, iterate.size / iterate.scale)  # a good start is disturbed no more than it is wrong
        u = np.clip(cells.to_bernstein(iterate.u).reshape(shape), lower + margin, upper - margin)
        force = cells.from_bernstein(u)
        force -= iterate.optimality.adjoint.control @ iterate.x[1] / control.alpha
        force = cells.to_moments(force).reshape(shape)
        force /= cells.scale[:, :, None] ** 2
        work = np.mean((np.abs(force) + margin / shape[2]) * margin, axis=2)
        mu = self._tactic.first_mu * iterate.team.sum(np.sum(weights * work)) / self._volume
        for side, (bound, sign) in enumerate(((lower, 1), (upper, -1))):
            present = (lower < upper) & np.isfinite(bound)
            # The margin itself may be lost to rounding in u.
            distance = slack[:, :, side] = np.where(present, np.maximum(sign * (u - bound), margin), 1)
            dual[:, :, side] = present * (mu / distance + np.maximum(sign * force, 0) * (distance <= 4 * margin))
        return mu

    @property
    def stalled(self) -> bool:
        """Whether more steps of this kind are of no use."""
        return self._waited >= self._tactic.patience or not self.mu > self._floor

    @property
    def _reach(self) -> float:
        """How far the control may be from the central path."""
        return _NEAR * math.sqrt(self.mu * self._volume * self._point[2].shape[3])

    def _run(self, kernel: Callable[..., Any], aim: float, *arguments: object) -> list:
        iterate, control = self._iterate, self._iterate.control
        given = iterate.optimality.adjoint.control @ iterate.x[1]
        common = control.cells.dims, control.geometry, self._point, control.alpha, aim, given
        return over_rows(kernel, given, *common, *arguments)

    def resume(self) -> None:
        """Put the iterate back where the last interior step left it."""
        self._iterate.x[:] = self._x

    def step(self) -> None:
        """One Newton step, from the iterate as the last step or `resume` left it."""
        iterate, team, aim = self._iterate, self._iterate.team, self.mu * self._factor
        derivative = iterate.control.empty_derivative()
        self._run(barrier.linearize, aim, derivative.arrays, iterate.u)
        iterate.linear.update(derivative)
        size = iterate.optimality.residual(iterate.x, iterate.u, iterate.residual)
        iterate.correct(max(self._tactic.forcing * min(size, self._reach), min(0.03 * iterate.goal, size / 2)))

        if self._tactic.common_length:
            steepest = team.max(max(part[1] for part in self._run(barrier.advance, aim, 0.0, 0.0)))
            length = 0.9 / max(steepest, 0.9)
            self.mu += length * (aim - self.mu)
            self._run(barrier.advance, aim, length, self.mu)
            self._factor = 0.3 + 0.7 * (1 - length) ** 3
            iterate.x[:] = self._x + length * (iterate.x - self._x)
        else:
            self.mu = aim
            held_back = math.sqrt(team.sum(sum(part[0] for part in self._run(barrier.advance, aim, 1.0, aim))))
            self._factor = min(max(held_back / self._reach, _FASTEST), _SLOWEST)
        self._x[:] = iterate.x
        self._record, self._waited = (self.mu, 0) if self.mu <= 0.1 * self._record else (self._record, self._waited + 1)
        iterate.record("interior")
