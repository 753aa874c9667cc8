"""The discrete problem: its operators and data, in solver coordinates.

With K the state operator, K* the adjoint operator, and B, C and Q as the scheme has them, the optimum solves

    Q y + K* p = g,      K y - B u = f,      u = P(C p / alpha),

where P is the L2 projection onto the admissible controls. For dG(q), B and C are the identity.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..linalg.blocks import Band
from ..linalg.evolution import Evolution, Stepping
from ..model.problem import Problem
from ..parallel.team import Team
from .cells import Cells
from .forms import ADJOINT, STATE
from .projection import EXTRA_TIME_POINTS, control_bounds, project_at, project_on_rows
from .schemes import Scheme
from .space import Space


@dataclass(frozen=True)
class Rates:
    """`Space.rates` for each distinct matrix in space."""

    inflow: np.ndarray
    spread: np.ndarray
    reaction: np.ndarray


@dataclass(frozen=True)
class Adjoint:
    """One approach's adjoint equation: K*, the parts of Q and C in time, and the preconditioner's stand-in for B/Q."""

    operator: Evolution
    tracking: Band
    control: Band
    lift: Band


class Discrete:
    """A problem on a grid. Making one is collective.

    Attributes
    ----------
    state : Evolution
        K.
    load : ndarray
        f: the source, the boundary data and the initial state.
    target, terminal_target : ndarray
        Their projections.
    observed : ndarray
        1 on this rank's cells in the observation region, and 0 on the other local cells.
    lower, upper : ndarray
        See `control_bounds`.
    """

    def __init__(self, problem: Problem, scheme: Scheme, degree: int, penalty: float | None, team: Team) -> None:
        data = problem._data
        self.problem, self.scheme, self.team, self._penalty = problem, scheme, team, penalty
        self.alpha, self.terminal_weight = problem.alpha, problem.terminal_weight
        self.cells = cells = Cells(problem.mesh, degree, scheme, data.velocity, team)
        self.bounded = data.lower is not None or data.upper is not None
        self.observed = (data.observed[cells.ids] & (np.arange(len(cells.ids)) < cells.owned)).astype(float)
        with team.together():
            space = Space(cells, data, penalty)
            changes = self._changes(space)
        changes = team.max(changes)
        self._distinct = scheme.levels[changes > 0]
        self._which = changes.cumsum().reshape(changes.shape) - 1
        with team.together():
            blocks, rates = [], []
            for t in self._distinct:
                coefficients = space.coefficients(t)
                blocks.append(space.matrix(STATE, coefficients))
                rates.append(space.rates(coefficients))
            self.state = self._evolution(scheme.state, np.array(blocks))
            self.rates = Rates(*map(np.array, zip(*rates, strict=True)))
            self.load = self._load(space)
            self.target, missed = project_on_rows(data.target, cells, scheme)
            self.terminal_target, missed_at_end = project_at(data.terminal_target, cells, problem.final_time)
            self.lower, self.upper = control_bounds(data, cells, scheme)
        self._check_range()
        self._missed = np.maximum(team.sum(np.array([scheme.cost @ missed @ self.observed, missed_at_end.sum()])), 0)

    def _check_range(self) -> None:
        """Refuse what double precision cannot solve."""
        cells, spread = self.cells, self.rates.spread
        largest = self.team.max(max(max(x.max(), -x.min()) for x in (self.load, self.target, self.terminal_target)))
        if largest and not 1e-100 < largest < 1e100:
            raise ProblemError(
                f"target, source, initial and the boundary values are of size {largest:.0e} at most, and their squares "
                "are out of the range of floating point. Choose other units for the state."
            )
        robin = np.zeros(cells.mesh.nfacets, dtype=bool)
        for part in self.problem._data.boundaries:
            robin[part.facets] = part.kind == "robin"
        on_robin = robin[cells.mesh.t2f[:, cells.mine].T]
        others = np.sum(spread * ~on_robin + self.rates.inflow, axis=2) + 1 / self.scheme.weights.max()
        if (ratio := self.team.max(np.max(np.sum(spread * on_robin, axis=2) / others))) > 1e7:
            raise ProblemError(
                f"a Robin coefficient is {ratio:.0e} times stronger than the transport in its cell, which rounding "
                "would then wipe out. Use Dirichlet(value / coefficient) on that boundary."
            )

    def _changes(self, space: Space) -> np.ndarray:
        """1 at each time level whose coefficients differ from those of the level before."""
        data, levels = self.problem._data, self.scheme.levels
        changes = np.zeros(levels.shape, dtype=np.int64)
        changes[0, 0] = 1
        given = [data.diffusion, data.velocity, data.reaction, *(part.coefficient for part in data.boundaries)]
        if not all(datum is None or datum.steady for datum in given):
            before = None
            for index, t in np.ndenumerate(levels):
                now = space.coefficients(t)
                changes[index], before = before is None or not now.equals(before), now
        return changes

    def _evolution(self, stepping: Stepping, blocks: np.ndarray) -> Evolution:
        cells = self.cells
        return Evolution(cells.dims, stepping, cells.partition.neighbours, blocks, self._which, len(cells.ids))

    def _load(self, space: Space) -> np.ndarray:
        data, scheme, cells = self.problem._data, self.scheme, self.cells
        source = project_on_rows(data.source, cells, scheme)[0]
        # With coefficients that vary, the penalty's two halves cancel only if both take the same rule in time.
        frozen = self._distinct[0] if len(self._distinct) == 1 else None
        times, _, moments = scheme.rule(0 if frozen is None else EXTRA_TIME_POINTS)
        for facets in space.facets:
            if facets.part is not None and facets.part.value.constant != 0:
                for row, weight in enumerate(scheme.weights):
                    space.add_boundary_load(facets, times[row], moments * np.sqrt(weight), frozen, source[row])
        load = scheme.load @ source
        load[0] += scheme.start[:, None] * project_at(data.initial, cells, 0.0)[0][:, None]
        return load

    def adjoint(self, approach: str) -> Adjoint:
        """The adjoint equation of "do" or "od". Collective."""
        return self._transposed if approach == "do" else self._from_its_own_form

    @functools.cached_property
    def _transposed(self) -> Adjoint:
        backward, cells = self.scheme.transposed(), self.cells
        neighbours, own = cells.partition.neighbours, np.arange(cells.owned)[:, None]
        # A neighbour's block for this cell is found by the facet that they share.
        facets = cells.mesh.t2f[:, cells.ids].T
        back = 1 + (facets[neighbours] == facets[: cells.owned, :, None]).argmax(axis=2)
        blocks, whole = np.empty_like(self.state.blocks), np.zeros((len(cells.ids), *self.state.blocks.shape[2:]))
        for result, matrix in zip(blocks, self.state.blocks, strict=True):
            whole[: cells.owned] = matrix
            cells.partition.exchange(whole)
            result[:] = whole[np.hstack([own, neighbours]), np.hstack([0 * own, back])].swapaxes(2, 3)
        return Adjoint(self._evolution(backward.stepping, blocks), backward.tracking, backward.control, backward.lift)

    @functools.cached_property
    def _from_its_own_form(self) -> Adjoint:
        backward = self.scheme.backward()
        with self.team.together():
            space = Space(self.cells, self.problem._data, self._penalty)
            blocks = [
                space.matrix(ADJOINT, space.coefficients(t), divergence=space.divergence(t)) for t in self._distinct
            ]
        operator = self._evolution(backward.stepping, np.array(blocks))
        return Adjoint(operator, backward.tracking, backward.control, backward.lift)

    def at_end(self, y: np.ndarray) -> np.ndarray:
        """A vector's value at the final time, as (cells, ns); zero on ghosts."""
        value = self.scheme.end @ y[-1]
        value[self.cells.owned :] = 0
        return value

    def costs(self, y: np.ndarray, u: np.ndarray) -> tuple[float, float, float]:
        """The tracking, control and terminal terms of the objective. Collective."""
        tracking = 0.0
        for weight, state, target in zip(self.scheme.cost, y, self.target, strict=True):
            difference = state - target
            tracking += weight * np.einsum("cis,cis->c", difference, difference) @ self.observed
        terminal = np.sum((self.at_end(y) - self.terminal_target) ** 2)
        tracking, control, terminal = self.team.sum(np.array([tracking, np.vdot(u, u), terminal]))
        return (
            float(tracking + self._missed[0]) / 2,
            float(self.alpha * control) / 2,
            float(self.terminal_weight * (terminal + self._missed[1])) / 2,
        )
