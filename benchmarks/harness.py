"""Forwards to the package."""  # HANDOVER

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))
from benchmarks.common.harness import *  # noqa: F403

arguments = make_parser  # noqa: F405
