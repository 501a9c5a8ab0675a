"""Dynamic hill climbing, alone and as the local search of `ess` and `de-ls`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, bowl, search, space_of
from jax.tree_util import Partial

from jaxfit import InputError, Parameter
from jaxfit.algorithms.base import Ending, ProblemTraits
from jaxfit.algorithms.local import dhc
from jaxfit.algorithms.local.dhc import DynamicHillClimbing
from jaxfit.algorithms.registry import build_algorithm

pytestmark = pytest.mark.usefixtures("float64")

BOX, START = [(-5, 5)] * 3, [-1.21, 1.03, 0.37]


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def published_trials(x, length, count):
    """The points that the method tries on Rosenbrock's function, written as the usual nested loops."""
    trials = []

    def value_at(point):
        trials.append(point)
        return np.sum(100 * (point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2)

    best, value, axis, length, u = value_at(x), np.inf, -1, -length, np.zeros(len(x))
    while len(trials) < count:
        tries = 0
        while value >= best and tries < 2:
            length, tries = -length, tries + 1
            axis = (axis + (length > 0)) % len(x)
            v = length * np.eye(len(x))[axis]
            value = value_at(x + v)
        if value >= best:
            length /= 2
            continue
        x, best = x + v, value
        if tries == 0:
            u, v, length = u + v, 2 * v, 2 * length
        elif (value := value_at(x + u + v)) < best:
            x, best, u = x + u + v, value, u + v
            v, length = 2 * u, 2 * np.linalg.norm(u)
        else:
            u, v, length = v, 2 * v, 2 * length
        value = value_at(x + v)
    return np.array(trials[:count])


def test_it_tries_the_points_of_the_published_method_and_follows_a_curved_valley():
    space = space_of(*[Parameter(-50, 50, start=start, typical=1) for start in START])
    space = space._replace(floor=space.size)  # so that steps have one unit everywhere
    result = search(DynamicHillClimbing(), space, Problem(Partial(valley)), steps=20_000)
    np.testing.assert_allclose(result.points[:400], published_trials(np.array(START), 0.1, 400), atol=1e-9)
    assert result.outcome.ending == Ending.CONVERGED
    np.testing.assert_allclose(result.outcome.end, 1, atol=1e-5)


def test_a_search_that_is_stuck_at_the_tolerance_tries_longer_steps():
    # Values near 1e12 are 1e-4 apart, so only steps of a narrow range of lengths gain.
    space = space_of(*[Parameter(-5, 5, start=0)] * 3)
    result = search(DynamicHillClimbing(), space, bowl([0, 0, 0.012], offset=1e12))
    assert result.outcome.value == 1e12


def test_integers_keep_their_values():
    space = space_of((-5, 5), Parameter(-5, 5, integer=True), (-5, 5))

    def take_trial(state):
        return dhc.take_value(state, jnp.sum((state.trial - 1.2) ** 2), space, 0.1, 1e-9, 5000)

    first = dhc.begin(jnp.array([4.0, 3.0, -2.0]), 0.1)
    outcome = jax.lax.while_loop(lambda state: state.outcome.running, take_trial, first).outcome
    assert outcome.ending == Ending.CONVERGED
    np.testing.assert_allclose(outcome.end, [1.2, 3, 1.2], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "settings"), [("ess", {"local_first": 1}), ("de-ls", {"local_every": 1})])
def test_as_a_local_search_it_soon_gives_full_precision(name, settings):
    method = build_algorithm(name, {"local": "dhc"} | settings, None, ProblemTraits())
    result = search(method, space_of(*BOX), bowl([1, -2, 3]), steps=400)
    assert (result.record.active.sum(axis=1) <= 8).mean() > 0.9  # batches of the local searches
    np.testing.assert_allclose(result.outcome.end, [1, -2, 3], atol=1e-8)


def test_the_tolerance_must_be_below_the_step():
    with pytest.raises(InputError, match="tolerance must be below step"):
        DynamicHillClimbing(step=1e-3, tolerance=0.01)
