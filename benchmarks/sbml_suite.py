"""Forwards to the package."""  # HANDOVER

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))
from benchmarks.correctness.sbml_suite import *  # noqa: F403
