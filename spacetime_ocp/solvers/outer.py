"""The outer iteration: primal-dual active sets while they contract, and an interior point where they do not."""

import numpy as np

from .interior import Interior, K
from .iterate import Finished, Iterate

K.setdefault("eta", 0.03)
K.setdefault("patience", 3)
K.setdefault("finish", 1e-5)


def iterate_to_optimum(iterate: Iterate) -> None:
    """Run until `Finished` is raised."""
    iterate.record("start")
    _active_set_steps(iterate, K["patience"])
    if not iterate.optimality.discrete.bounded:
        raise Finished("the linear solver stalled")
    iterate.return_to_best()
    interior = Interior(iterate)
    threshold = K["finish"]
    while True:
        interior.step()
        if iterate.size < threshold * iterate.scale:
            threshold = iterate.size / iterate.scale / 30
            _active_set_steps(iterate, 1)


def _active_set_steps(iterate: Iterate, patience: int) -> None:
    lowest, failures = iterate.size, 0
    settled = not iterate.optimality.discrete.bounded
    while failures < patience:
        before = iterate.active.copy()
        iterate.linear.update(iterate.control.derivative(before))
        iterate.correct(iterate.x, max(0.0 if settled else K["eta"] * iterate.size, 0.5 * iterate.goal))
        iterate.record("pdas")
        settled = not iterate.team.max(int(not np.array_equal(before, iterate.active)))
        lowest, failures = (iterate.size, 0) if iterate.size < 0.9 * lowest else (lowest, failures + 1)
