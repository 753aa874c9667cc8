"""The cells where the control acts, and where the state is observed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from ..errors import ProblemError
from .data import as_datum
from .meshes import tagged
from .messages import shown


@dataclass(frozen=True)
class Subdomain:
    """A named set of the mesh's cells, as a control or observation region.

    Parameters
    ----------
    name : str or int
        A key of ``mesh.subdomains``: the name of a physical group, or its number if it has no name.
    """

    name: str | int


def region_cells(region: Any, name: str, mesh: skfem.Mesh, times: np.ndarray) -> np.ndarray:
    """For each cell, whether it is in `region`: None for all, a Subdomain, data, or a tuple for their union."""
    inside = np.zeros(mesh.nelements, dtype=bool)
    if region is None or isinstance(region, bool | np.bool_):
        inside[:] = region is None or region
    elif isinstance(region, Subdomain):
        inside[tagged(mesh, "subdomain", region.name, name)] = True
    elif isinstance(region, tuple | list):
        for part in region:
            if isinstance(part, int | float | np.number | np.bool_):
                raise ProblemError(f"{name}: a list joins Subdomains and formulas. Wrap cells' values in CellData.")
            inside |= region_cells(part, name, mesh, times)
    elif isinstance(region, str) and region in (mesh.subdomains or {}):
        raise ProblemError(
            f"{name}: a string is an expression. For the mesh's subdomain write Subdomain({shown(region)}), "
            f"or {{ subdomain = {shown(region)} }} in a problem file."
        )
    else:
        centres = mesh.p[:, mesh.t].mean(axis=1)[:, :, None]
        positive = as_datum(region, name, mesh).sample(centres, times, np.arange(mesh.nelements))[:, :, 0] > 0
        if (positive != positive[0]).any():
            raise ProblemError(f"{name} changes in time; it must be fixed. Bounds may depend on t, and may be equal.")
        inside[:] = positive[0]
    inside.flags.writeable = False
    return inside
