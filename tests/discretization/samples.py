"""Small irregular meshes, and a problem that uses the whole model."""

import numpy as np
import scipy.spatial
import skfem

import spacetime_ocp as st

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron")
SCHEMES = ("dg0", "dg1", "dg2", "backward-euler", "crank-nicolson", st.Theta(0.7))
SOLVERS = ("all-at-once", "sweep", "direct")
TIMES = (0, 0.15, 0.6, 1)
FIELDS = ("state", "adjoint", "control")


def with_sides(mesh):
    return mesh.with_boundaries({"left": lambda x: x[0] < 1e-12, "right": lambda x: x[0] > 1 - 1e-12})


def regular(cell, n):
    if cell == "quadrilateral":
        return with_sides(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n + 1)] * 2))
    return {"interval": st.unit_interval, "triangle": st.unit_square, "tetrahedron": st.unit_cube}[cell](n)


def irregular(cell, n, seed=0, amount=0.2):
    """The unit box with its points shaken. Triangles are then joined anew."""
    mesh = regular(cell, n)
    inside = (mesh.p > 0) & (mesh.p < 1)
    points = mesh.p + inside * np.random.default_rng(seed).uniform(-amount, amount, mesh.p.shape) / n
    cells = scipy.spatial.Delaunay(points.T).simplices.T if cell == "triangle" else mesh.t
    return with_sides(type(mesh)(points, np.ascontiguousarray(cells)))


def whole_model(mesh, **changes):
    """The flow is quadratic, unsteady and not divergence-free, and enters through all three kinds of boundary."""
    flow = ("(1 - 2*t) * (0.5 + x*x)", "0.4 - x*y - t*y", "z*z - 0.3*x + y*t - 0.2")[: mesh.dim()]
    arguments = {
        "final_time": 1,
        "diffusion": "(0.02 + 0.1*(x > 0.5)) * (1 + t)",
        "velocity": flow,
        "reaction": "0.5 - x*t",
        "source": "cos(3*x + t)",
        "initial": "x*(1 - x)",
        "target": "3*sin(6*x + 2*t)",
        "alpha": 0.05,
        "boundary": {"left": st.Robin("1 + t", "t"), "right": st.Neumann("0.1 - t/5")},
        "default_boundary": st.Dirichlet("x*t"),
        "control_region": "0.8 - x",
        "observation_region": "x - 0.2",
        "terminal_weight": 0.5,
        "terminal_target": "1 - 2*x",
    }
    return st.Problem(mesh, **arguments | changes)


def block(matrix, row, column):
    """One of the nine blocks of a KKT matrix, dense."""
    n = matrix.shape[0] // 3
    return matrix.tocsr()[row * n : (row + 1) * n, column * n : (column + 1) * n].toarray()


def gap(found, expected):
    """The largest difference, relative to the largest expected entry."""
    return abs(found - expected).max() / abs(expected).max()


def solution_gap(found, expected):
    return max(gap(getattr(found, name).coefficients, getattr(expected, name).coefficients) for name in FIELDS)
