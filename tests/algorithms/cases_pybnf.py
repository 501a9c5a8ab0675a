from driver import Case

from jaxfit.algorithms.annealing.sa import SimulatedAnnealing
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.hybrid.multistart import Multistart
from jaxfit.algorithms.local.simplex import Simplex
from jaxfit.algorithms.population.ade import AsynchronousDE
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.algorithms.population.pso import ParticleSwarm
from jaxfit.algorithms.population.ss import ScatterSearch

CASES = {
    "de": Case(DifferentialEvolution()),
    "multistart-de": Case(Multistart(DifferentialEvolution(), 3)),
    "ade": Case(AsynchronousDE()),
    # It replaces members that have converged, so it ends only for want of progress.
    "ss": Case(ScatterSearch(), endings=(Ending.STALLED,)),
    "pso": Case(ParticleSwarm()),
    # It ends warm, and one step length serves all axes.
    "sa": Case(
        SimulatedAnnealing(max_iterations=3000),
        accuracy=0.1,
        endings=(Ending.MAX_ITERATIONS,),
        adapts_its_steps=False,
        is_scale_free=False,
    ),
    # A step is about one evaluation, and along a constraint it takes many new simplices.
    "simplex": Case(Simplex(), steps=20000),
}
