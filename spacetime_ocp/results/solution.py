"""What `solve` returns."""

from dataclasses import dataclass

import numpy as np

from .fields import Field
from .report import Report


@dataclass(frozen=True)
class Costs:
    """The terms of the objective.

    Attributes
    ----------
    tracking : float
        Half the squared distance from the target, over the observation region and all times.
    control : float
        ``alpha / 2`` times the squared norm of the control.
    terminal : float
        ``terminal_weight / 2`` times the squared distance from the terminal target.
    """

    tracking: float
    control: float
    terminal: float


@dataclass(frozen=True, eq=False)
class Details:
    """What a solution remembers of its problem and its method.

    Attributes
    ----------
    scheme, approach : str
        The time scheme, and "do" or "od".
    alpha : float
        The weight of the control in the objective.
    default_facets : int
        How many boundary facets got the default condition.
    controlled, observed : ndarray of bool
        For each cell of the whole mesh, whether it is in the control region, and in the observation region.
    """

    scheme: str
    approach: str
    alpha: float
    default_facets: int
    controlled: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The optimal state, adjoint and control, with their cost and the report of the solve.

    It holds none of the problem's callables. Under MPI each rank holds its own cells, and every method is collective.

    Attributes
    ----------
    state, adjoint, control : Field
    target : Field
        The target, projected onto the grid.
    active : ndarray of int8
        Like ``control.coefficients``: -1 on the lower bound, 0 free, +1 on the upper bound.
    costs : Costs
        The terms of the objective: `tracking`, `control` and `terminal`.
    report : Report
    details : Details
    """

    state: Field
    adjoint: Field
    control: Field
    target: Field
    active: np.ndarray
    costs: Costs
    report: Report
    details: Details

    @property
    def objective(self) -> float:
        """The value of the cost functional."""
        return float(self.costs.tracking + self.costs.control + self.costs.terminal)

    @property
    def times(self) -> np.ndarray:
        """The time nodes."""
        return self.state.grid.times
