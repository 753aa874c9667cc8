"""Bad arguments are refused by name, and the docstrings' examples run."""

import doctest
import importlib
import tracemalloc

import numpy as np
import pytest

import spacetime_ocp as st

PROBLEM = st.Problem(st.unit_interval(2), 1, 0.1, "x", 1, bounds=(0, None))
GRID = {
    "steps": [0, -1, 2.0, "2", True, [2], 10**400],
    "times": [[0], [0, 0.5], [0.1, 1], [0, 0.6, 0.4, 1], [0, 0.5, 0.5, 1], [0, np.nan, 1], [[0, 1]], [0, [1]], "01", 4],
    "scheme": ["dg", "dg-1", "DG1", "dg99", "euler", 1, None, 0.5, st.Theta, ["dg1"]],
    "degree": [0, 1.5, "1", True, None, 99],
    "penalty": [0, -1, np.nan, np.inf, "10", True, 10**400],
}
OPTIONS = {
    "approach": ["DO", None, ["do"]],
    "solver": ["gmres", None],
    "matrix": ["dense", 1],
    "tol": [0, -1, 1, np.nan, "1e-8", None],
    "max_iterations": [-1, 1.5, "3"],
    "callback": [3],
    "start": [0, "solution.npz"],
    "progress": ["yes"],
    "comm": ["world"],
}


def each(table):
    cases = [pytest.param(name, value, id=f"{name}={value!r:.20}") for name in table for value in table[name]]
    return pytest.mark.parametrize(("name", "value"), cases)


@each(GRID)
@pytest.mark.parametrize("function", [st.solve, st.discretize])
def test_a_bad_grid(function, name, value):
    with pytest.raises(st.ProblemError, match=name):
        function(PROBLEM, **{"steps": None if name == "times" else 2, name: value})


@each(OPTIONS)
def test_a_bad_option(name, value):
    with pytest.raises(st.ProblemError, match=name):
        st.solve(PROBLEM, steps=2, **{name: value})


@pytest.mark.parametrize("function", [st.solve, st.discretize])
def test_a_problem_and_exactly_one_of_steps_and_times_are_needed(function):
    with pytest.raises(st.ProblemError, match="problem must be a Problem"):
        function(PROBLEM.mesh, steps=2)
    for grid in ({}, {"steps": 1, "times": [0, 1]}):
        with pytest.raises(st.ProblemError, match=r"either steps.*or times"):
            function(PROBLEM, **grid)


@each({"theta": [0.49, 1.01, np.nan, "0.5", None, True, 1j, 10**400]})
def test_a_bad_theta(name, value):
    with pytest.raises(st.ProblemError, match=name):
        st.Theta(value)


@each(
    {
        "active": [np.zeros(3), np.full(16, 2), np.full(16, np.nan), np.zeros(16, bool), [[0], [0, 0]], np.ones(16)],
        "approach": ["both"],
        "x": [np.zeros(16), np.zeros(48, complex), None],
        "tol": [0, "small", 1],
        "control": [np.zeros(3), np.full(16, np.inf), [[0], [0, 0]], None, "u + 1", np.nan],
    }
)
def test_bad_arguments_of_a_system(name, value):
    system = st.discretize(PROBLEM, steps=2)
    calls = {"active": system.kkt, "approach": system.reduced, "x": system.split}
    calls |= {"tol": system.kkt().solve, "control": system.reduced().cost}
    with pytest.raises(st.ProblemError, match=rf"^{name}\b"):
        calls[name](value)


def test_times_with_rounding_errors_end_at_the_final_time():
    assert st.discretize(PROBLEM, times=np.cumsum([0] + [0.1] * 10)).times[-1] == 1


@pytest.mark.parametrize("options", [{}, {"matrix": "assembled"}, {"solver": "sweep"}, {"solver": "direct"}])
def test_a_problem_too_large_is_refused_before_it_allocates(options):
    problem = st.gallery.plume(32)
    tracemalloc.start()
    try:
        with pytest.raises(st.ProblemError, match=r"too large.*GiB of memory"):
            st.solve(problem, steps=10**8, **options)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("module", ["kkt.system", "kkt.sweeps", "solvers.solve"])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"spacetime_ocp.{module}"))
    assert attempted and not failed
