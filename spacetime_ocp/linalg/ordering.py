"""Downwind ordering of cells, in which Gauss-Seidel solves pure transport in one pass."""

import heapq
from typing import Any

import numpy as np

from .jit import allocating_kernel


def downwind_order(neighbours: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    """The cells in an order that puts each after those that flow into it, as far as loops allow.

    ``inflow[c, f] >= 0`` enters cell c from ``neighbours[c, f]``. Ghosts and the cell itself do not count. A closed
    streamline is cut at the cell that already has the largest share of its inflow.
    """
    order = _follow_flow(neighbours, inflow)
    return order[np.argsort(_fronts(neighbours, order), kind="stable")]


@allocating_kernel
def _fronts(neighbours: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The front of each cell in `order`. Cells of a front are independent, so the processor overlaps their work."""
    front, result = np.zeros(len(order), np.int32), np.empty(len(order), np.int32)
    for position, cell in enumerate(order):
        latest = 0
        for other in neighbours[cell]:
            if other < len(order):
                latest = max(latest, front[other])
        front[cell] = result[position] = latest + 1
    return result


@allocating_kernel
def _follow_flow(neighbours: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    count, facets = neighbours.shape
    waiting, missing = np.zeros(count, np.int64), np.zeros(count)
    for cell in range(count):
        for facet in range(facets):
            if neighbours[cell, facet] < count and neighbours[cell, facet] != cell and inflow[cell, facet] > 0:
                waiting[cell] += 1
                missing[cell] += inflow[cell, facet]
    total = missing.copy()
    order, placed, end = np.empty(count, np.int32), np.zeros(count, np.bool_), 0
    for cell in range(count):
        if waiting[cell] == 0:
            order[end], placed[cell], end = cell, True, end + 1
    candidates, untouched = [(2.0, 0)], 0
    for position in range(count):
        while position == end:
            if candidates[0][0] < 2:
                cell = heapq.heappop(candidates)[1]
            else:
                cell, untouched = untouched, untouched + 1
            if not placed[cell]:
                order[end], placed[cell], end = cell, True, end + 1
        cell = order[position]
        for facet in range(facets):
            other: Any = np.int64(neighbours[cell, facet])
            if other >= count or placed[other]:
                continue
            for back in range(facets):
                if neighbours[other, back] == cell and inflow[other, back] > 0:
                    waiting[other] -= 1
                    missing[other] -= inflow[other, back]
                    if waiting[other] == 0:
                        order[end], placed[other], end = other, True, end + 1
                    else:
                        heapq.heappush(candidates, (missing[other] / total[other], other))
    return order
