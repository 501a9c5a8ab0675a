from driver import Case

from jaxfit.algorithms.de import DifferentialEvolution
from jaxfit.compose.multistart import Multistart

CASES = {"de": Case(DifferentialEvolution()), "multistart-de": Case(Multistart(DifferentialEvolution(), 3))}
