from driver import Case

from jaxfit.algorithms.cmaes.search import CMAES

CASES = {
    "cmaes": Case(CMAES(restarts=2)),
    "cmaes-thesis": Case(CMAES(restarts=1, boundary="penalty", active_mean=True)),
}
