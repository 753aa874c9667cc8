"""``spacetime-ocp new``: copy a problem file from the gallery, with the files that it names."""

import re
from pathlib import Path

from .. import gallery
from ..errors import ProblemError
from ..model.messages import choices, shown
from .folders import prepare, quoted
from .job import SOLVED, Job

FOLDER = Path(gallery.__file__).parent / "files"
_NAMING_OTHERS = (".toml", ".pvd", ".pvtu", ".xdmf")


def catalogue() -> str:
    """The gallery's problems, each with the first line of its file."""
    problems = _problems()
    width = max(map(len, problems), default=0)
    titles = {name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in problems.items()}
    return "\n".join(["The gallery has:", *(f"  {name:{width}}  {title}" for name, title in titles.items())])


def run_new(job: Job, name: str | None, out: Path) -> int:
    """Write the problem `name` into the folder `out`. Nothing is written if a file would be replaced."""
    if name is None:
        job.say(catalogue())
        return SOLVED
    problems = _problems()
    if name.removesuffix(".toml") not in problems:
        raise ProblemError(f"the gallery has no problem {shown(name)}. {choices(name, problems)}")
    source = problems[name.removesuffix(".toml")]
    written = []
    with job.team.together():
        if job.rank == 0:
            written = _copy(_with_companions(source), out)
    job.say(f"Wrote {', '.join(map(str, written))}. Solve it with:\n  spacetime-ocp solve {quoted(out / source.name)}")
    return SOLVED


def _problems() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def _with_companions(problem: Path) -> list[Path]:
    """The problem file, the gallery's files whose names occur in it, and those that these list in turn."""
    others = [path for path in sorted(FOLDER.rglob("*")) if path.is_file() and path.suffix != ".toml"]
    files = [problem]
    for file in files:
        if file.suffix in _NAMING_OTHERS:
            words = re.findall(r"[\w./-]*\w", file.read_text("utf-8"))
            named = {file.parent / word for word in words}
            files += [other for other in others if other in named and other not in files]
    return files


def _copy(files: list[Path], out: Path) -> list[Path]:
    wanted = {}
    for file in files:
        copy, content = out / file.relative_to(FOLDER), file.read_bytes()
        if not (copy.exists() or copy.is_symlink()):
            wanted[copy] = content
        elif file is files[0] or not copy.is_file() or copy.read_bytes() != content:
            raise ProblemError(f"{str(copy)!r} exists already. Move it away, or choose another folder with --out.")
    for copy, content in wanted.items():
        prepare(copy.parent)
        with copy.open("xb") as stream:
            stream.write(content)
    return list(wanted)
