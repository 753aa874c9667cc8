"""The folder that a command writes into."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from ..errors import ProblemError


def prepare(folder: Path) -> None:
    """Make `folder` and try it, so that no work is spent on results that cannot be kept."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ProblemError(
            f"cannot write into the folder {str(folder)!r} ({cause}). Choose another with --out."
        ) from error


def quoted(path: Path) -> str:
    """A path as it is typed in a shell."""
    text = os.path.join(".", path) if str(path).startswith("-") else str(path)
    return subprocess.list2cmdline([text]) if os.name == "nt" else shlex.quote(text)
