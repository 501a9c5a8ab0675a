"""The simplex method, alone and as `refine`."""

import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, bowl, search, space_of
from jax.tree_util import Partial
from scipy import optimize

from jaxfit import InputError, Parameter, minimize
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.simplex import Simplex

pytestmark = pytest.mark.usefixtures("float64")

BOX = [(-5, 5)] * 3


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def rosenbrock(x):
    return jnp.sum(valley(x) ** 2)


def starting_at(x, bounds=(-50, 50)):
    return space_of(*[Parameter(*bounds, start=value) for value in x])


def test_one_vertex_at_a_time_it_evaluates_the_points_of_scipy():
    result = search(Simplex(), starting_at([-1.2, 1, 2]), Problem(Partial(valley)), steps=150)
    reference = []
    optimize.minimize(
        lambda x: reference.append(x) or optimize.rosen(x),
        result.points[0],
        method="Nelder-Mead",
        options={"initial_simplex": result.points[:4]},
    )
    np.testing.assert_allclose(result.points[:150], reference[:150], atol=1e-9)


def test_the_worst_vertices_are_reflected_together_through_the_rest():
    record = search(Simplex(parallel=2), starting_at([1, 2, 3]), bowl([0, 0, 0]), steps=2).record
    ranked = record.x[0][np.argsort(record.values[0])]
    np.testing.assert_allclose(record.x[1][record.active[1]], ranked[:2].sum(axis=0) - ranked[2:])


def test_when_nothing_helps_it_shrinks_to_the_best_vertex():
    record = search(Simplex(), starting_at([1, 2, 3]), bowl([0, 0, 0], np.inf), steps=4).record
    np.testing.assert_allclose(record.x[3][record.active[3]], (record.x[0, 0] + record.x[0, 1:]) / 2)


def test_a_collapse_away_from_the_minimum_is_not_the_end():
    space = space_of(*[Parameter(-5, 5, start=4)] * 3)
    state = search(Simplex(), space, bowl([4, 4, 4]), steps=5).state
    flat = np.full((4, 3), 4.0)
    state = state._replace(vertices=flat, trials=flat)
    result = search(Simplex(), space, bowl([1, 2, 3], offset=-100.0), state=state)
    np.testing.assert_allclose(result.outcome.end, [1, 2, 3], atol=1e-5)


def test_it_leaves_the_corner_in_which_it_begins():
    result = search(Simplex(), starting_at([5, -5, 5], (-5, 5)), Problem(Partial(valley)))
    assert result.points[0].tolist() == [5, -5, 5]
    np.testing.assert_allclose(result.outcome.end, 1, atol=1e-6)


@pytest.mark.parametrize("whole", [(0,), (1, 2), (0, 1, 2)])
def test_integers_stay_at_their_start(whole):
    space = space_of(*[Parameter(-5, 5, start=-5, integer=axis in whole) for axis in range(3)])
    result = search(Simplex(), space, bowl([1, 2, 3]))
    assert (result.points[:, whole] == -5).all()
    assert result.outcome.ending == Ending.CONVERGED
    np.testing.assert_allclose(result.outcome.end, np.where(space.integer, -5, np.arange(1, 4)), atol=1e-6)


@pytest.mark.slow
def test_it_converges_in_twenty_dimensions():
    result = search(Simplex(parallel=3), space_of(*[(-5, 5)] * 20), bowl(np.linspace(-2, 2, 20)), steps=8000)
    assert result.outcome.ending == Ending.CONVERGED
    assert result.outcome.value < 1e-12


@pytest.mark.slow
def test_refine_finishes_a_loose_search_within_the_budget():
    alone, refined = (
        minimize(rosenbrock, BOX, "de", max_evals=3000, refine=refine) for refine in (False, True)
    )
    assert refined.fun < 1e-3 * alone.fun
    assert refined.nfev <= 3000 + 4
    assert minimize(rosenbrock, BOX, "de", max_evals=3000, refine=True, target=1e-6).stop_reason == "target"
    for budget in (1, 35):
        tiny = minimize(rosenbrock, BOX, "de", max_evals=budget, refine=True)
        assert (tiny.stop_reason, tiny.fun) == ("max_evals", pytest.approx(optimize.rosen(tiny.x)))


@pytest.mark.slow
def test_refine_keeps_integers_and_constraints():
    result = minimize(
        lambda x: jnp.sum((x - jnp.array([2.2, 1, 1])) ** 2),
        [Parameter(-5, 5, integer=True), *BOX[1:]],
        "de",
        subject_to=lambda x: 3 - x[1] - x[2],
        settings={"tolerance": 0.1, "refine.step": 0.05},
        refine=True,
    )
    assert result.x[0] == 2
    assert result.x[1:].sum() >= 3
    assert result.fun == pytest.approx(0.54, abs=1e-6)


@pytest.mark.parametrize("settings", [{"shrink": 1}, {"contraction": 0}, {"parallel": 0}, {"step": "wide"}])
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Simplex(**settings)
