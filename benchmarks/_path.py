"""Importing this lets a benchmark use the problems and tools in `tests/`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
