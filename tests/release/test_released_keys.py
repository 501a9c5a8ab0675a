"""Every key and code that the release stores keeps its meaning.

docs/contributing/architecture.md says how to change a record.
"""

import json

import island_states
import numpy as np
import pytest
from released_runs import STORED

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.hybrid import ess, local_searches, mixed_integer
from jaxfit.algorithms.local import simplex
from jaxfit.core.devices import computing_on
from jaxfit.core.errors import Failure
from jaxfit.core.topics import Topic
from jaxfit.runtime.search.island import IslandSnapshot
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

ISLAND_KEYS = json.loads((STORED / "island_keys.json").read_text())
ADDED_KEYS = {"run.step_limit": "f8"}  # by 83e146b


@pytest.mark.parametrize("name", ISLAND_KEYS)
def test_an_island_takes_the_state_that_the_release_stores(name):
    released, state = ISLAND_KEYS[name] | ADDED_KEYS, {}
    for key, form in released.items():
        dtype, *shape = form.split()
        state[key] = np.zeros([int(length) for length in shape], dtype)
    with computing_on("cpu"):
        island = island_states.blank_island(name)
        forms = island_states.forms(island.stored_state())
        assert {key: forms.get(key) for key in released} == released, "a renamed field needs StoredAs"
        assert island.restore(IslandSnapshot(island.summary(0.0), state), has_budget=False)


@pytest.mark.parametrize(
    ("codes", "names"),
    [
        (Ending, "RUNNING CONVERGED STALLED MAX_ITERATIONS FAILED DROPPED"),
        (simplex.SimplexPhase, "VERTICES REFLECTIONS SECOND_POINTS"),
        (ess.ScatterPhase, "DIVERSE RENEW COMBINE BEYOND LOCAL"),
        (mixed_integer.WalkPhase, "FIRST SCREEN JUDGE POLISH OVER"),
        (local_searches.Effort, "JUDGE USUAL FINAL"),
    ],
)
def test_the_numbers_in_a_state_keep_their_meaning(codes, names):
    assert [codes[name] for name in names.split()] == list(range(len(names.split())))


def test_failures_keep_their_stored_names():
    names = """none bad_initial_state not_finite step_too_small too_many_steps solver bad_value higher_index
    inconsistent no_steady_state endless_events bad_propensity no_gradient not_positive too_many_pending
    broken_constraint raised crashed timed_out no_number given_up""".split()
    counts = {name: count for count, name in enumerate(names, 1)}
    assert counts_by_name(counts_by_code(counts)) == counts
    assert counts_by_code(counts)[Failure.NOT_FINITE] == counts["not_finite"]


def test_warnings_keep_their_codes():
    codes = """noise_estimated noise_assumed chi2_high chi2_low integers_held stochastic_model many_failures
    undetermined better_in_profiles profiles_unconverged profiles_unfinished priors_in_bootstrap
    replicates_failed replicates_unconverged few_replicates ended_by_bounds chains_unconverged divergences
    few_swaps better_in_chains""".split()
    assert set(codes) <= set(Topic)
