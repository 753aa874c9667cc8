"""Orders of convergence in L2(L2), against manufactured optima. ``pytest -s`` prints them."""

import numpy as np
import pytest
from discretization.manufactured import linear_in_time, quadratic_in_space
from discretization.samples import CELLS, regular, with_sides

import spacetime_ocp as st

KINDS = ("dirichlet", "neumann", "robin")


def mesh_of(cell, n):
    """Trapezoids keep their shape under refinement, so their maps never become affine."""
    if cell != "trapezoid":
        return regular(cell, n)
    mesh = regular("quadrilateral", n)
    x, y = mesh.p
    zigzag = 0.25 / n * (-1) ** np.rint(n * x) * (np.rint(n * y) % 2)
    return with_sides(type(mesh)(np.array([x, y + zigzag]), mesh.t))


def errors(problem, exact, **options):
    solution = st.solve(problem, tol=1e-8, **options)
    return np.array([getattr(solution, name).error(field) for name, field in exact.items()])


def orders(label, coarse, fine, ratio=2):
    result = np.log(coarse / fine) / np.log(ratio)
    print(f"\n{label}: state, adjoint, control {result.round(2)}")
    return result


def orders_in_space(cell, degree, kind, jump):
    by_degree = [(4, 6), (2, 4), (2, 3)] if cell == "tetrahedron" else [(12, 24), (6, 12), (4, 8)]
    sizes = by_degree[degree - 1]
    found = [errors(*linear_in_time(mesh_of(cell, n), kind, jump), steps=1, degree=degree) for n in sizes]
    return orders(f"{cell}, degree {degree}, {kind}, jump {jump}", *found, sizes[1] / sizes[0])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("index", "cell"), list(enumerate([*CELLS, "trapezoid"])))
def test_order_in_space(index, cell, degree):
    """Every cell type meets every boundary kind, and so does every degree."""
    assert orders_in_space(cell, degree, KINDS[(index + degree) % 3], 1) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize(
    ("cell", "degree", "kind"), [("interval", 3, "neumann"), ("triangle", 2, "robin"), ("trapezoid", 1, "dirichlet")]
)
def test_order_in_space_when_the_diffusion_jumps(cell, degree, kind):
    assert orders_in_space(cell, degree, kind, 20) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize(
    ("scheme", "approach", "order"),
    [
        ("dg0", "do", 1),
        ("dg1", "do", 2),
        ("dg2", "do", 3),
        ("dg3", "od", 4),
        ("backward-euler", "do", (1, 1, 0.5)),  # the control at t = 0 never reaches the state, so it is zero
        ("backward-euler", "od", 1),
        ("crank-nicolson", "od", 2),
    ],
)
def test_order_in_time_with_unequal_steps_and_unsteady_coefficients(scheme, approach, order):
    problem, exact = quadratic_in_space()
    grids = [np.linspace(0, 1, n + 1) for n in (12, 24)]
    options = {"scheme": scheme, "approach": approach, "degree": 2, "solver": "direct"}
    found = [errors(problem, exact, times=s * (2 + s) / 3, **options) for s in grids]
    assert orders(f"{scheme}, {approach}", *found) == pytest.approx(order, abs=0.15)
