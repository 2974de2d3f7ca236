"""Lends the plants of the paper's study, in ``../study/grids.py``, to the scripts here."""

import sys
from importlib import import_module
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "study"))
grids = import_module("grids")
