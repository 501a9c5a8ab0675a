"""The methods that the contract tests run on."""

import importlib
from pathlib import Path

from driver import Case

from jaxfit.algorithms.hybrid.auto import Auto
from jaxfit.algorithms.local.lm import LevenbergMarquardt

CASES = {"lm": Case(LevenbergMarquardt(starts=3)), "auto": Case(Auto())}
for path in sorted(Path(__file__).parent.glob("cases_*.py")):
    CASES |= importlib.import_module(path.stem).CASES
EVERYDAY = {"auto", "cmaes", "de", "lm", "multistart-de"}
