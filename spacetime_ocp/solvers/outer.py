"""The outer iteration: primal-dual active sets while they contract, and an interior point where they do not."""

import numpy as np

from .interior import Interior, K
from .iterate import Finished, Iterate

_STALLED = "the residual stopped falling, as it does at the level of rounding errors"


def iterate_to_optimum(iterate: Iterate) -> None:
    """Run until `Finished` is raised. Collective."""
    iterate.record("start")
    _active_set_steps(iterate, K["pat"])
    if not iterate.optimality.discrete.bounded:
        raise Finished(_STALLED)
    iterate.return_to_best()
    interior, threshold = Interior(iterate), K["finish"]
    floor = 1e-50 * interior.mu
    while interior.mu > floor and np.isfinite(iterate.size):
        interior.step()
        if iterate.size < threshold * iterate.scale:
            threshold = iterate.size / iterate.scale / K["again"]
            _active_set_steps(iterate, K["fpat"])
            interior.resume()
    raise Finished(_STALLED)


def _active_set_steps(iterate: Iterate, patience: int) -> None:
    """PDAS, as a semismooth Newton method, until `patience` steps in a row fail to contract."""
    lowest, failures = iterate.size, 0
    settled = not iterate.optimality.discrete.bounded
    while failures < patience and np.isfinite(iterate.size):
        before = iterate.active.copy()
        iterate.linear.update(iterate.control.derivative(before))
        iterate.correct(iterate.x, max(0.0 if settled else K["eta"] * iterate.size, 0.5 * iterate.goal))
        iterate.record("pdas")
        settled = not iterate.team.max(int(not np.array_equal(before, iterate.active)))
        lowest, failures = (iterate.size, 0) if iterate.size < K["contract"] * lowest else (lowest, failures + 1)
