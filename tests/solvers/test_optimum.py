"""Every solver reaches the one optimum, on ordinary and on degenerate problems."""

import numpy as np
import pytest
from discretization.samples import CELLS, SCHEMES, SOLVERS, TIMES, gap, irregular, regular, solution_gap, whole_model
from hypothesis import given, settings, strategies

import spacetime_ocp as st


def check_optimality(problem, solver="all-at-once", **grid):
    """The variational inequality, with the state and gradient from exact sweeps."""
    solution = st.solve(problem, solver=solver, tol=1e-10, **grid)
    reduced = st.discretize(problem, **grid).reduced()
    u, lower, upper = solution.control.coefficients.ravel(), reduced.bounds.lb, reduced.bounds.ub
    slope, size = reduced.gradient(u), np.abs(reduced.gradient(0)).max()
    assert (lower <= u).all() and (u <= upper).all()
    assert slope[u > lower].max(initial=0) <= 1e-7 * size and slope[u < upper].min(initial=0) >= -1e-7 * size
    assert gap(solution.state.coefficients, reduced.state(u).coefficients) < 1e-7
    assert solution.objective == pytest.approx(reduced.cost(u), rel=1e-7)


@pytest.mark.parametrize("approach", ["do", "od"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_the_solvers_and_storages_agree(scheme, approach):
    problem = whole_model(irregular("triangle", 3), bounds=(-1, 1))
    options = {"times": TIMES, "scheme": scheme, "approach": approach, "tol": 1e-10}
    direct = st.solve(problem, solver="direct", **options)
    assert (direct.control.coefficients.min(), direct.control.coefficients.max()) == (-1, 1)
    for other in ({"solver": "sweep"}, {"matrix": "compact"}, {"matrix": "assembled"}):
        assert solution_gap(st.solve(problem, **other, **options), direct) < 1e-7


@settings(max_examples=20, derandomize=True, database=None, deadline=None)
@given(
    cell=strategies.sampled_from(CELLS),
    scheme=strategies.sampled_from(SCHEMES),
    degree=strategies.integers(1, 2),
    steps=strategies.lists(strategies.floats(0.05, 0.5), min_size=1, max_size=3),
    exponents=strategies.tuples(strategies.floats(-6, 0), strategies.floats(-4, 1)),
    flow=strategies.tuples(*[strategies.floats(-2, 2)] * 3),
    bounds=strategies.tuples(*[strategies.none() | strategies.floats(*span) for span in ((-2, 0.2), (0.2, 2))]),
    regions=strategies.booleans(),
    seed=strategies.integers(0, 99),
)
def test_random_problems_meet_the_optimality_conditions(
    cell, scheme, degree, steps, exponents, flow, bounds, regions, seed
):
    mesh, times = irregular(cell, 1 if cell == "tetrahedron" else 2, seed), np.cumsum([0, *steps])
    data = {"diffusion": 10 ** exponents[0], "alpha": 10 ** exponents[1], "velocity": flow[: mesh.dim()]}
    if not regions:
        data |= {"control_region": None, "observation_region": None, "terminal_weight": 0}
    problem = whole_model(mesh, final_time=times[-1], bounds=bounds, boundary=None, **data)
    check_optimality(problem, times=times, scheme=scheme, degree=degree)


DEGENERATE = {
    "no diffusion": {"diffusion": 0, "boundary": None},
    "nothing moves": {"diffusion": 0, "velocity": 0, "reaction": 0},
    "negative reaction": {"reaction": -3},
    "terminal cost alone": {"observation_region": -1},
    "disjoint regions": {"control_region": "0.5 - x", "observation_region": "x - 0.5", "terminal_weight": 0},
    "zero is not admissible": {"bounds": (0.5, None)},
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_coefficients(name, solver):
    check_optimality(whole_model(irregular("triangle", 3), **{"bounds": (-1, 1)} | DEGENERATE[name]), solver, steps=3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scheme", ["dg0", "dg1", "crank-nicolson"])
@pytest.mark.parametrize("cell", CELLS)
def test_one_step_on_one_cell(cell, scheme, solver):
    box = regular(cell, 1)
    mesh = type(box)(box.p[:, box.t[:, 0]], np.arange(len(box.t))[:, None])
    problem = whole_model(mesh, boundary=None, control_region=None, observation_region=None, bounds=(-1, 1))
    check_optimality(problem, solver, steps=1, scheme=scheme)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_zero_data_gives_zero(bounds, solver):
    solution = st.solve(st.Problem(st.unit_square(2), 1, 0.1, 0, 1, bounds=bounds), steps=2, solver=solver)
    assert solution.report.converged and solution.objective == solution.state.norm() == solution.control.norm() == 0


def in_units(length, time, state, alpha):
    x, y, t = f"(x / {length})", f"(y / {length})", f"(t / {time})"
    return st.Problem(
        st.unit_square(6).scaled([length, length]),
        final_time=time,
        diffusion=1e-3 * length**2 / time,
        velocity=(f"{length / time} * (0.5 - {y})", f"{length / time} * ({x} - 0.5)"),
        reaction=0.3 / time,
        target=f"{state} * exp(-20 * (({x} - 0.3 - 0.4 * {t})**2 + ({y} - 0.5)**2))",
        alpha=alpha * time**2,
        bounds=(0, 2 * state / time),
        terminal_weight=0.1 * time,
    )


@pytest.mark.parametrize(("solver", "alpha"), [("all-at-once", 1e-2), ("all-at-once", 1e-5), ("sweep", 1e-2)])
def test_other_units_give_the_same_answer_for_the_same_work(solver, alpha):
    plain, scaled = (st.solve(in_units(*u, alpha), steps=4, solver=solver) for u in ((1.0, 1, 1), (1e3, 3600, 1e-6)))
    assert gap(scaled.control.coefficients * 3600 / 1e-6, plain.control.coefficients) < 1e-6
    assert scaled.objective == pytest.approx(plain.objective * 1e-12 * 1e6 * 3600, rel=1e-7, abs=0)
    assert scaled.report.gmres_iterations == pytest.approx(plain.report.gmres_iterations, rel=0.15)
