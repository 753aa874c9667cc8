"""The cost as a function of the control."""

import numpy as np
import pytest
import scipy.optimize
from discretization.samples import CELLS, SCHEMES, TIMES, gap, irregular, whole_model

import spacetime_ocp as st


def taylor_orders(reduced):
    control, direction = np.random.default_rng(0).normal(size=(2, *reduced.shape))
    cost, slope = reduced.cost(control), np.vdot(reduced.gradient(control), direction)
    remainders = [abs(reduced.cost(control + h * direction) - cost - h * slope) for h in (1e-1, 1e-2, 1e-3)]
    return -np.diff(np.log10(remainders))


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("cell", CELLS)
def test_the_taylor_remainder_is_quadratic(cell, scheme):
    problem = whole_model(irregular(cell, 1 if cell == "tetrahedron" else 2))
    assert taylor_orders(st.discretize(problem, times=TIMES, scheme=scheme).reduced()) == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(("scheme", "exact"), [("dg0", True), ("dg2", True), ("crank-nicolson", False)])
def test_the_od_gradient_is_exact_only_where_the_approaches_commute(scheme, exact):
    system = st.discretize(whole_model(irregular("interval", 4)), times=TIMES, scheme=scheme, degree=2)
    assert (taylor_orders(system.reduced("od")) == pytest.approx(2, abs=1e-4)) == exact


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_scipy_reaches_the_solvers_optimum(scheme):
    problem = whole_model(irregular("interval", 4), bounds=(-1, 1))
    solution = st.solve(problem, times=TIMES, scheme=scheme, tol=1e-10)
    reduced = st.discretize(problem, times=TIMES, scheme=scheme).reduced()
    start, options = np.zeros(reduced.shape).ravel(), {"ftol": 0, "gtol": 1e-11}
    best = scipy.optimize.minimize(reduced.cost, start, jac=reduced.gradient, bounds=reduced.bounds, options=options)
    assert best.fun == pytest.approx(solution.objective, rel=1e-10)
    assert reduced.control(best.x).error(solution.control) < 1e-5
    assert gap(reduced.state(solution.control).coefficients, solution.state.coefficients) < 1e-8
    assert gap(reduced.adjoint(solution.control).coefficients, solution.adjoint.coefficients) < 1e-8


def test_the_cost_and_state_of_a_control_given_as_data():
    # y = t^2, so the terms are 1/2 int (t^2 - x^3)^2, 0.3/2 int 4 t^2 and 2/2 int (1 - x^3)^2.
    data = {"default_boundary": st.Neumann(0), "terminal_weight": 2, "terminal_target": "x**3"}
    problem = st.Problem(st.unit_interval(2), 1, 1, "x**3", 0.3, **data)
    reduced = st.discretize(problem, times=TIMES, scheme="dg2").reduced()
    assert reduced.state("2*t").error("t*t") < 1e-13
    assert reduced.cost("2*t") == pytest.approx((1 / 5 - 1 / 6 + 1 / 7) / 2 + 0.2 + (1 - 1 / 2 + 1 / 7), rel=1e-12)


def test_a_control_changed_in_place_is_seen():
    reduced = st.discretize(st.gallery.plume(2), steps=2).reduced()
    control = np.zeros(reduced.shape)
    before = reduced.cost(control)
    control += 1
    assert before != reduced.cost(control) == pytest.approx(reduced.cost(1))
