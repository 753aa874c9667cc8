"""Approximate substitution in time with a shifted evolution operator K + W, without factorising anything.

Each slab is solved by cell-block Gauss-Seidel in downwind order. Where diffusion makes that slow, a multigrid
correction follows it. How much of each a slab needs is measured once, on the error equation of K alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..parallel.partition import Partition
from .blocks import Blocks
from .evolution import Evolution
from .multigrid import Multigrid, Vertices
from .smoothing import begin, invert_diagonal, prolong, relax, restrict_residual
from .threads import over_rows

_MOST_WORK = 3.5  # passes over the whole slab; multigrid is cheaper beyond
_MOST_PASSES = 8
_MOST_CYCLES = 4


@dataclass(frozen=True)
class Plan:
    """How to solve a slab: Gauss-Seidel `passes` over lists of cells, then multigrid `cycles`.

    The first pass takes every cell, in the order that `position` inverts. Later ones repair only those downwind of a
    cut streamline or of another rank. A cycle is a coarse correction and one more whole pass.
    """

    passes: tuple[np.ndarray, ...]
    position: np.ndarray
    cycles: int = 0


class Substitution:
    """Solves with K + W. Making it and every method are collective.

    `orders(index)` gives the downwind order of the cells for matrix `index` of K. `accuracy` is the share of the first
    guess's error that a slab solve may leave: in any cell for Gauss-Seidel alone, and in the mean for multigrid.
    """

    def __init__(
        self,
        operator: Evolution,
        partition: Partition,
        orders: Callable[[int], np.ndarray],
        vertices: Vertices,
        precision: type,
        accuracy: float,
    ) -> None:
        self.operator, self._partition, self._vertices = operator, partition, vertices
        self._accuracy = accuracy
        rows, cells, nt, ns = operator.shape
        time = operator.stepping
        self._extension = -np.linalg.solve(time.diagonal, time.coupling)
        self._inverse: np.ndarray = np.empty((rows, partition.owned, nt * ns, nt * ns), dtype=precision)
        self._mean = np.zeros((rows, partition.owned))
        self._old = np.zeros((cells, nt, ns))
        self._multigrid: Multigrid | None = None
        self._off: list[Blocks] | None = None
        # Rows with one matrix and steps within a factor of two share the plan of the longest step.
        steps = time.implicit / np.abs(time.diagonal).max(axis=(1, 2))
        classes = np.floor(np.log2(np.maximum(steps / steps.max(), 1e-300)) + 1 - 1e-9)
        keys = list(zip(operator.which[:, nt // 2].tolist(), classes.tolist(), strict=True))
        plans: dict[tuple[int, float], Plan] = {}
        for row in np.argsort(-steps, kind="stable").tolist():
            if keys[row] not in plans:
                plans[keys[row]] = self._measure(row, orders(keys[row][0]))
        self.plans = [plans[key] for key in keys]

    def shift(self, left: np.ndarray, mask: np.ndarray, weight: Blocks, off: list[Blocks] | None) -> None:
        """Set W: its diagonal blocks as in `invert_diagonal`, and for each row what multiplies the row before."""
        self._off = off
        over_rows(invert_diagonal, self._inverse, *self._inversion(left, mask, weight))

    def _inversion(self, left: np.ndarray, mask: np.ndarray, weight: Blocks) -> tuple:
        k, time = self.operator, self.operator.stepping
        return (
            k.dims,
            time.diagonal,
            time.implicit,
            k.columns,
            k.which,
            left,
            weight.arrays,
            mask,
            self._inverse,
            self._mean,
        )

    def solve(self, rhs: np.ndarray, x: np.ndarray) -> None:
        """Write the approximate solution into `x`, ghosts included. `rhs` is overwritten."""
        k, time = self.operator, self.operator.stepping
        for row in time.sequence:
            before = row + time.shift
            if 0 <= before < len(x):
                begin(k.dims, time.coupling[row], self._extension[row], x[before], rhs[row], x[row])
                if time.explicit[row]:
                    k.add_explicit(row, -1.0, x, rhs[row])
                if self._off is not None:
                    self._off[row].combine(1, rhs[row, None], -1, x[before, None], rhs[row, None])
            else:
                x[row] = 0
            self._solve_slab(row, self.plans[row], rhs[row], x[row])

    def _relax(self, row: int, order: np.ndarray, rhs: np.ndarray, x: np.ndarray) -> None:
        k = self.operator
        relax(
            k.dims, order, k.neighbours, k.columns, k.which[row], k.stepping.implicit[row], self._inverse[row], rhs, x
        )
        self._partition.exchange(x)

    def _solve_slab(self, row: int, plan: Plan, rhs: np.ndarray, x: np.ndarray) -> None:
        k, coarse, old = self.operator, self._multigrid, self._old
        if plan.cycles:
            old[:] = x
        for order in plan.passes:
            self._relax(row, order, rhs, x)
        for cycle in range(plan.cycles):
            assert coarse is not None
            matrix = k.neighbours, k.columns, k.which[row], k.stepping.implicit[row]
            nodes = coarse.vertices.indices, coarse.functions
            restrict_residual(k.dims, plan.position, *matrix, old, x, self._mean[row], *nodes, coarse.share, coarse.rhs)
            prolong(k.dims, *nodes, coarse.cycle(row), x)
            if cycle + 1 < plan.cycles:
                old[:] = x
            self._relax(row, plan.passes[0], rhs, x)

    def _measure(self, row: int, order: np.ndarray) -> Plan:
        """The cheapest plan that reduces a smooth error enough."""
        k, partition, team = self.operator, self._partition, self._partition.team
        rows, cells, nt, _ = k.shape
        nothing = Blocks.scalar(k.dims, np.zeros((rows, cells)))
        invert_diagonal(row, row + 1, *self._inversion(np.zeros((rows, 2, nt, nt)), np.zeros(cells), nothing))
        position = np.full(cells, cells, dtype=np.int32)
        position[order] = np.arange(len(order))
        constant = np.repeat(self._vertices.embedding.sum(axis=2)[:, None], nt, axis=1)
        zero, error, passes = np.zeros_like(constant), constant.copy(), [order]

        def sizes(x: np.ndarray) -> np.ndarray:
            return np.sqrt(np.einsum("cis,cis->c", x, x))[: partition.owned]

        total, work = team.sum(len(order)), 0.0
        for _ in range(_MOST_PASSES):
            self._relax(row, passes[-1], zero, error)
            work += team.sum(len(passes[-1])) / total
            left = sizes(error) / sizes(constant)
            if team.max(left.max()) <= self._accuracy:
                return Plan(tuple(passes), position)
            if work >= _MOST_WORK:
                break
            passes.append(order[left[order] > self._accuracy / 4])
        plain = Plan(tuple(passes), position)
        if (
            team.sum(np.count_nonzero(left > self._accuracy)) < 0.01 * total
            and team.max(left.max()) < 2 * self._accuracy
        ):
            return plain

        if self._multigrid is None:
            self._multigrid = Multigrid(k, self._vertices, team)

        def reduction(plan: Plan) -> float:
            """The mean over two solves in a row."""
            x = constant.copy()
            for _ in range(2):
                self._solve_slab(row, plan, zero, x)
            return (team.sum(np.sum(sizes(x) ** 2)) / team.sum(np.sum(sizes(constant) ** 2))) ** 0.25

        for cycles in range(1, _MOST_CYCLES + 1):
            plan = Plan((order,), position, cycles)
            if (reached := reduction(plan)) <= self._accuracy:
                break
        return plan if reached < reduction(plain) else plain
