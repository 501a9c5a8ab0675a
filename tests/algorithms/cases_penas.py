"""The methods of Penas (2017). Between them, the cases cover both kinds of local search."""

from driver import Case

from jaxfit.compose.de_ls import DEWithLocalSearch
from jaxfit.compose.ess import EnhancedScatterSearch

CASES = {
    "ess": Case(EnhancedScatterSearch(patience=30)).suited_to(),
    "ess-hill": Case(EnhancedScatterSearch(local="hill", patience=30)),
    "de-ls": Case(DEWithLocalSearch()).suited_to(),
}
