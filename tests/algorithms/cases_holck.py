from driver import Case

from jaxfit.algorithms.cmaes import CMAES

CASES = {"cmaes": Case(CMAES(restarts=2))}
