"""Meshes and data as other programs save them."""

from .data import read_data
from .mesh import read_mesh

__all__ = ["read_data", "read_mesh"]
