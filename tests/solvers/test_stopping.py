"""How a solve starts, reports and ends."""

import signal

import pytest
from discretization.samples import SOLVERS, solution_gap

import spacetime_ocp as st

PROBLEM = st.gallery.plume(4)


@pytest.fixture(scope="module")
def optimum():
    return st.solve(PROBLEM, steps=4, solver="direct", tol=1e-12)


def check_best_iterate(solution):
    report, control = solution.report, solution.control.coefficients
    assert not report.converged and report.residual > report.tol
    assert report.residual == min(step.residual for step in report.history)
    assert control.min() >= 0 and control.max() <= 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", [0, 2])
def test_too_few_steps_raise_with_the_best_iterate(limit, solver):
    problem = PROBLEM.replace(alpha=1e-4)
    with pytest.raises(st.ConvergenceError, match="max_iterations") as caught:
        st.solve(problem, steps=4, solver=solver, max_iterations=limit)
    best = caught.value.solution
    check_best_iterate(best)
    assert best.report.outer_iterations == limit
    with pytest.raises(st.ConvergenceError) as again:
        st.solve(problem, steps=4, max_iterations=0, start=best)
    assert again.value.solution.report.residual == pytest.approx(best.report.residual)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bounds", [None, (0, 0.3)])
def test_a_tolerance_below_rounding_raises(bounds, solver):
    problem = st.Problem(st.unit_interval(3), 1, 0.1, "sin(5*x)", 0.1, bounds=bounds)
    with pytest.raises(st.ConvergenceError) as caught:
        st.solve(problem, steps=2, solver=solver, tol=1e-30, max_iterations=20)
    assert not caught.value.solution.report.converged and caught.value.solution.report.residual < 1e-12


def test_the_callback_sees_each_step_of_the_history():
    seen = []
    report = st.solve(PROBLEM, steps=4, callback=seen.append).report
    assert tuple(seen) == report.history[1:]
    assert [step.iteration for step in seen] == list(range(1, report.outer_iterations + 1))
    assert sum(step.gmres_iterations for step in seen) == report.gmres_iterations > 0


def test_an_error_in_the_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        st.solve(PROBLEM, steps=4, callback=lambda step: 1 / 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_ctrl_c_keeps_an_iterate_to_resume_from(solver, optimum):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            st.solve(PROBLEM, steps=4, solver=solver, callback=lambda step: signal.raise_signal(signal.SIGINT))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert isinstance(caught.value, st.Interrupted) and caught.value.solution.report.outer_iterations == 1
    check_best_iterate(caught.value.solution)
    assert solution_gap(st.solve(PROBLEM, steps=4, start=caught.value.solution), optimum) < 1e-6


def test_starting_at_the_optimum_takes_no_step(optimum):
    assert st.solve(PROBLEM, steps=4, start=optimum).report.outer_iterations == 0


@pytest.mark.parametrize(
    ("problem", "grid"),
    [
        (st.gallery.plume(7), {"steps": 4}),
        (PROBLEM, {"times": [0, 0.1, 0.3, 0.45, 0.7, 0.9, 1]}),
        (PROBLEM, {"steps": 8, "scheme": "crank-nicolson"}),
        (PROBLEM, {"steps": 4, "scheme": "dg2", "degree": 2}),
        (PROBLEM.replace(alpha=2e-2), {"steps": 4}),
    ],
    ids=["mesh", "times", "theta", "degrees", "alpha"],
)
def test_a_start_from_elsewhere_is_closer_and_ends_at_the_same_optimum(problem, grid, optimum):
    warm = st.solve(PROBLEM, steps=4, start=st.solve(problem, **grid))
    assert solution_gap(warm, optimum) < 1e-6
    assert warm.report.history[0].residual < 0.7 * optimum.report.history[0].residual


def test_a_start_in_another_dimension_is_refused(optimum):
    with pytest.raises(st.ProblemError, match="start"):
        st.solve(st.Problem(st.unit_interval(2), 1, 1, 1, 1), steps=2, start=optimum)
