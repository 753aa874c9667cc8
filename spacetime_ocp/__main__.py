"""``python -m spacetime_ocp`` is the command ``spacetime-ocp``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
