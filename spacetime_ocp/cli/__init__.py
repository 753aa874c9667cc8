"""The command ``spacetime-ocp`` and its problem files."""

from .command import main

__all__ = ["main"]
