"""Hard problems converge with default options, within their budgets of iterations."""

import numpy as np
import pytest
from iterations import REGIONS
from problems import FLOWS, plume, unstructured_square

import spacetime_ocp as st
from spacetime_ocp.solvers import interior, outer


@pytest.mark.parametrize(
    ("diffusion", "alpha", "bounds", "flow", "unstructured"),
    [
        (1e-7, 1e-4, (0, 2), "rotating", False),
        (1e-7, 1e-8, (0, None), "straight", True),
        (1e-2, 1e-4, (-0.3, 0.7), "straight", False),
        (1e-4, 1e-8, (0, 2), "rotating", True),
        (1.0, 1e-6, (0, None), "rotating", True),
    ],
)
def test_bounded_plume(diffusion, alpha, bounds, flow, unstructured):
    mesh = unstructured_square(16) if unstructured else st.unit_square(16)
    solution = st.solve(plume(16, diffusion, alpha, bounds, velocity=FLOWS[flow], mesh=mesh), 16)
    assert solution.report.gmres_iterations <= (600 if alpha >= 1e-4 else 2000)
    assert solution.control.coefficients.min() == bounds[0]
    assert solution.control.coefficients.max() <= (bounds[1] or np.inf)


@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-8])
@pytest.mark.parametrize("diffusion", [1e-6, 1e-2, 1])
def test_free_plume(diffusion, alpha):
    assert st.solve(plume(16, diffusion, alpha), 16).report.gmres_iterations <= 25


@pytest.mark.parametrize("bounds", [None, (0, 2)])
@pytest.mark.parametrize("name", ["disjoint", "terminal cost alone"])
def test_regions_at_small_alpha(name, bounds):
    problem = plume(5, 1e-3, 1e-6, bounds, **REGIONS[name])
    found, expected = st.solve(problem, 4), st.solve(problem, 4, solver="direct", tol=1e-10)
    assert found.control.error(expected.control) <= 1e-6 * expected.control.norm()


def test_pdas_runs_alone_while_it_contracts():
    phases = {step.phase for step in st.solve(plume(8, 1e-5, 1e-2, (0, 2)), 8).report.history}
    assert phases == {"start", "pdas"}


@pytest.mark.parametrize("tactic", interior.TACTICS[1:])
def test_each_fallback_takes_over_and_reaches_the_optimum(monkeypatch, tactic):
    problem = plume(6, 1e-5, 1e-5, (0, 2))
    expected = st.solve(problem, 6)
    assert "interior" in {step.phase for step in expected.report.history}
    monkeypatch.setattr(outer, "TACTICS", (interior.TACTICS[0]._replace(patience=0), tactic))
    assert st.solve(problem, 6).control.error(expected.control) <= 1e-7 * expected.control.norm()


@pytest.mark.parametrize("bounds", [None, (0, 2)])
def test_a_tolerance_below_rounding_fails_and_says_so(bounds):
    with pytest.raises(st.ConvergenceError, match="stopped falling") as caught:
        st.solve(plume(4, 1e-2, 1e-2, bounds), 4, tol=1e-30)
    assert caught.value.solution.report.residual < 1e-13
