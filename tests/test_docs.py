"""The code in the README and the docs runs as printed.

A page's blocks run in order in an empty folder, except those right after the line ``<!-- not run -->``.
"""

import re
import shlex
import shutil
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest

from spacetime_ocp.cli import main

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(text):
    """The language and the code of each block that runs. Blank lines in front keep the page's line numbers."""
    found = (match for match in BLOCK.finditer(text) if not match[1])
    return [(match[2], "\n" * text.count("\n", 0, match.start(3)) + match[3]) for match in found]


def run(page, **others):
    """Run the page's Python in one namespace, and its other languages through the functions given for them."""
    names = {"__name__": "__main__"}
    runners = {"python": lambda code: exec(compile(code, page, "exec"), names), **others}
    for language, code in blocks(page.read_text("utf-8")):
        if language in runners:
            runners[language](code)


def run_commands(code):
    for line in code.strip().splitlines():
        program, *arguments = shlex.split(line)
        assert program == "spacetime-ocp"
        assert main(arguments) == 0


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


def test_blocks_share_their_names_and_only_marked_ones_are_skipped():
    page = Path("page.md")
    page.write_text(
        "```python\na = 1\n```\n<!-- not run -->\n```python\na = 2\n```\n```python\nraise KeyError(a)\n```\n"
    )
    with pytest.raises(KeyError, match="1") as caught:
        run(page)
    assert caught.traceback[-1].lineno + 1 == 9


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL], ids=name)
def test_python_runs(page):
    run(page)


def test_tutorial_runs_from_its_mesh_to_the_series_for_paraview():
    shutil.copy(Path(__file__).parent / "docs" / "flume.msh", ".")  # what Gmsh 4.15 makes of the page's flume.geo
    run(TUTORIAL, toml=Path("flume.toml").write_text, sh=run_commands)
    entries = list(ElementTree.parse("flume-results/solution.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [2.5 * step for step in range(33)]
    assert all(Path("flume-results", entry.get("file")).is_file() for entry in entries)
    assert Path("flume-results/solution.png").is_file()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
