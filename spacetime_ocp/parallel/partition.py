"""Which cells each rank owns, and the exchange of the values next to them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ProblemError
from .team import Team


class Partition:
    """This rank's share of the cells. A rank holds all times of its cells.

    Parameters
    ----------
    neighbours : ndarray, (cells, facets)
        The cell across each facet of the whole mesh, or the cell itself.
    ordering : callable
        Gives the order in which ranks keep their cells, from `neighbours` with the links between ranks cut.

    Attributes
    ----------
    cells : ndarray
        The mesh's index of each local cell: the `owned` ones, then the ghosts, grouped by their owner.
    neighbours : ndarray of int32, (owned, facets)
        In local indices.
    """

    def __init__(self, team: Team, neighbours: np.ndarray, ordering: Callable[[np.ndarray], np.ndarray]) -> None:
        self.team = team
        owners = _owners(team, neighbours)
        order = ordering(
            np.where(owners[neighbours] == owners[:, None], neighbours, np.arange(len(owners), dtype=np.int32)[:, None])
        )
        mine = order[owners[order] == team.rank]
        self.owned = len(mine)
        self._links: list[tuple[int, np.ndarray, slice]] = []
        across = owners[neighbours[mine]]
        parts, end = [mine], len(mine)
        for rank in np.setdiff1d(across, [team.rank]):
            ghosts = np.unique(neighbours[mine][across == rank])
            border = np.flatnonzero((across == rank).any(axis=1))
            self._links.append((int(rank), border[np.argsort(mine[border])], slice(end, end + len(ghosts))))
            parts.append(ghosts)
            end += len(ghosts)
        self.cells = np.concatenate(parts).astype(np.int64)
        local = np.full(len(neighbours), -1, dtype=np.int32)
        local[self.cells] = np.arange(len(self.cells))
        self.neighbours = np.ascontiguousarray(local[neighbours[mine]])

    def exchange(self, values: np.ndarray) -> None:
        """Fill the ghosts of a contiguous array whose first axis runs over local cells."""
        if self._links:
            self.team.swap(
                [(rank, values.take(border, axis=0), values[ghosts]) for rank, border, ghosts in self._links]
            )

    def exchange_all(self, values: np.ndarray) -> None:
        """Fill the ghosts of an array of shape (..., cells, nt, ns), with one message to each neighbour."""
        parcels = [
            (rank, values.take(border, axis=-3), np.empty(values[..., ghosts, :, :].shape))
            for rank, border, ghosts in self._links
        ]
        self.team.swap(parcels)
        for (_, _, ghosts), (_, _, arrived) in zip(self._links, parcels, strict=True):
            values[..., ghosts, :, :] = arrived


def _owners(team: Team, neighbours: np.ndarray) -> np.ndarray:
    count = len(neighbours)
    owners = np.zeros(count, dtype=np.int32)
    if team.size == 1:
        return owners
    with team.together():
        if count < team.size:
            raise ProblemError(f"comm has {team.size} ranks, but the mesh has {count} cells; use at most {count} ranks")
        if team.rank == 0:
            owners[:] = _metis().part_graph(team.size, _adjacency(neighbours))[1]
            if len(np.unique(owners)) < team.size:  # METIS leaves parts of a tiny graph empty
                owners[:] = np.arange(count) * team.size // count
    return team.max(owners)


def _adjacency(neighbours: np.ndarray) -> Any:
    inside = neighbours != np.arange(len(neighbours))[:, None]
    return _metis().CSRAdjacency(
        np.concatenate([[0], inside.sum(axis=1).cumsum()]), neighbours[inside].astype(np.int64)
    )


def _metis() -> Any:
    try:
        import pymetis
    except ImportError:
        raise ProblemError("comm has several ranks, which needs pymetis: pip install 'spacetime-ocp[mpi]'") from None
    return pymetis
