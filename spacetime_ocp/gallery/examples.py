"""Problems on the unit square.

The paper's examples are manufactured from the optimality system ::

     y_t + beta . grad y - eps lap y + y = source + u
    -p_t - beta . grad p - eps lap p + p = target - y,      u = clip(p / alpha)

so the adjoint here is minus the one that the paper prints beside them.
"""

from typing import Any, NamedTuple

from ..model import Problem, unit_square

_EPS = 1e-5
_WAVE = "(sin(2*pi*x)*sin(2*pi*y))"


class Example(NamedTuple):
    """A problem with its exact solution.

    Attributes
    ----------
    problem : Problem
    state, adjoint, control : str
        Expressions in x, y and t, to pass to a field's ``error``.
    """

    problem: Problem
    state: str
    adjoint: str
    control: str


def example1(n: int) -> Example:
    """The paper's Example 1: a decaying wave in the flow (1, 0), with ``u >= 0``.

    Parameters
    ----------
    n : int
        The mesh is ``unit_square(n)``. The paper takes n time steps with it.

    Returns
    -------
    Example
    """
    convection = "2*pi*cos(2*pi*x)*sin(2*pi*y)"
    diffusion = f"8*pi^2*{_EPS}*{_WAVE}"
    state = f"exp(-t)*{_WAVE}"
    adjoint = f"(t - 1)*exp(-t)*{_WAVE}"
    control = f"max(0, {adjoint})"
    problem = _manufactured(
        n,
        velocity=(1, 0),
        bounds=(0, None),
        initial=state,
        source=f"exp(-t)*({convection} + {diffusion}) - {control}",
        target=f"(t - 1)*exp(-t)*(2*{_WAVE} - {convection} + {diffusion})",
    )
    return Example(problem, state, adjoint, control)


def example2(n: int) -> Example:
    """The paper's Example 2: a thin layer that travels along the diagonal, with ``0 <= u <= 0.5``.

    The paper's ``t_x`` is ``t - (x + y) / 2``.

    Parameters
    ----------
    n : int
        As in `example1`. The paper's Tables 4 and 5 go up to 40.

    Returns
    -------
    Example
    """
    # With s = t_x, both y and p are wave(x) * layer(s) * a(t, s). The addition theorems spare a sine at every point.
    width = _EPS**0.5
    sin = "(sin(t)*cos((x + y)/2) - cos(t)*sin((x + y)/2))"
    cos = "(cos(t)*cos((x + y)/2) + sin(t)*sin((x + y)/2))"
    layer = f"exp(({cos} - 1)*{1 / width})"
    slope = f"({sin}*{-1 / width})"  # layer' / layer
    bend = f"({slope}^2 - {cos}*{1 / width})"  # layer'' / layer
    drift = "(pi*sin(2*pi*(x + y)))"  # beta . grad wave

    def operator(sign: int, a: str, a_t: str, a_s: str, a_ss: str) -> str:
        """(sign (d/dt + beta . grad) - eps lap + 1) of wave * layer * a, divided by the layer."""
        first = f"({a_s} + {slope}*{a})"
        second = f"({a_ss} + 2*{slope}*{a_s} + {bend}*{a})"
        return (
            f"({_WAVE}*(1 + 8*pi^2*{_EPS}) + {sign}*{drift})*{a} + {sign}*{_WAVE}*{a_t}"
            f" + ({sign / 2}*{_WAVE} + {2 * _EPS}*{drift})*{first} - {_EPS / 2}*{_WAVE}*{second}"
        )

    h = f"({sin}*({0.5 / width} - 0.5*{sin}) + {width / 2}*{cos} + 8*pi^2*{_EPS})"
    h_s = f"({cos}*({0.5 / width} - {sin}) - {width / 2}*{sin})"
    h_ss = f"({sin}*({sin} - {0.5 / width}) - {cos}*({cos} + {width / 2}))"
    a = f"(sin(pi*t)*{h} - pi*cos(pi*t))"
    a_t = f"(pi*cos(pi*t)*{h} + pi^2*sin(pi*t))"
    state = f"{_WAVE}*{a}*{layer}"
    adjoint = f"-sin(pi*t)*{_WAVE}*{layer}"
    control = f"clip({adjoint}, 0, 0.5)"
    problem = _manufactured(
        n,
        velocity=(0.5, 0.5),
        bounds=(0, 0.5),
        initial=state,
        source=f"({operator(1, a, a_t, f'(sin(pi*t)*{h_s})', f'(sin(pi*t)*{h_ss})')})*{layer} - {control}",
        target=f"({operator(-1, '(-sin(pi*t))', '(-pi*cos(pi*t))', '0', '0')})*{layer} + {state}",
    )
    return Example(problem, state, adjoint, control)


def _manufactured(n: int, **data: Any) -> Problem:
    return Problem(mesh=unit_square(n), final_time=1.0, diffusion=_EPS, reaction=1.0, alpha=1.0, **data)


def plume(n: int, *, diffusion: Any = 1e-5, alpha: float = 1e-2, bounds: Any = (0, 2)) -> Problem:
    """Make a plume follow a straight path across a rotating flow.

    Parameters
    ----------
    n : int
        The mesh is ``unit_square(n)``.
    diffusion, alpha, bounds
        As in `Problem`; ``bounds=None`` leaves the control free.

    Returns
    -------
    Problem
    """
    return Problem(
        mesh=unit_square(n),
        final_time=1.0,
        diffusion=diffusion,
        velocity=("0.5 - y", "x - 0.5"),
        target="exp(-40 * ((x - 0.3 - 0.4 * t)**2 + (y - 0.5)**2))",
        alpha=alpha,
        bounds=bounds,
    )
