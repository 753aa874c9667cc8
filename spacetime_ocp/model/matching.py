"""Which entry of a user's array belongs to each cell of the mesh, and to each of its corners."""

import weakref
from typing import NamedTuple

import numpy as np
import skfem
from scipy import sparse
from scipy.spatial import cKDTree

from ..errors import ProblemError
from .messages import place


class Origin(NamedTuple):
    """Where a mesh's points and cells were in its file. Each is keyed by the length of an array over the file's."""

    points: dict[int, np.ndarray]
    cells: dict[int, np.ndarray]


class Geometry(NamedTuple):
    """A data file's points, the corners of its cells (n, width), and those cells' positions in its arrays."""

    points: np.ndarray
    cells: np.ndarray
    positions: np.ndarray


# Keyed by the identity of mesh.p, which the copies from with_boundaries and with_subdomains share.
_ORIGINS: dict[int, Origin] = {}


def remember_origin(mesh: skfem.Mesh, origin: Origin) -> None:
    """Let arrays over the file's points and cells be used on `mesh`, for as long as it lives."""
    _ORIGINS[id(mesh.p)] = origin
    weakref.finalize(mesh.p, _ORIGINS.pop, id(mesh.p), None)


def entries_by_length(mesh: skfem.Mesh, on_points: bool) -> dict[int, np.ndarray]:
    """For each length that an array may have, its entry for each cell's corners (n, corners) or each cell (n, 1)."""
    origin = _ORIGINS.get(id(mesh.p), Origin({}, {}))
    if on_points:
        return {length: kept[mesh.t.T] for length, kept in origin.points.items()} | {mesh.p.shape[1]: mesh.t.T}
    parents = {length: cells for length, cells in origin.cells.items() if len(cells) == mesh.nelements}
    return {length: cells[:, None] for length, cells in (parents | {mesh.nelements: np.arange(mesh.nelements)}).items()}


def entries_by_position(mesh: skfem.Mesh, geometry: Geometry, on_points: bool, label: str) -> np.ndarray:
    """The same for an array that comes with its own points and cells, in any order."""
    sites, site_of = np.unique(mesh.p.T, axis=0, return_inverse=True)
    corners = site_of.ravel()[mesh.t.T]
    snapped = _snap(sites, corners, geometry.points)
    point_at = np.full(len(sites) + 1, -1)
    point_at[snapped] = np.arange(len(snapped))
    advice = "The data must be on the problem's mesh: read the mesh from the same file, or resample the data."
    if (missing := np.unique(corners[point_at[corners] < 0])).size:
        raise ProblemError(
            f"{label} has no point at {len(missing)} of the mesh's {len(sites)} vertices, such as "
            f"{place(sites[missing[0]])}. {advice}"
        )
    # A cell of the mesh lies in the file's cell that has all its corners.
    theirs = snapped[geometry.cells]
    shared = (_incidence(corners, len(sites)) @ _incidence(theirs, len(sites)).T).tocoo()
    whole = shared.data == corners.shape[1]
    parents = np.full(len(corners), -1)
    parents[shared.row[whole]] = shared.col[whole]
    if (parents < 0).any():
        if on_points:
            return point_at[corners]
        where = place(sites[corners[parents.argmin()]].mean(axis=0))
        raise ProblemError(f"{label} has the mesh's points, but other cells, as at {where}. {advice}")
    if not on_points:
        return geometry.positions[parents, None]
    # Going by cell keeps the jumps of data that has its own points in each cell.
    local = (corners[:, :, None] == theirs[parents, None, :]).argmax(axis=2)
    return np.take_along_axis(geometry.cells[parents], local, axis=1)


def _snap(sites: np.ndarray, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The site at each point, or ``len(sites)``. Coordinates may have been rounded to six digits."""
    dim = sites.shape[1]
    if points.shape[1] < dim or np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-6 * np.ptp(points, axis=0).max():
        return np.full(len(points), len(sites))
    shortest = np.linalg.norm(sites[corners] - sites[np.roll(corners, 1, axis=1)], axis=2).min(axis=1)
    reach = np.full(len(sites), 1e-5 * np.abs(sites).max())
    np.minimum.at(reach, corners, 0.2 * shortest[:, None])
    distance, nearest = cKDTree(sites).query(np.nan_to_num(points[:, :dim]))
    return np.where(distance <= reach[nearest], nearest, len(sites))


def _incidence(cells: np.ndarray, sites: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    matrix = sparse.csr_array((np.ones(cells.size, np.int8), (rows, cells.ravel())), shape=(len(cells), sites + 1))
    return matrix.sign()
