"""Optimal control of convection-dominated transport, solved all at once in space and time."""

from . import gallery
from .discretization.schemes import Theta
from .errors import ConvergenceError, Interrupted, ProblemError
from .kkt.system import discretize
from .model import (
    CellData,
    Dirichlet,
    Neumann,
    PointData,
    Problem,
    Robin,
    Subdomain,
    read_data,
    read_mesh,
    unit_cube,
    unit_interval,
    unit_square,
)
from .results.solution import Solution
from .results.storage import load
from .solvers.solve import solve

__all__ = [
    "CellData",
    "ConvergenceError",
    "Dirichlet",
    "Interrupted",
    "Neumann",
    "PointData",
    "Problem",
    "ProblemError",
    "Robin",
    "Solution",
    "Subdomain",
    "Theta",
    "discretize",
    "gallery",
    "load",
    "read_data",
    "read_mesh",
    "solve",
    "unit_cube",
    "unit_interval",
    "unit_square",
]
