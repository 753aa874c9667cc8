"""Mehrotra's predictor-corrector interior-point method, on the same system and preconditioner as PDAS."""

import os

import numpy as np

from ..linalg.threads import over_rows
from . import barrier
from .iterate import Iterate

K = dict(quantile=0.0, keep=0.01, pred=0.3, corr=0.1, sigmin=1e-3, inside=0.25, mu0=1.0, second=1.0, power=3.0, verbose=0, cold=0, gapw=1.0)
K.update(eval(os.environ.get("IPK", "{}")))


class Interior:
    """An interior point, begun near the iterate's current control."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, control = iterate, iterate.control
        cells, team = control.cells, iterate.team
        rows, count, size = *cells.shape[:2], cells.root.shape[1]
        if K["cold"]:
            iterate.x[:] = 0
            iterate.measure()
        self.x = iterate.x.copy()
        self._step, self._predictor = np.zeros((2, rows, count, size))
        slack, dual = np.ones((rows, count, 2, size)), np.zeros((rows, count, 2, size))
        self._point = control.lower, control.upper, slack, dual
        lower, upper = (np.broadcast_to(b, (rows, count, size)) for b in (control.lower, control.upper))
        moves = lower < upper
        volume = cells.scale**2
        self._volume = team.sum(np.sum(volume * moves.mean(axis=2)))
        typical = max(iterate.scale, 0) / np.sqrt(self._volume)
        margin = K["inside"] * np.minimum(upper - lower, 4 * typical)
        u = np.clip(cells.to_bernstein(iterate.u).reshape(margin.shape), lower + margin, upper - margin)
        v = iterate.optimality.adjoint.control @ iterate.x[1] / control.alpha
        force = cells.to_moments(cells.from_bernstein(u) - v).reshape(u.shape) / volume[:, :, None]
        mu = K["mu0"] * team.sum(np.sum(volume * np.mean((np.abs(force) + margin / size) * margin, axis=2))) / self._volume
        for side, (bound, sign) in enumerate(((lower, 1), (upper, -1))):
            present = moves & np.isfinite(bound)
            slack[:, :, side] = np.where(present, sign * (u - bound), 1)
            dual[:, :, side] = present * (np.maximum(sign * force, 0) * (np.abs(u - bound) < 4 * margin) + mu / slack[:, :, side])
        self.mu = self._survey(0, 0, 0, 1, False)[1]
        self.infeasible = np.inf

    def _survey(self, mu, second, length, keep, move):
        cells = self._iterate.control.cells
        arguments = self._predictor, float(mu), float(second), self._step, float(length), float(keep), move
        parts = over_rows(barrier.survey, self._step, cells.dims, cells.scale, self._point, *arguments)
        total = self._iterate.team.sum(sum(parts))
        first = self._iterate.team.min(min(part[-1] for part in parts))
        share = np.cumsum(total[: barrier.BINS]) / total[barrier.BINS]
        reach = max(first, np.searchsorted(share, K["quantile"], side="right") / barrier.BINS)
        return reach, total[barrier.BINS + 1] / total[barrier.BINS]

    def _newton(self, mu, second):
        iterate, control = self._iterate, self._iterate.control
        given = iterate.optimality.adjoint.control @ iterate.x[1]
        arguments = control.alpha, given, self._predictor, float(mu), float(second), self._step, iterate.u
        over_rows(barrier.newton, self._step, control.cells.dims, control.geometry, self._point, *arguments)

    def _solve(self, mu, second, share):
        iterate = self._iterate
        self._newton(mu, second)
        size = iterate.optimality.residual(iterate.x, iterate.u, iterate.residual)
        gap = K["gapw"] * np.sqrt(self.mu * self._volume * self._step.shape[2])
        if second:
            size = self._size
        self._size = size
        iterate.correct(iterate.x, max(share * min(size, gap), 0.1 * iterate.goal))
        self._newton(mu, second)
        if K["verbose"]:
            print(f"   size {size:.1e} gap {gap:.1e} its {iterate.iterations}", end="")

    def step(self) -> None:
        iterate, control = self._iterate, self._iterate.control
        iterate.x[:] = self.x
        derivative = control.empty_derivative()
        over_rows(barrier.derivative, self._step, control.cells.dims, control.geometry, self._point, control.alpha, derivative.arrays)
        iterate.linear.update(derivative)
        self._solve(0, 0, K["pred"])
        reach = self._survey(0, 0, 0, 1, False)[0]
        affine = self._survey(0, 0, reach, 0.0, False)[1]
        aim = self.mu * min(1, max((affine / self.mu) ** K["power"], K["sigmin"]))
        self._step, self._predictor = self._predictor, self._step
        second = reach ** K["second"]
        self._solve(aim, second, K["corr"])
        length = self._survey(aim, second, 0, 1, False)[0]
        length *= 1 - K["keep"] if length < 1 else 1
        self.mu = self._survey(aim, second, length, K["keep"], True)[1]
        iterate.optimality.identity.combine(1 - length, self.x[0], length, iterate.x[0], self.x[0])
        iterate.optimality.identity.combine(1 - length, self.x[1], length, iterate.x[1], self.x[1])
        iterate.x[:] = self.x
        if K["verbose"]:
            print(f" reach {reach:.2f} length {length:.2f} mu {self.mu:.1e}")
        iterate.record("interior")
