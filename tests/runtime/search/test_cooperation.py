"""The master and the islands of saCeSS, on reference sets whose values are set by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfit.algorithms.base import MigrationState
from jaxfit.algorithms.hybrid.ess import EnhancedScatterSearch
from jaxfit.algorithms.islands.cooperation import ACeSS, SaCeSS, SaCeSS2
from jaxfit.core.parameters import declare
from jaxfit.core.space import search_space

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.xdist_group("cooperation")]
METHOD = EnhancedScatterSearch(population=10, local="none")


@functools.cache
def programs(policy):
    space = search_space(declare({"a": (0, 1), "b": (0, 1)}))[0]

    def prepare(number):
        migration = MigrationState(number, jnp.zeros(2, jnp.uint32), jnp.int32(0), jnp.int32(0), None)
        search = METHOD.init(jax.random.key(0), space)._replace(values=1000.0 + jnp.arange(10))
        search, memory = policy.prepare_island(METHOD, search, space, migration)
        return search, migration._replace(memory=memory)

    def one_round(searches, migrations, evaluations):
        migrations, messages = jax.vmap(lambda *island: policy.compose_message(METHOD, *island, evaluations))(
            searches, migrations
        )

        def read(search, migration):
            heard = messages.is_news & policy.are_linked(
                jnp.arange(policy.islands), migration.number, migration
            )
            return policy.receive_messages(
                METHOD, search, space, migration, messages._replace(is_news=heard), evaluations
            )

        searches, migrations = jax.vmap(read)(searches, migrations)
        return searches, migrations._replace(round=migrations.round + 1)

    return jax.jit(jax.vmap(prepare))(jnp.arange(policy.islands, dtype=jnp.int32)), jax.jit(one_round)


class Islands:
    def __init__(self, kind, count=4):
        (self.searches, self.migrations), self._round = programs(kind(_count=count))

    def find(self, island, value, rounds=2, evaluations=0):
        """A gain takes one round to the master, and one from there."""
        values = np.array(self.searches.best.value)
        values[island] = value
        self.searches = self.searches._replace(best=self.searches.best._replace(value=values))
        for _ in range(rounds):
            self.searches, self.migrations = self._round(self.searches, self.migrations, evaluations)
        return np.min(self.searches.values, axis=1).tolist()

    @property
    def settings(self):
        return np.stack(self.searches.strategy, axis=1).tolist()


def test_the_islands_range_from_aggressive_to_conservative():
    settings = np.array(Islands(SaCeSS).settings)
    assert (np.diff(settings, axis=0) > 0).all()
    assert settings[[0, -1], 0].tolist() == [4, 10]


@pytest.mark.parametrize("sign", [1, -1])
def test_only_a_gain_above_the_threshold_is_spread(sign):
    islands, first = Islands(SaCeSS), sign * 100
    assert islands.find(1, first) == [first, 1000, first, first]
    assert islands.find(2, first - 5) == [first, 1000, first, first]
    assert islands.find(3, first - 11) == [first - 11, first - 11, first - 11, first]


def test_the_threshold_halves_when_more_are_refused_than_there_are_islands():
    islands = Islands(SaCeSS)
    islands.find(1, 100)
    assert [islands.find(1, value)[3] for value in (99, 98, 97, 96, 95, 94)] == [100] * 5 + [94]
    assert islands.migrations.memory.master.threshold[0] == 0.05


def test_foreign_points_replace_only_the_cooperative_member():
    islands = Islands(SaCeSS)
    for value in (100, 50, 20):
        islands.find(1, value)
    assert islands.searches.values[2].tolist() == [*range(1000, 1009), 20]


@pytest.mark.parametrize(("kind", "patience", "kept"), [(SaCeSS, 5000, 10), (SaCeSS2, 500, 2)])
def test_a_stalled_island_gets_the_settings_of_the_one_that_leads_the_scoreboard(kind, patience, kept):
    islands = Islands(kind)
    first = islands.settings
    # Three early gains score 3 * 5, and one late gain only 1 * 7.
    for island, value in ((1, 800), (1, 400), (1, 200), (2, 100)):
        islands.find(island, value)
    islands.find(2, 100, evaluations=2 * patience)
    assert islands.settings == first
    values = np.array(islands.searches.values)
    values[3, 4] = 1  # its own best member
    islands.searches = islands.searches._replace(values=values)
    islands.find(2, 100, evaluations=2 * patience + 1)
    assert islands.settings == [first[1]] * 4
    assert np.isfinite(islands.searches.values[3]).sum() == kept


def test_an_island_that_only_receives_is_reconfigured():
    islands = Islands(SaCeSS2)
    first, sizes = islands.settings, []
    for gain in range(12):
        islands.find(1, 0.5**gain)
        sizes.append(islands.settings[3][0])
    assert sizes == [first[3][0]] * 10 + [first[1][0]] * 2


def test_a_gain_passes_along_the_double_ring_one_island_in_a_round():
    islands = Islands(ACeSS, 6)
    reached = [np.flatnonzero(np.array(islands.find(0, 1, rounds=1)) == 1).tolist() for _ in range(3)]
    assert reached == [[1, 5], [1, 2, 4, 5], [1, 2, 3, 4, 5]]
