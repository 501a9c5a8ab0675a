from driver import Case

from jaxfit.algorithms.ar_anneal import RatioAnnealing
from jaxfit.algorithms.ar_exchange import RatioExchange
from jaxfit.algorithms.protocol import Ending

# Both run for as many steps as they are given, so the cases are given few.
ENDINGS = (Ending.MAX_ITERATIONS,)
CASES = {
    "ar-anneal": Case(RatioAnnealing(steps=3000, cycles=2, window=30), endings=ENDINGS),
    "ar-exchange": Case(RatioExchange(steps=3000, exchange_every=200, window=30), endings=ENDINGS),
}
