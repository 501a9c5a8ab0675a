"""The algorithms that the contract tests run on: all that are registered, and some variants.

A newly registered algorithm is tested at its default settings with no edit here. Give it an entry in
`ADJUSTED` only if those make the tests slow, or if its nature excuses it from a demand.
"""

import optax
from driver import Case

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.hybrid.multistart import Multistart
from jaxfit.algorithms.local.optax_methods import OptaxSearch
from jaxfit.algorithms.registry import ALGORITHMS, imported


def algorithm(name, **settings):
    return imported(ALGORITHMS[name])(**settings)


# A local search may step onto a bound. The first 100 points, in which the contract looks for a pile there,
# are to be those of the global search.
BRIEF_ESS = {"patience": 30, "local_first": 3}
USES_ALL_ITS_STEPS = (Ending.MAX_ITERATIONS,)

ADJUSTED = {
    "cmaes": Case(algorithm("cmaes", restarts=2)),
    # Along a constraint it goes on gaining next to nothing, and its stochastic ranking is slow.
    "es": Case(algorithm("es"), constrained_steps=400),
    # It replaces members that have converged, so it ends only for want of progress.
    "ss": Case(algorithm("ss"), endings=(Ending.STALLED,)),
    "ess": Case(algorithm("ess", **BRIEF_ESS)),
    # It ends warm, and one step length serves all axes.
    "sa": Case(
        algorithm("sa", max_iterations=3000),
        accuracy=0.1,
        endings=USES_ALL_ITS_STEPS,
        adapts_its_steps=False,
        is_scale_free=False,
    ),
    # At the default quality of 1e-5, annealing takes a thousand times as many steps.
    "lam": Case(algorithm("lam", quality=0.01, chains=50, tolerance=1e-7), steps=10000),
    # The steps are few, so the annealing spends few of them hot.
    "ar-anneal": Case(
        algorithm("ar-anneal", steps=3200, cycles=2, cycle_growth=10, first_ratio=0.2),
        endings=USES_ALL_ITS_STEPS,
    ),
    "ar-exchange": Case(algorithm("ar-exchange", steps=2750, exchange_every=500), endings=USES_ALL_ITS_STEPS),
    # A step is about one evaluation, and along a constraint it takes many new simplices.
    "simplex": Case(algorithm("simplex"), steps=20000),
    "lm": Case(algorithm("lm", starts=3)),
    # Its steps along all axes are the same share of their ranges.
    "adam": Case(algorithm("adam", starts=3), adapts_its_steps=False),
    "lbfgs": Case(algorithm("lbfgs", starts=3)),
}
# Other settings of a registered algorithm, which take other paths through its code.
VARIANTS = {
    "cmaes-penalty": Case(algorithm("cmaes", restarts=1, boundary="penalty", active_mean=True)),
    "ess-hill": Case(algorithm("ess", local="hill", **BRIEF_ESS)),
}
UNREGISTERED = {
    "multistart-de": Case(Multistart(algorithm("de"), 3)),
    "optax": Case(OptaxSearch(starts=3, _optimiser=optax.lbfgs())),
}

_REGISTERED = {name: ADJUSTED.get(name) or Case(algorithm(name)) for name in ALGORITHMS}
# As in a fit, each is suited to the problem. Where further traits change nothing, tests share its programs.
CASES = {name: case.suited_to() for name, case in (_REGISTERED | VARIANTS | UNREGISTERED).items()}
EVERYDAY = {"auto", "cmaes", "de", "lm", "multistart-de"}  # the others are marked as slow
