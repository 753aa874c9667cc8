"""The safeguard: a primal-dual interior-point method on the same system and preconditioner as PDAS.

One step length for millions of bounds is set by the few worst of them, and is short. So state and adjoint take the
whole Newton step, and only the coefficients that would cross a bound are held back. How much was held back says how
far the point is from the central path, and sets the next barrier parameter. If that stops falling, steps take one
common length that holds nothing back, until it has fallen again.
"""

import math

import numpy as np

from ..linalg.threads import over_rows
from . import barrier
from .iterate import Iterate

_FASTEST, _SLOWEST = 0.1, 2.0  # the factors by which mu may change in a step
_CAUTIOUS = 0.3  # the factor that a step of common length aims for
_PATIENCE = 20
_FORCING = 0.3
K = dict(mu0=5.0, warm=1e9, finish=1e-5, again=100, fpat=2, pat=2, contract=0.7, eta=0.2, verbose=0, gapw=1.0)


class Interior:
    """A point strictly inside the bounds, begun near the iterate's control. Making it and stepping are collective."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, control = iterate, iterate.control
        rows, cells, nt, ns = iterate.u.shape
        self._x = iterate.x.copy()
        self._point = control.lower, control.upper, np.ones((rows, cells, 2, nt * ns)), np.zeros((rows, cells, 2, nt * ns))
        self._weights = control.cells.scale**2 * np.mean(control.lower < control.upper, axis=2)
        self._volume = iterate.team.sum(self._weights.sum())
        self.mu = self._begin() if self._volume else 0.0
        self._factor, self._record, self._waited = _FASTEST, self.mu, 0

    def _begin(self) -> float:
        """Step inside the bounds by a quarter of their distance, or by the control's size, and balance the forces."""
        iterate, control = self._iterate, self._iterate.control
        cells, (lower, upper, slack, dual) = control.cells, self._point
        shape = (*slack.shape[:2], slack.shape[3])
        margin = np.minimum((upper - lower) / 4, iterate.scale / math.sqrt(self._volume)) * min(1, K["warm"] * iterate.size / iterate.scale)
        u = np.clip(cells.to_bernstein(iterate.u).reshape(shape), lower + margin, upper - margin)
        force = cells.to_moments(cells.from_bernstein(u) - iterate.optimality.adjoint.control @ iterate.x[1] / control.alpha)
        force = force.reshape(shape) / cells.scale[:, :, None] ** 2
        work = np.mean((np.abs(force) + margin / shape[2]) * margin, axis=2)
        mu = K["mu0"] * iterate.team.sum(np.sum(self._weights * work)) / self._volume
        for side, (bound, sign) in enumerate(((lower, 1), (upper, -1))):
            present = (lower < upper) & np.isfinite(bound)
            distance = slack[:, :, side] = np.where(present, sign * (u - bound), 1)
            dual[:, :, side] = present * (mu / distance + np.maximum(sign * force, 0) * (distance <= 4 * margin))
        return mu

    def _gap(self) -> float:
        """The distance from the central point to the optimum, were every bound degenerate."""
        return K["gapw"] * math.sqrt(self.mu * self._volume * self._point[2].shape[3])

    def _run(self, kernel: object, aim: float, *arguments: object) -> list:
        iterate, control = self._iterate, self._iterate.control
        given = iterate.optimality.adjoint.control @ iterate.x[1]
        common = control.cells.dims, control.geometry, self._point, control.alpha, aim, given
        return over_rows(kernel, given, *common, *arguments)  # type: ignore[arg-type]

    def resume(self) -> None:
        """Put the iterate back where the last interior step left it."""
        self._iterate.x[:] = self._x

    def step(self) -> None:
        """One Newton step, from the iterate as the last step or `resume` left it."""
        iterate, team = self._iterate, self._iterate.team
        cautious = self._waited >= _PATIENCE
        aim = self.mu * (_CAUTIOUS if cautious else self._factor)
        derivative = iterate.control.empty_derivative()
        self._run(barrier.linearize, aim, derivative.arrays, iterate.u)
        iterate.linear.update(derivative)
        size = iterate.optimality.residual(iterate.x, iterate.u, iterate.residual)
        iterate.correct(iterate.x, max(_FORCING * min(size, self._gap()), min(0.03 * iterate.goal, 0.5 * size)))

        length = 1.0
        if cautious:
            steepest = team.max(max(part[1] for part in self._run(barrier.advance, aim, 0.0, 0.0)))
            length = min(1.0, 0.9 / max(steepest, 1e-300))
        self.mu += length * (aim - self.mu)
        cut = math.sqrt(team.sum(sum(part[0] for part in self._run(barrier.advance, aim, length, self.mu))))
        self._factor = min(max(cut / self._gap(), _FASTEST), _SLOWEST)
        if cautious:
            iterate.x[:] = self._x + length * (iterate.x - self._x)
        self._x[:] = iterate.x
        self._record, self._waited = (self.mu, 0) if self.mu < 0.1 * self._record else (self._record, self._waited + 1)
        if K["verbose"]:
            print(f"size {size:.1e} gap {self._gap():.1e} cut {cut:.1e} length {length:.2f} its {iterate.iterations} nat {iterate.measure():.1e}")
        iterate.record("interior")
