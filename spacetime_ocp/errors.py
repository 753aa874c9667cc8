"""The exceptions that users catch."""

from typing import Any


class ProblemError(ValueError):
    """Bad input. The message names the argument, what was wrong and what would do."""


class ConvergenceError(RuntimeError):
    """A solve ended above its tolerance.

    Attributes
    ----------
    solution : Solution or None
        The iterate with the lowest residual; its report says ``converged=False``. None after a single linear solve.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a solve.

    Attributes
    ----------
    solution : Solution
        The iterate with the lowest residual so far, to pass as ``start=``.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
