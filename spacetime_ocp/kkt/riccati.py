"""The preconditioner's weight: the variance of a Kalman filter that is carried along the flow."""

import os

import numpy as np

from ..linalg.jit import Dims, at, kernel, sizes


@kernel
def advance(
    dims: Dims,
    order: np.ndarray,
    neighbours: np.ndarray,
    inflow: np.ndarray,
    spread: np.ndarray,
    reaction: np.ndarray,
    rate: float,
    observed: np.ndarray,
    derivative: tuple,
    variance: np.ndarray,
    identity: np.ndarray,
    factor: np.ndarray,
    lag: np.ndarray,
    knobs: np.ndarray,
) -> None:
    nt, ns, nf = sizes(dims)
    n = nt * ns
    before = variance.copy()
    level, share = np.zeros(len(order)), np.zeros(len(order))
    for cell in range(len(order)):
        if derivative[1][cell] != 0:
            block, trace, squares = at(derivative[2], cell * n * n), 0.0, 0.0
            for i in range(n):
                trace += block[i * n + i]
            for i in range(n * n):
                squares += block[i] * block[i]
            if squares > 0:
                level[cell], share[cell] = derivative[1][cell] * squares / trace, trace * trace / (n * squares)
    for sweep in range(int(knobs[2])):
        for cell in order:
            loss, gain = rate + 2 * max(reaction[cell], 0.0), rate * before[cell] + 0.0
            plain = loss
            for facet in range(nf):
                exchange = inflow[cell, facet] + min(knobs[3] * spread[cell, facet], knobs[4] * rate)
                loss += exchange
                plain += knobs[6] * inflow[cell, facet] + knobs[7] * spread[cell, facet]
                if neighbours[cell, facet] != cell:
                    gain += exchange * variance[neighbours[cell, facet]]
            q = max(observed[cell], knobs[5])
            slow = knobs[0] / plain
            gain = knobs[1] * gain + derivative[0][cell]
            loss *= knobs[1]
            low, high = _root(q, loss, slow, gain), _root(q, loss, slow, gain + level[cell])
            variance[cell] = (1 - share[cell]) * low / (1 + q * low * slow) + share[cell] * high / (1 + q * high * slow)
            identity[cell], lag[cell] = low, slow
            factor[cell] = derivative[1][cell] * (high - low) / level[cell] if level[cell] > 0 else 0.0


@kernel
def _root(q: float, loss: float, slow: float, gain: float) -> float:
    b = loss - q * gain * slow
    root = np.sqrt(b * b + 4 * q * gain)
    return 0.0 if gain == 0 else 2 * gain / (b + root) if b > 0 else (root - b) / (2 * q)


KNOBS = np.array(eval(os.environ.get("KNOBS", "[0.5,1,1,1,1e9,0,1,1]")), float)
