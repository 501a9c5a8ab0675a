from driver import Case

from jaxfit.algorithms.annealing.lam import LamAnnealing
from jaxfit.algorithms.population.es import EvolutionStrategy

# At the thesis's quality of 1e-5, annealing takes a thousand times as many steps.
CASES = {
    "es": Case(EvolutionStrategy()),
    "lam": Case(LamAnnealing(quality=0.01, chains=50, tolerance=1e-7), steps=10000),
}
