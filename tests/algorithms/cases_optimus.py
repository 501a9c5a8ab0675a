from driver import Case

from jaxfit.algorithms.annealing.ar_anneal import RatioAnnealing
from jaxfit.algorithms.annealing.ar_exchange import RatioExchange
from jaxfit.algorithms.base import Ending

# Both take all the steps that they are given. These are few, so the annealing spends few of them hot.
ENDINGS = (Ending.MAX_ITERATIONS,)
CASES = {
    "ar-anneal": Case(
        RatioAnnealing(steps=3200, cycles=2, cycle_growth=10, first_ratio=0.2), endings=ENDINGS
    ),
    "ar-exchange": Case(RatioExchange(steps=2750, exchange_every=500), endings=ENDINGS),
}
