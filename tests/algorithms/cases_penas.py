"""The methods of Penas (2017). Between them, the cases cover both kinds of local search."""

from driver import Case

from jaxfit.algorithms.hybrid.de_ls import DEWithLocalSearch
from jaxfit.algorithms.hybrid.ess import EnhancedScatterSearch

# A local search may step onto a bound. The first 100 points, in which the contract looks for a pile there,
# are to be those of the global search.
BRIEF = {"patience": 30, "local_first": 3}
CASES = {
    "ess": Case(EnhancedScatterSearch(**BRIEF)).suited_to(),
    "ess-hill": Case(EnhancedScatterSearch(local="hill", **BRIEF)),
    "de-ls": Case(DEWithLocalSearch()).suited_to(),
}
