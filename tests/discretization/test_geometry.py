"""The forms in space on awkward meshes."""

import numpy as np
import pytest
import scipy.linalg
import skfem
from discretization.samples import CELLS, block, gap, irregular, regular

import spacetime_ocp as st


def lowest_eigenvalues(mesh, condition, diffusion=1, **grid):
    """Of the diffusion operator. One dG(0) step of unit length has K = M + A and B = M."""
    problem = st.Problem(mesh, 1, diffusion, 0, 1, default_boundary=condition)
    matrix = st.discretize(problem, steps=1, scheme="dg0", **grid).kkt().matrix
    return scipy.linalg.eigh(block(matrix, 1, 0), -block(matrix, 1, 2), eigvals_only=True, subset_by_index=(0, 1)) - 1


@pytest.mark.parametrize("height", [1, 1e-3])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_the_default_penalty_is_coercive_on_stretched_and_distorted_cells(cell, degree, height):
    mesh = irregular(cell, 2 if cell == "tetrahedron" else 4, amount=0.3)
    mesh = type(mesh)(mesh.p ** np.array([2 if cell == "interval" else 1]), mesh.t)
    sides = np.array([1, 1, height][-mesh.dim() :])
    mesh = mesh.scaled(list(sides))
    assert 0.9 < lowest_eigenvalues(mesh, st.Dirichlet(0), degree=degree)[0] / np.sum((np.pi / sides) ** 2) < 2


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("corner", [0.6, 0.51, 0.5001, 0.5, 30])
def test_the_default_penalty_is_coercive_on_quadrilaterals_that_are_almost_triangles(corner, degree):
    mesh = skfem.MeshQuad(np.array([[0, 1, corner, 0], [0, 0, corner, 1.0]]), np.arange(4)[:, None])
    # By Faber and Krahn, no shape has a lower eigenvalue than the disc of the same area.
    assert lowest_eigenvalues(mesh, st.Dirichlet(0), degree=degree)[0] > 0.9 * np.pi * 2.4048**2 / corner


@pytest.mark.parametrize("cell", CELLS)
def test_the_default_penalty_is_coercive_when_the_diffusion_jumps(cell):
    mesh = irregular(cell, 2)
    diffusion = st.CellData(1e6 ** (np.arange(mesh.nelements) % 2))
    constant, first = lowest_eigenvalues(mesh, st.Neumann(0), diffusion, degree=2)
    assert abs(constant) < 1e-4 and first > 0.9 * np.pi**2


def test_a_given_penalty_is_used_even_if_it_is_too_small():
    assert lowest_eigenvalues(regular("triangle", 3), st.Dirichlet(0), penalty=1)[0] < 0


def polynomial_error(mesh, degree, origin=0.0, size=1.0):
    """The state t (1 + s)^degree, with s linear in space, is in the discrete space and needs no control."""
    slope = np.array([1, 0.5, -0.25][: mesh.dim()]) / size

    def s(x):
        return 1 + np.tensordot(slope, x - origin, axes=1)

    def y(x, t):
        return t * s(x) ** degree

    def source(x, t):
        curvature = degree * (degree - 1) * s(x) ** (degree - 2) * (slope @ slope) * size**2
        return s(x) ** degree + t * (degree * s(x) ** (degree - 1) * slope.sum() * size - 0.1 * curvature)

    data = {"velocity": (size,) * mesh.dim(), "source": source, "default_boundary": st.Dirichlet(y)}
    problem = st.Problem(mesh, 1, 0.1 * size**2, y, 1, **data)
    state = st.solve(problem, steps=1, degree=degree, solver="direct").state
    return state.error(y) / state.norm()


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("origin", "size", "tolerance"), [(0, 1e-9, 1e-12), (0, 1e7, 1e-12), (5e6, 10, 1e-8)])
def test_meshes_of_any_size_and_far_from_the_origin(cell, origin, size, tolerance):
    mesh = irregular(cell, 2)
    assert polynomial_error(type(mesh)(origin + size * mesh.p, mesh.t), 2, origin, size) < tolerance


@pytest.mark.parametrize("cell", CELLS)
def test_cells_of_either_orientation(cell):
    mesh = irregular(cell, 2)
    cells = mesh.t.copy()
    cells[:, ::2] = cells[::-1, ::2] if cell != "tetrahedron" else cells[[1, 0, 2, 3], ::2]
    assert polynomial_error(type(mesh)(mesh.p, cells, sort_t=False), 2) < 1e-12


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("origin", "size"), [(0.0, 1.0), (5e6, 0.01)])
def test_a_jump_in_an_expression_is_seen_from_both_sides(cell, origin, size):
    mesh = regular(cell, 2)
    values = np.where(mesh.p[0, mesh.t].mean(axis=0) > 0.5, 100.0, 1.0)
    mesh = type(mesh)(origin + size * mesh.p, mesh.t)
    by_expression, by_cell = (
        st.discretize(st.Problem(mesh, 1, diffusion, 0, 1), steps=1, scheme="dg0").kkt().matrix.tocsr()
        for diffusion in (f"1 + 99 * (x > {origin + size / 2!r})", st.CellData(values))
    )
    assert gap(by_expression, by_cell) < 1e-12


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("scheme", ["dg0", "dg1", "crank-nicolson"])
def test_a_constant_state_stays_constant_under_unsteady_coefficients(scheme, steps):
    data = {"velocity": ("cos(5*t)", "x*t*t"), "initial": 3, "default_boundary": st.Dirichlet(3)}
    problem = st.Problem(irregular("triangle", 2), 1, "exp(3*t)", 0, 1, **data)
    assert st.discretize(problem, steps, scheme=scheme).reduced().state(0).error(3) < 1e-12
