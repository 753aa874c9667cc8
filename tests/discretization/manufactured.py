"""Optimal control problems made from a chosen state and adjoint. Derivatives are numerical, good to about 1e-10."""

import numpy as np
import scipy.optimize

import spacetime_ocp as st

ALPHA = 0.5


def gradient(f, x, t):
    """By a complex step."""
    return np.array([f(x + 1e-30j * step, t).imag * 1e30 for step in _axes(x)])


def _axes(x):
    return np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))


def _divergence(f, x, t, h=1e-5):
    return sum((f(x + h * step, t) - f(x - h * step, t))[i] for i, step in enumerate(_axes(x))) / (2 * h)


def _rate(f, x, t):
    return f(x, t + 1e-30j).imag * 1e30


def problem_with(mesh, y, p, diffusion, velocity, robin=None):
    """The problem whose optimum is y, p and p / ALPHA, with its exact fields.

    `robin` is the coefficient on the right side: zero for Neumann, and None for Dirichlet as on the other sides.
    """

    def reaction(x, t):
        return 1 + x[0] * t

    def source(x, t):
        spread = _divergence(lambda x, t: diffusion(x, t) * gradient(y, x, t), x, t)
        carried = np.sum(velocity(x, t) * gradient(y, x, t), axis=0)
        return _rate(y, x, t) - spread + carried + reaction(x, t) * y(x, t) - p(x, t) / ALPHA

    def target(x, t):
        flux = _divergence(lambda x, t: diffusion(x, t) * gradient(p, x, t) + velocity(x, t) * p(x, t), x, t)
        return y(x, t) - _rate(p, x, t) - flux + reaction(x, t) * p(x, t)

    def outflux(x, t):
        return diffusion(x, t) * gradient(y, x, t)[0]

    if callable(robin):
        right = st.Robin(robin, lambda x, t: outflux(x, t) + robin(x, t) * y(x, t))
    else:
        right = st.Dirichlet(y) if robin is None else st.Neumann(outflux)
    data = {"velocity": velocity, "reaction": reaction, "source": source, "initial": lambda x: y(x, 0.0)}
    data |= {"terminal_weight": 1, "terminal_target": lambda x: y(x, 1.0) + p(x, 1.0)}
    problem = st.Problem(
        mesh, 1, diffusion, target, ALPHA, boundary={"right": right}, default_boundary=st.Dirichlet(y), **data
    )
    return problem, {"state": y, "adjoint": p, "control": lambda x, t: p(x, t) / ALPHA}


def linear_in_time(mesh, kind, jump=1.0):
    """dG(1) holds this optimum's dependence on time. The diffusion is `jump` times larger for x > 1/2."""
    outer = 0.5 * jump
    coefficient = {"dirichlet": None, "neumann": 0, "robin": 2}[kind]

    def stretched(x):
        """The diffusion times this coordinate's slope is continuous."""
        return np.where(x[0].real < 0.5, x[0], 0.5 + (x[0] - 0.5) / jump) / (0.5 + 0.5 / jump)

    def adjoint_condition(k):
        return outer * k * np.cos(k) / (0.5 * jump + 0.5) + (1 + coefficient) * np.sin(k)

    wave = np.pi if coefficient is None else scipy.optimize.brentq(adjoint_condition, 1, np.pi)

    def y(x, t):
        return (1 + t) * np.sin(1 + 2.5 * stretched(x) + 1.5 * x[1:].sum(axis=0))

    def p(x, t):
        return (2 - t) * np.sin(wave * stretched(x)) * np.sin(np.pi * x[1:]).prod(axis=0)

    def diffusion(x, t):
        return (1 + t / 2) * np.where(x[0] < 0.5, 0.5, outer)

    def velocity(x, t):
        return (1 + t / 2) * np.array([0.5 + 0.5 * x[0] ** 2, *(0.5 - x[0] * x[1:])])

    robin = (lambda x, t: coefficient * (1 + t / 2) + 0 * x[0]) if coefficient else coefficient
    return problem_with(mesh, y, p, diffusion, velocity, robin)


def quadratic_in_space():
    """Degree 2 holds this optimum's dependence on space."""
    return problem_with(
        st.unit_interval(2),
        y=lambda x, t: np.sin(1 + 3 * t) * (1 + x[0] ** 2),
        p=lambda x, t: np.cos(2.5 * t) * 4 * x[0] * (1 - x[0]),
        diffusion=lambda x, t: 0.02 * (1 + x[0] + np.sin(2 * t)),
        velocity=lambda x, t: 0.3 * (1 + x) * np.exp(-t),
    )
