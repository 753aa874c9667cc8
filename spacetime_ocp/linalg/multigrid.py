"""Algebraic multigrid on the continuous, piecewise linear functions, for the part of a slab solve that diffuses.

PyAMG chooses the coarse grids and transfers once. Each level keeps its mass matrix and its matrix in space apart, so
one hierarchy serves every step size and every shift: a V-cycle forms ``kron(T + w, mass) + implicit A`` as it goes.
"""

from dataclasses import dataclass

import numpy as np
import pyamg
import scipy.sparse

from ..parallel.team import Team
from .blocks import block_diagonal
from .dense import invert
from .evolution import Evolution
from .jit import Dims, at, inline, kernel, scratch, sizes


@dataclass(frozen=True)
class Vertices:
    """The continuous subspace: each local cell's `indices` of its vertices, and their functions' `embedding`."""

    indices: np.ndarray
    embedding: np.ndarray
    count: int


class Multigrid:
    """The hierarchy of one evolution operator. Every rank holds all of it; making it is collective."""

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
        self._levels = (
            offsets,
            (pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32), entries(masses)),
            np.flatnonzero(places[0] == places[1]),
            (down.indptr.astype(np.int32), (down.indices + offsets[1]).astype(np.int32), down.data),
            np.concatenate(lumped),
        )
        self._rhs, self._x = np.zeros((offsets[-1], nt + 1)), np.zeros((offsets[-1], nt))
        self._inverse = np.zeros((offsets[-1], nt * nt + 1))
        self.rhs = self._rhs[: vertices.count]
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
        """One V-cycle for `rhs`, summed over ranks, as `restrict_residual` fills it. Returns the nodal values."""
        time = self._operator.stepping
        if self._team.size > 1:
            self.rhs[:] = self._team.sum(self.rhs)
        values = self._values[self._matrix_of[row]]
        _v_cycle(self._dims, *self._levels, values, time.diagonal[row], time.implicit[row], self._rhs, self._x, self._inverse)
        return self._x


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


@inline
def _defect(
    dims: Dims,
    node: int,
    graph: tuple,
    values: np.ndarray,
    time: np.ndarray,
    implicit: float,
    shift: float,
    rhs: np.ndarray,
    x: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """One node's residual."""
    nt = sizes(dims)[0]
    starts, columns, mass = graph
    for i in range(nt):
        work[i], out[i] = 0.0, 0.0
    for entry in range(at(starts, node)[0], at(starts, node)[1]):
        other = at(x, at(columns, entry)[0] * nt)
        for i in range(nt):
            work[i] += at(mass, entry)[0] * other[i]
            out[i] += at(values, entry)[0] * other[i]
    for i in range(nt):
        out[i] = at(rhs, node * (nt + 1))[i] - implicit * out[i] - shift * work[i]
        for j in range(nt):
            out[i] -= at(time, i * nt)[j] * work[j]


@kernel
def _v_cycle(
    dims: Dims,
    offsets: np.ndarray,
    graph: tuple,
    diagonal: np.ndarray,
    transfer: tuple,
    lumped: np.ndarray,
    values: np.ndarray,
    time: np.ndarray,
    implicit: float,
    rhs: np.ndarray,
    x: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Nodes are numbered through all levels. The last column of `rhs` is the shift's moment, restricted with the rest."""
    nt = sizes(dims)[0]
    work, defect, block = scratch(dims, 1), scratch(dims, 1), scratch(dims, 2)
    starts, columns, weights = transfer
    levels = len(offsets) - 1
    x[:] = 0.0
    rhs[offsets[1] :] = 0.0
    for visit in range(2 * levels):
        down = visit < levels
        level = visit if down else 2 * levels - 1 - visit
        first, last = offsets[level], offsets[level + 1]
        for node in range(first, last):
            if down:
                shift, mass = rhs[node, nt] / lumped[node], graph[2][diagonal[node]]
                for i in range(nt * nt):
                    block[i] = mass * at(time, 0)[i]
                for i in range(nt):
                    block[i * nt + i] += mass * shift + implicit * values[diagonal[node]]
                invert(dims, at(inverse, node * (nt * nt + 1)), block)
                inverse[node, nt * nt] = shift
            else:
                for entry in range(starts[node], starts[node + 1]):
                    for i in range(nt):
                        at(x, node * nt)[i] += at(weights, entry)[0] * at(x, at(columns, entry)[0] * nt)[i]
        for step in range(last - first):
            node = first + step if down else last - 1 - step
            stored = at(inverse, node * (nt * nt + 1))
            _defect(dims, node, graph, values, time, implicit, stored[nt * nt], rhs, x, work, defect)
            for i in range(nt):
                for j in range(nt):
                    at(x, node * nt)[i] += stored[i * nt + j] * defect[j]
        for node in range(first, last if down else first):
            _defect(dims, node, graph, values, time, implicit, inverse[node, nt * nt], rhs, x, work, defect)
            for entry in range(starts[node], starts[node + 1]):
                target, weight = at(rhs, at(columns, entry)[0] * (nt + 1)), at(weights, entry)[0]
                for i in range(nt):
                    target[i] += weight * defect[i]
                target[nt] += weight * rhs[node, nt]
