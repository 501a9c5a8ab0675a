"""Brings a stored analysis up to the current format. The tables describe old files, and never change."""

import re

from jaxfit.core.topics import Topic
from jaxfit.runtime.store.archive import Archive

# Version 1 has warnings as text alone. Each pattern matches how one begins.
_OPENINGS = {
    "No noise level is given, so": Topic.NOISE_ESTIMATED,
    "No noise level is given for": Topic.NOISE_ASSUMED,
    "chi2 is .* The model misses": Topic.CHI2_HIGH,
    "chi2 is .* The data scatter less": Topic.CHI2_LOW,
    "The integers": Topic.INTEGERS_HELD,
    "The model is stochastic": Topic.STOCHASTIC_MODEL,
    r"\d+ of \d+ simulations failed": Topic.MANY_FAILURES,
    "The data do not determine": Topic.UNDETERMINED,
    "The profiles found a better optimum": Topic.BETTER_IN_PROFILES,
    "Searches did not converge": Topic.PROFILES_UNCONVERGED,
    r"\d+ of \d+ profiles were not finished": Topic.PROFILES_UNFINISHED,
    "The priors pull": Topic.PRIORS_IN_BOOTSTRAP,
    r"\d+ of \d+ replicates have no value": Topic.REPLICATES_FAILED,
    r"\d+ of \d+ refits did not converge": Topic.REPLICATES_UNCONVERGED,
    r"\d+ replicates are too few": Topic.FEW_REPLICATES,
    "Bounds, and not the data,": Topic.ENDED_BY_BOUNDS,
    "The chains have not converged": Topic.CHAINS_UNCONVERGED,
    r"\d+ trajectories diverged": Topic.DIVERGENCES,
    "Two neighbouring temperatures": Topic.FEW_SWAPS,
    "A chain found a better optimum": Topic.BETTER_IN_CHAINS,
}
# In version 1, chains count their evaluations in an array, whose entries are of these failures.
_FAILURES = """none bad_initial_state not_finite step_too_small too_many_steps solver bad_value higher_index
inconsistent no_steady_state endless_events bad_propensity no_gradient not_positive too_many_pending
broken_constraint raised crashed timed_out no_number given_up
needs_stiff_solver needs_sensitivities""".split()


def upgraded(archive: Archive) -> Archive:
    if archive.manifest["version"] > 1:
        return archive
    manifest, arrays = dict(archive.manifest), dict(archive.arrays)
    manifest |= {"version": 2, "warning_codes": [_code_of(text) for text in manifest["warnings"]]}
    if "state/sums/tally" in arrays:
        counts = zip(_FAILURES, arrays.pop("state/sums/tally").tolist(), strict=True)
        manifest["evaluation_counts"] = {name: count for name, count in counts if count}
    return Archive(manifest, arrays)


def _code_of(text: str) -> str:
    """Return the code of a warning. It is empty for a text that no release has written."""
    return next((topic.value for opening, topic in _OPENINGS.items() if re.match(opening, text)), "")
