import optax
from driver import Case

from jaxfit.algorithms.adam import Adam
from jaxfit.algorithms.lbfgs import LBFGS
from jaxfit.algorithms.optax_search import OptaxSearch

CASES = {
    # Its steps along all axes are the same share of their ranges.
    "adam": Case(Adam(starts=3), adapts_its_steps=False),
    "lbfgs": Case(LBFGS(starts=3)),
    "optax": Case(OptaxSearch(starts=3, _optimiser=optax.lbfgs())),
}
