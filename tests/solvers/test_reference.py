"""Discrete optima that NGSolve assembled and PIQP solved."""

import json
from pathlib import Path

import numpy as np
import pytest
import skfem

import spacetime_ocp as st

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
SIDES = {
    "left": lambda x: x[0] < 1e-12,
    "right": lambda x: x[0] > 1 - 1e-12,
    "bottom": lambda x: x[1] < 1e-12,
    "top": lambda x: x[1] > 1 - 1e-12,
}


def condition(kind, value, coefficient=None):
    if kind == "robin":
        return st.Robin(coefficient, value)
    return {"dirichlet": st.Dirichlet, "neumann": st.Neumann}[kind](value)


@pytest.mark.parametrize("solver", ["all-at-once", "sweep", "direct"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_optimum(case, solver):
    given = {key: value for key, value in case.items() if key not in ("name", "times", "q", "penalty", "expected")}
    points, triangles = (np.ascontiguousarray(np.array(case["mesh"][key]).T) for key in ("points", "triangles"))
    given["mesh"] = skfem.MeshTri(points, triangles).with_boundaries(SIDES)
    given["boundary"] = {name: condition(**entry) for name, entry in case.get("boundary", {}).items()}
    problem = st.Problem(final_time=case["times"][-1], **given)

    solution = st.solve(problem, times=case["times"], scheme=f"dg{case['q']}", penalty=case["penalty"], solver=solver)

    found = {f"{name}_norm": getattr(solution, name).norm() for name in ("state", "adjoint", "control")}
    assert {"objective": solution.objective, **found} == pytest.approx(case["expected"], rel=1e-6)
