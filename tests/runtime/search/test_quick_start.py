"""`auto` begins on quickly compiled code, and changes to optimised code at a fixed generation."""

import jax.numpy as jnp
import pytest

import jaxfit
from jaxfit.runtime.search import local_islands, rounds
from jaxfit.runtime.search.island import Island

GENERATION = 7


@pytest.fixture
def changes(monkeypatch):
    """The generations at which islands have taken other programs. To save time, those are not optimised."""
    generations, use, programs_for = [], Island.use, local_islands.programs_for

    def recording_use(island, programs):
        generations.append(int(island.status.generation))
        use(island, programs)

    monkeypatch.setattr(Island, "use", recording_use)
    monkeypatch.setattr(local_islands, "programs_for", lambda *arguments: programs_for(*arguments[:3]))
    monkeypatch.setattr(local_islands, "chooses_level", lambda: True)
    monkeypatch.setattr(local_islands, "_QUICK_GENERATIONS", GENERATION)
    return generations


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def search(**options):
    return jaxfit.minimize(bowl, [(-5, 5)] * 2, **options)


@pytest.mark.parametrize("seconds_between_looks", [0, 100])
def test_the_change_does_not_depend_on_the_clock(changes, monkeypatch, seconds_between_looks):
    monkeypatch.setattr(rounds, "_LOOK_EVERY", seconds_between_looks)
    assert search(max_evals=20_000).fun < 1e-12
    assert changes == [GENERATION]


def test_a_short_run_never_changes_and_a_resumed_one_does_in_time(changes, tmp_path):
    search(max_evals=1, out=tmp_path)
    assert changes == []
    search(max_evals=20_000, out=tmp_path, resume=True)
    assert changes == [GENERATION]
    search(max_evals=20_000, out=tmp_path, resume=True)  # which only repeats the last steps
    assert len(changes) == 2 and changes[1] > GENERATION
