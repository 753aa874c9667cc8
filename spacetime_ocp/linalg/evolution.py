"""The compact storage of a space-time operator: small matrices in time, and each distinct matrix in space once."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .blocks import Blocks, add_block, block_matrix
from .dense import add_in_time, add_product_in_space, assign, clear
from .jit import Dims, Pointer, at, inline, kernel, scratch, sizes
from .threads import over_rows


@dataclass(frozen=True)
class Stepping:
    """The coefficients in time of a block-bidiagonal operator. With n = m + shift, its row m is

        kron(diagonal[m], I) x[m] + implicit[m] A x[m] + kron(coupling[m], I) x[n] + explicit[m] A x[n]

    The first A is taken at the times of row m, and the second at those of row ``explicit_row[m]``.
    """

    shift: int
    diagonal: np.ndarray
    coupling: np.ndarray
    implicit: np.ndarray
    explicit: np.ndarray
    explicit_row: np.ndarray

    def transposed(self) -> "Stepping":
        """The coefficients of the transposed operator."""
        coupling, explicit, row = (np.roll(a, self.shift, 0) for a in (self.coupling, self.explicit, self.explicit_row))
        diagonal, coupling = (np.ascontiguousarray(a.swapaxes(1, 2)) for a in (self.diagonal, coupling))
        return Stepping(-self.shift, diagonal, coupling, self.implicit, explicit, row)

    @property
    def sequence(self) -> range:
        """The rows in the order of substitution."""
        return range(len(self.diagonal))[:: -self.shift]


@dataclass(frozen=True)
class Evolution:
    """A space-time operator on vectors of shape (rows, cells, nt, ns).

    Attributes
    ----------
    neighbours : ndarray of int32, (owned, facets)
        The cell across each facet; the cell itself, with a zero block, on the boundary. Cells from `owned` on are
        ghosts: copies of other ranks' cells, which have columns here but no rows.
    blocks : ndarray, (matrices, owned, 1 + facets, ns, ns)
        The distinct matrices in space: each cell's own block, then one for each neighbour.
    which : ndarray, (rows, nt)
        The matrix at each time level.
    """

    dims: Dims
    stepping: Stepping
    neighbours: np.ndarray
    blocks: np.ndarray
    which: np.ndarray
    cells: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", np.ascontiguousarray(self.blocks.swapaxes(3, 4)).swapaxes(3, 4))

    @property
    def columns(self) -> np.ndarray:
        """`blocks` as they lie in memory, and as kernels take them: by columns."""
        return self.blocks.swapaxes(3, 4)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of a vector."""
        return len(self.which), self.cells, self.which.shape[1], self.blocks.shape[-1]

    def multiply(self, x: np.ndarray, extra: Blocks, v: np.ndarray, scale: float, out: np.ndarray) -> None:
        """out = scale (self x + extra v), and zero on ghosts."""
        time = self.stepping
        arrays = time.diagonal, time.coupling, time.implicit, self.neighbours, self.columns, self.which
        over_rows(_multiply, out, self.dims, time.shift, *arrays, x, extra.arrays, v, float(scale), out)
        for row in np.flatnonzero(time.explicit).tolist():
            self.add_explicit(row, scale, x, out[row])

    def add_explicit(self, row: int, scale: float, x: np.ndarray, out: np.ndarray) -> None:
        """Add `scale` times the explicit term of one row to `out`."""
        time = self.stepping
        which, factor = self.which[time.explicit_row[row]], scale * time.explicit[row]
        _add_space(self.dims, self.neighbours, self.columns, which, factor, x[row + time.shift], out)

    def _triples(self, time: np.ndarray, factor: float, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks of kron(time, I) + factor A, with A at the times of `row`."""
        owned, (_, _, nt, ns) = len(self.neighbours), self.shape
        own = np.arange(owned)[:, None]
        columns = np.hstack([own, self.neighbours]) if factor else own
        data = np.zeros((*columns.shape, nt, ns, nt, ns))
        for level in range(nt if factor else 0):
            data[:, :, level, :, level] = factor * self.blocks[self.which[row, level]]
        data = data.reshape(*columns.shape, nt * ns, nt * ns)
        data[:, 0] += np.kron(time, np.eye(ns))
        return np.repeat(own, columns.shape[1]), columns.ravel(), data.reshape(-1, nt * ns, nt * ns)

    def slab(self, row: int) -> scipy.sparse.bsr_array:
        """The diagonal block of one row."""
        triples = self._triples(self.stepping.diagonal[row], self.stepping.implicit[row], row)
        return block_matrix(*triples, (self.cells, self.cells))

    def tobsr(self) -> scipy.sparse.bsr_array:
        """The assembled matrix."""
        time, parts = self.stepping, []
        for row in range(len(self.which)):
            terms = [(row, self._triples(time.diagonal[row], time.implicit[row], row))]
            if 0 <= row + time.shift < len(self.which):
                triples = self._triples(time.coupling[row], time.explicit[row], time.explicit_row[row])
                terms.append((row + time.shift, triples))
            parts += [(i + row * self.cells, j + column * self.cells, data) for column, (i, j, data) in terms]
        rows, columns, blocks = map(np.concatenate, zip(*parts, strict=True))
        return block_matrix(rows, columns, blocks, (len(self.which) * self.cells,) * 2)


@inline
def add_neighbour(
    dims: Dims, out: Pointer, blocks: np.ndarray, which: Pointer, cell: int, slot: int, x: Pointer
) -> None:
    """out += A[cell, slot] x at every time level; slot 0 is the cell's own block."""
    nt, ns, nf = sizes(dims)
    for level in range(nt):
        block = at(blocks, ((which[level] * blocks.shape[1] + cell) * (nf + 1) + slot) * ns * ns)
        add_product_in_space(dims, at(out, level * ns), 1.0, block, at(x, level * ns))


@inline
def sum_neighbours(
    dims: Dims, out: Pointer, neighbours: np.ndarray, blocks: np.ndarray, which: Pointer, cell: int, x: Pointer
) -> None:
    """out = the product of a cell's off-diagonal blocks with one row `x` of a vector."""
    nt, ns, nf = sizes(dims)
    clear(dims, out)
    for facet in range(nf):
        other = at(neighbours, cell * nf)[facet]
        add_neighbour(dims, out, blocks, which, cell, facet + 1, at(x, other * nt * ns))


@kernel
def _multiply(
    start: int,
    stop: int,
    dims: Dims,
    shift: int,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    implicit: np.ndarray,
    neighbours: np.ndarray,
    blocks: np.ndarray,
    which: np.ndarray,
    x: np.ndarray,
    extra: tuple,
    v: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    nt, ns, _ = sizes(dims)
    size, cells = nt * ns, x.shape[1]
    total = scratch(dims, 1)
    for row in range(start, stop):
        here, levels, factor = at(x, row * cells * size), at(which, row * nt), implicit[row]
        other = at(x, min(max(row + shift, 0), len(x) - 1) * cells * size)  # the first row's coupling is zero
        for cell in range(len(neighbours)):
            index = row * cells + cell
            sum_neighbours(dims, total, neighbours, blocks, levels, cell, here)
            add_neighbour(dims, total, blocks, levels, cell, 0, at(here, cell * size))
            assign(dims, total, factor, total)
            add_in_time(dims, total, 1.0, at(diagonal, row * nt * nt), at(here, cell * size))
            add_in_time(dims, total, 1.0, at(coupling, row * nt * nt), at(other, cell * size))
            add_block(dims, total, 1.0, extra, index, at(v, index * size))
            assign(dims, at(out, index * size), scale, total)
        for cell in range(len(neighbours), cells):
            clear(dims, at(out, (row * cells + cell) * size))


@kernel
def _add_space(
    dims: Dims,
    neighbours: np.ndarray,
    blocks: np.ndarray,
    which: np.ndarray,
    scale: float,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    nt, ns, _ = sizes(dims)
    total = scratch(dims, 1)
    for cell in range(len(neighbours)):
        sum_neighbours(dims, total, neighbours, blocks, at(which, 0), cell, at(x, 0))
        add_neighbour(dims, total, blocks, at(which, 0), cell, 0, at(x, cell * nt * ns))
        for i in range(nt * ns):
            at(out, cell * nt * ns)[i] += scale * total[i]
