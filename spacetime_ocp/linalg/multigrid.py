"""Algebraic multigrid on the continuous, piecewise linear functions, for the part of a slab solve that diffuses.

PyAMG chooses the coarse grids and transfers once. Each level keeps its mass matrix and its matrix in space apart, so
one hierarchy serves every step size and every shift: a V-cycle forms ``kron(T + w, mass) + implicit A`` as it goes.

The cycle smooths only on its way up. So every level's right-hand side is known at the start, and ranks need one
exchange in a cycle. After it each rank smooths its own nodes and a few layers around them.
"""

from dataclasses import dataclass

import numpy as np
import pyamg
import scipy.sparse

from ..parallel.sums import Sums
from ..parallel.team import Team
from .blocks import block_diagonal
from .dense import add, add_in_time, assign, clear, invert
from .evolution import Evolution
from .jit import Dims, Pointer, at, inline, kernel, scratch, sizes

_OVERLAP = 3  # layers of nodes, on each level
_COMMON_NODES = 200  # the levels that together have no more are summed over all ranks


@dataclass(frozen=True)
class Vertices:
    """The continuous subspace: each local cell's `indices` of its vertices, and their functions' `embedding`."""

    indices: np.ndarray
    embedding: np.ndarray
    count: int


class Multigrid:
    """The hierarchy of one evolution operator. Every rank holds its matrices whole; making it is collective."""

    def __init__(self, operator: Evolution, vertices: Vertices, team: Team) -> None:
        self.vertices, self._operator, self._team = vertices, operator, team
        owned, nt = len(operator.neighbours), operator.shape[2]
        corners = vertices.indices.ravel()
        selection = scipy.sparse.csr_array(
            (np.ones(len(corners)), corners, np.arange(len(corners) + 1)), shape=(len(corners), vertices.count)
        )
        self._embedding = (block_diagonal(vertices.embedding).tocsr() @ selection).tocsr()
        mine = self._embedding[: owned * operator.shape[3]]
        mass = self._summed(mine.T @ mine)
        own = vertices.embedding[:owned]
        self.functions = np.ascontiguousarray(vertices.embedding.swapaxes(1, 2))
        self.share = np.einsum("csv,csw->cv", own, own)

        needed, self._matrix_of = np.unique(operator.which[:, nt // 2], return_inverse=True)
        matrices = [self._summed(mine.T @ (self._in_space(index) @ self._embedding)) * (mass != 0) for index in needed]
        transfers = _transfers(matrices[len(matrices) // 2])
        masses = _galerkin(mass, transfers)
        patterns = _galerkin(abs(mass), [abs(transfer) for transfer in transfers])
        pattern = scipy.sparse.block_diag(patterns, format="csr")
        pattern.sort_indices()
        places = pattern.tocoo().coords

        def entries(levels: list) -> np.ndarray:
            return np.asarray(scipy.sparse.block_diag(levels, format="csr")[places]).ravel()

        self._values = np.array([entries([_upwinded(a) for a in _galerkin(matrix, transfers)]) for matrix in matrices])
        offsets = np.cumsum([0] + [level.shape[0] for level in masses])
        down = scipy.sparse.csr_array(scipy.sparse.block_diag([*transfers, np.zeros((masses[-1].shape[0], 0))]))
        lumped = [mass.sum(axis=1)]
        for transfer in transfers:
            lumped.append(transfer.T @ lumped[-1])
        down = scipy.sparse.csr_array((down.data, down.indices + offsets[1], down.indptr), shape=pattern.shape)
        self._graph = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32), entries(masses)
        self._transfer = down.indptr.astype(np.int32), down.indices.astype(np.int32), down.data
        self._diagonal, self._lumped = np.flatnonzero(places[0] == places[1]), np.concatenate(lumped)
        self._filled, self._smoothed, self._reached = _local_nodes(vertices.indices, owned, pattern, down, len(masses))
        self._cuts = np.searchsorted(self._smoothed, offsets), np.searchsorted(self._reached, offsets)
        self._common = int(offsets[offsets[-1] - offsets <= _COMMON_NODES][0])
        self._sums = Sums(team, self._filled, self._smoothed, self._common)
        self._used = np.unique(np.concatenate([self._filled, self._smoothed, np.arange(self._common, offsets[-1])]))
        self.rhs, self._x = np.zeros((offsets[-1], nt + 1)), np.zeros((offsets[-1], nt))
        self._inverse = np.zeros((offsets[-1], nt * nt + 1))
        self._dims = operator.dims[0], (0,) if isinstance(operator.dims[0], tuple) else 1, operator.dims[2]

    def _summed(self, part: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        first, *others = self._team.gather(scipy.sparse.csr_array(part))
        return sum(others, first)

    def _in_space(self, index: int) -> scipy.sparse.csr_array:
        operator = self._operator
        owned, slots, ns, _ = operator.blocks.shape[1:]
        columns = np.column_stack([np.arange(owned), operator.neighbours]).ravel()
        arrays = operator.blocks[index].reshape(-1, ns, ns), columns, np.arange(owned + 1) * slots
        return scipy.sparse.bsr_array(arrays, shape=(owned * ns, operator.cells * ns)).tocsr()

    def cycle(self, row: int) -> np.ndarray:
        """One V-cycle for `rhs`, as `restrict_residual` fills it, which is then cleared. Returns the nodal values."""
        time = self._operator.stepping
        _restrict(self._dims, self._filled, self._transfer, self.rhs)
        self._sums.complete(self.rhs)
        matrix = self._graph, self._values[self._matrix_of[row]], time.diagonal[row], time.implicit[row]
        nodes = self._smoothed, self._reached, self._cuts, self._used
        _ascend(
            self._dims, nodes, matrix, self._diagonal, self._lumped, self._transfer, self.rhs, self._x, self._inverse
        )
        return self._x


def _local_nodes(
    corners: np.ndarray, owned: int, pattern: scipy.sparse.csr_array, down: scipy.sparse.csr_array, levels: int
) -> tuple[np.ndarray, ...]:
    """The nodes that this rank's residual reaches, those that it smooths, and those whose values that reads."""
    filled, start = np.unique(corners[:owned]), np.unique(corners)
    parts = []
    for _ in range(levels):
        smoothed = start
        for _ in range(_OVERLAP):
            smoothed = np.union1d(smoothed, pattern[smoothed].indices)
        reached = np.union1d(smoothed, pattern[smoothed].indices)
        parts.append((filled, smoothed, reached))
        filled, start = np.unique(down[filled].indices), np.unique(down[reached].indices)
    return tuple(np.concatenate(part).astype(np.int32) for part in zip(*parts, strict=True))


def _transfers(matrix: scipy.sparse.csr_array) -> list[scipy.sparse.csr_array]:
    """Ruge-Stuben interpolation for the symmetric part, down to one unknown if the couplings allow."""
    symmetric = scipy.sparse.csr_array(matrix + matrix.T)
    symmetric = symmetric - scipy.sparse.diags_array(np.minimum(symmetric.sum(axis=1), 0))
    symmetric.indptr, symmetric.indices = symmetric.indptr.astype(np.int32), symmetric.indices.astype(np.int32)
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    hierarchy = pyamg.ruge_stuben_solver(symmetric, strength=strength, interpolation="direct", max_coarse=1)
    transfers = []
    for level in hierarchy.levels[:-1]:
        transfer = scipy.sparse.csr_array(level.P)
        transfer.data = np.nan_to_num(transfer.data, posinf=0, neginf=0).clip(0, 1)
        transfers.append(transfer)
    return transfers


def _galerkin(matrix: scipy.sparse.csr_array, transfers: list) -> list[scipy.sparse.csr_array]:
    levels = [matrix]
    for transfer in transfers:
        levels.append((transfer.T @ levels[-1] @ transfer).tocsr())
    return levels


def _upwinded(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Add diffusion to each edge on which convection outweighs it, since Gauss-Seidel diverges there."""
    excess = (abs(matrix - matrix.T) + (matrix + matrix.T).minimum(0)).maximum(0) / 2
    return matrix - excess + scipy.sparse.diags_array(excess.sum(axis=1))


@kernel
def _restrict(dims: Dims, nodes: np.ndarray, transfer: tuple, rhs: np.ndarray) -> None:
    """Pass `rhs` down to every level. Nodes are numbered through all levels, the finest first."""
    width = sizes(dims)[0] + 1
    starts, columns, weights = transfer
    for node in nodes:
        for entry in range(at(starts, node)[0], at(starts, node)[1]):
            target = at(rhs, at(columns, entry)[0] * width)
            for i in range(width):
                target[i] += at(weights, entry)[0] * at(rhs, node * width)[i]


@inline
def _relax(dims: Dims, node: int, matrix: tuple, inverse: Pointer, rhs: Pointer, x: np.ndarray, work: tuple) -> None:
    """Solve for one node. After its inverse block comes its shift."""
    nt = sizes(dims)[0]
    (starts, columns, mass), values, time, implicit = matrix
    weighted, defect = work
    clear(dims, weighted)
    clear(dims, defect)
    for entry in range(at(starts, node)[0], at(starts, node)[1]):
        other = at(x, at(columns, entry)[0] * nt)
        add(dims, weighted, at(mass, entry)[0], other)
        add(dims, defect, at(values, entry)[0], other)
    assign(dims, defect, -implicit, defect)
    add(dims, defect, 1.0, rhs)
    add(dims, defect, -inverse[nt * nt], weighted)
    add_in_time(dims, defect, -1.0, at(time, 0), weighted)
    for i in range(nt):
        for j in range(nt):
            at(x, node * nt)[i] += inverse[i * nt + j] * defect[j]


@kernel
def _ascend(
    dims: Dims,
    nodes: tuple,
    matrix: tuple,
    diagonal: np.ndarray,
    lumped: np.ndarray,
    transfer: tuple,
    rhs: np.ndarray,
    x: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """From the coarsest level up: interpolate, then smooth forward and back. The shift is the end of `rhs`."""
    nt = sizes(dims)[0]
    total, block = scratch(dims, 1), scratch(dims, 2)
    work = scratch(dims, 1), scratch(dims, 1)
    (smoothed, reached, cuts, used), (starts, columns, weights) = nodes, transfer
    graph, values, time, implicit = matrix
    for level in range(len(cuts[0]) - 2, -1, -1):
        for node in reached[cuts[1][level] : cuts[1][level + 1]]:
            clear(dims, total)
            for entry in range(at(starts, node)[0], at(starts, node)[1]):
                add(dims, total, at(weights, entry)[0], at(x, at(columns, entry)[0] * nt))
            assign(dims, at(x, node * nt), 1.0, total)
        here = smoothed[cuts[0][level] : cuts[0][level + 1]]
        for node in here:
            stored, entry = at(inverse, node * (nt * nt + 1)), at(diagonal, node)[0]
            stored[nt * nt] = at(rhs, node * (nt + 1))[nt] / at(lumped, node)[0]
            for i in range(nt * nt):
                block[i] = at(graph[2], entry)[0] * at(time, 0)[i]
            for i in range(nt):
                block[i * nt + i] += at(graph[2], entry)[0] * stored[nt * nt] + implicit * at(values, entry)[0]
            invert(dims, stored, block)
            _relax(dims, node, matrix, stored, at(rhs, node * (nt + 1)), x, work)
        for back in range(len(here)):
            node = at(here, len(here) - 1 - back)[0]
            _relax(dims, node, matrix, at(inverse, node * (nt * nt + 1)), at(rhs, node * (nt + 1)), x, work)
    for node in used:
        for i in range(nt + 1):
            at(rhs, node * (nt + 1))[i] = 0.0
