"""Problems at the edge of what floating point can hold get the right answer, or a refusal."""

import gc

import numpy as np
import pytest
import skfem
from problems import plume

import spacetime_ocp as st
from spacetime_ocp.kkt.preconditioner import Preconditioner
from spacetime_ocp.solvers.iterate import Iterate


def assert_same(found, expected, rel):
    for field in ("state", "control"):
        assert getattr(found, field).error(getattr(expected, field)) <= rel * getattr(expected, field).norm()


def test_points_in_no_cell_change_nothing():
    mesh = st.unit_square(8)
    padded = skfem.MeshTri(np.c_[[[5, 6.0], [5, 6]], mesh.p], mesh.t + 2)
    assert_same(st.solve(plume(8, 1, 1e-2, mesh=padded), 2), st.solve(plume(8, 1, 1e-2), 2), 1e-7)


@pytest.mark.parametrize("tiny", [1e-12, 1e-15])
def test_one_tiny_step_changes_nothing(tiny):
    problem = plume(6, 1e-3, 1e-2, (0, 2))
    found, expected = st.solve(problem, times=[0, tiny, 0.25, 0.5, 1]), st.solve(problem, times=[0, 0.25, 0.5, 1])
    assert_same(found, expected, 1e-5)  # the norm sees the tiny slab, by the square root of its length


def test_bounds_far_below_the_target_still_give_the_control_s_own_state():
    problem = plume(6, 1e-3, 1e-2, (0, 1e-8))
    solution = st.solve(problem, 4)
    produced = st.discretize(problem, 4).reduced().state(solution.control)
    assert solution.state.error(produced) <= 1e-5 * produced.norm()


def test_bounds_that_hold_everything_at_zero():
    solution = st.solve(plume(6, 1e-2, 1e-4, (0, None), target=-1), 4)
    assert solution.control.norm() == 0
    assert solution.objective == pytest.approx(0.5, rel=1e-10)


def test_a_heavy_terminal_weight():
    problem = plume(6, 1e-3, 1e-2, terminal_weight=1e6, terminal_target="x")
    assert_same(st.solve(problem, 4), st.solve(problem, 4, solver="direct"), 1e-7)


def test_a_start_is_dropped_when_zero_is_the_optimum():
    problem = plume(4, 1e-3, 1e-2, (0, 1))
    solution = st.solve(problem.replace(target=0), 4, start=st.solve(problem, 4))
    assert (solution.objective, solution.report.outer_iterations) == (0, 0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": 1e-170}, "other units"),
        ({"target": 1e160}, "other units"),
        ({"default_boundary": st.Robin(1e12, 0)}, "Dirichlet"),
    ],
)
def test_what_rounding_would_ruin_is_refused(changes, message):
    with pytest.raises(st.ProblemError, match=message):
        st.solve(plume(4, 1e-3, 1e-2, **changes), 2)


def test_a_solve_frees_its_work_space_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        st.solve(plume(4, 1.0, 1e-6, (0, 2)), 2)
        assert not [item for item in gc.get_objects() if type(item) in (Preconditioner, Iterate)]
    finally:
        gc.enable()
