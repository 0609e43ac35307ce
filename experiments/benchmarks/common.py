"""Reach ``../harness.py``: Python puts only a script's own folder on its path."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
from harness import *  # noqa: F403
