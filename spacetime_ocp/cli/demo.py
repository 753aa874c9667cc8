"""``spacetime-ocp demo``: the paper's Example 2, against its exact solution."""

from pathlib import Path

from ..errors import ProblemError
from ..gallery import example2
from ..solvers.solve import solve
from .folders import prepare
from .job import SOLVED, Job

# Table 5 of the paper: the errors of dG(1) in the state, the adjoint and the control, by 1/h.
_PAPER = {20: (1.34e-1, 1.45e-2, 8.01e-3), 40: (2.65e-2, 3.13e-3, 2.27e-3)}
_NORMS = {"max": "max in time of L2", "l2": "L2 in space and time"}


def run_demo(job: Job, n: int, out: Path) -> int:
    """Solve with h = k = 1/n, print the summary and the errors, and draw the solution into the folder `out`."""
    if n < 1:
        raise ProblemError(f"-n must be at least 1; got {n}")
    with job.team.together():
        example = example2(n)
        prepare(out)
    job.say(f"Example 2: diffusion 1e-5, 0 <= u <= 0.5, dG(1) in time, h = k = 1/{n}\n")
    job.note("The first run compiles its kernels, which takes a while; later runs reuse them.")
    solution = solve(example.problem, steps=n, comm=job.team.comm)
    lines = [solution.summary(), "", f"{'error':8}  {'norm':20}  {'here':8}  {'paper' * (n in _PAPER)}"]
    for index, (name, norm) in enumerate({"state": "max", "adjoint": "max", "control": "l2"}.items()):
        error = getattr(solution, name).error(getattr(example, name), norm=norm)
        printed = f"{_PAPER[n][index]:.2e}" if n in _PAPER else ""
        lines.append(f"{name:8}  {_NORMS[norm]:20}  {error:.2e}  {printed}")
    job.say("\n".join(line.rstrip() for line in lines))
    figure = out / "example2.png"
    solution.plot(t=0.5, path=figure)
    job.say(f"\nThe solution at t = 0.5 is drawn in {figure}")
    return SOLVED
