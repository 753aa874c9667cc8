"""Ready-made problems: the paper's two examples with their exact solutions, and the plume."""

from .examples import Example, example1, example2, plume

__all__ = ["Example", "example1", "example2", "plume"]
