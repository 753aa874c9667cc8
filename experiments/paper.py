"""Remake every table and figure of the paper, and the further experiments of docs/paper.md."""

import re
from collections.abc import Sequence
from pathlib import Path

import paper_commute
import paper_control
import paper_cost
import paper_figures
import paper_sampling
import paper_tables
from paper_support import parser, show

PAGE = Path(__file__).resolve().parents[1] / "docs" / "paper.md"


def with_tables(page: str, tables: dict[str, str]) -> str:
    """The page with each table between its marks, ``<!-- NAME -->`` and ``<!-- end -->``."""
    return re.sub(
        r"<!-- ([^\n]+?) -->\n.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} -->\n\n{tables[match[1]]}\n\n<!-- end -->",
        page,
        flags=re.DOTALL,
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run from the command line."""
    options = parser(__doc__)
    options.add_argument("--docs", action="store_true", help="rewrite the tables of docs/paper.md, and its figures")
    arguments = options.parse_args(argv)
    if arguments.docs and arguments.quick:
        options.error("--docs needs the full grids; leave out --quick")
    tables: dict[str, str] = {}
    for script in (paper_tables, paper_figures, paper_control, paper_sampling, paper_commute, paper_cost):
        made = script.experiment(arguments.quick, PAGE.parent / "figures" if arguments.docs else arguments.out)
        show(made)
        tables |= made
    if arguments.docs:
        PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")


if __name__ == "__main__":
    main()
