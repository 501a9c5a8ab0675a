import optax
from driver import Case

from jaxfit.algorithms.local.adam import Adam
from jaxfit.algorithms.local.lbfgs import LBFGS
from jaxfit.algorithms.local.optax_search import OptaxSearch

CASES = {
    # Its steps along all axes are the same share of their ranges.
    "adam": Case(Adam(starts=3), adapts_its_steps=False),
    "lbfgs": Case(LBFGS(starts=3)),
    "optax": Case(OptaxSearch(starts=3, _optimiser=optax.lbfgs())),
}
