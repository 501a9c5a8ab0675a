"""The weights, stop rules, bounds, corners and integers of CMA-ES."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, begin, bowl, search, space_of
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxfit
from jaxfit.algorithms.base import Ending, ProblemTraits, penalty
from jaxfit.algorithms.cmaes.bounds import Boundary
from jaxfit.algorithms.cmaes.search import CMAES, corner_shares
from jaxfit.algorithms.cmaes.update import CMARates, default_rates, select
from jaxfit.algorithms.hybrid.multistart import Multistart
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")

BOX, CENTRE = [(-5, 5)] * 3, [1.0, -2.0, 3.0]
SMALL = CMAES(restarts=2)


def _shapes(cusp, wells, plateau, x):
    """By its numbers: a cusp, Rastrigin's wells, or a hole in a plateau."""
    d = x - jnp.array([4.0, -4.0, 4.0])
    value = jnp.sum(abs(d) ** (2 - cusp) + wells * jnp.sin(jnp.pi * d) ** 2)
    return jnp.sqrt(jnp.minimum(value, plateau))[None]


def shaped(cusp=0.0, wells=0.0, plateau=np.inf):
    return Problem(Partial(_shapes, cusp, wells, plateau))


@pytest.mark.parametrize(("for_covariance", "for_mean"), [(False, False), (True, False), (False, True)])
def test_each_switch_gives_the_worse_half_its_negative_weights(for_covariance, for_mean):
    # Hansen's weights for 8 samples of 5 parameters, as pycma has them.
    good, bad = [0.52993, 0.28571, 0.14286, 0.04150], np.array([-0.14854, -0.40557, -0.62290, -0.81115])
    rates = CMARates(*np.array(default_rates(8, 5, for_covariance, for_mean)))
    bad *= (1 - CMARates(*default_rates(8, 5)).weight_sum) / -bad.sum()  # its learning rates differ a little
    z = np.random.default_rng(0).normal(size=(8, 5))
    selection = jax.jit(select)(z[None], np.arange(8.0)[None], np.int32(1), rates)
    np.testing.assert_allclose(selection.step, np.r_[good, for_mean * bad / 10] @ z, atol=1e-4)
    weights = np.r_[good, for_covariance * bad * 5 / (z[4:] ** 2).sum(axis=1)]
    np.testing.assert_allclose(selection.scatter, weights * z.T @ z, atol=1e-3)


@pytest.mark.slow
def test_the_switches_and_the_value_tolerance_reach_the_search():
    def search_with(scale=1.0, **options):
        return search(
            CMAES(restarts=0, value_tolerance=1e-2, **options), space_of(*BOX), bowl(CENTRE, scale=scale)
        )

    plain = search_with()
    # It ends 10 + 30 * 3 / 7 generations after the last best value that was 1e-2 above the rest.
    best = plain.record.values.min(axis=1)[: plain.outcome.iterations]
    assert np.ptp(best[-23:]) < 1e-2 <= np.ptp(best[-24:])
    assert search_with(scale=1e6).outcome.iterations > plain.outcome.iterations + 15
    for other in search_with(active_mean=True), search_with(active_covariance=False):
        assert (other.record.x[0] == plain.record.x[0]).all()
        assert (other.record.x[1] != plain.record.x[1]).all()


def test_a_run_goes_deeper_at_a_cusp():
    assert search(SMALL, space_of(*BOX), shaped(cusp=1.0)).outcome.value < 1e-10


def test_a_run_that_cannot_catch_up_ends_sooner():
    def first_run(lowest):
        state = begin(SMALL, space_of(*BOX))
        state, steps = state._replace(outcome=state.outcome._replace(value=jnp.float64(lowest))), 0
        while state.restarts == 0:
            state, steps = search(SMALL, space_of(*BOX), shaped(), state=state, steps=5).state, steps + 5
        return steps

    assert first_run(-1.0) < 0.7 * first_run(np.inf)


def test_a_run_that_begins_on_a_plateau_looks_everywhere():
    space = space_of(*[Parameter(-5, 5, start=0, typical=0.1)] * 3)
    points = search(SMALL, space, shaped(plateau=1.0), steps=10).points
    assert (np.ptp(points, axis=0) > 4).all()


def test_the_penalty_ranks_by_distance_behind_all_that_is_within_the_bounds():
    x = np.array([[0, 0, 5], [0, 0, 0], [0, 5 + 1e-12, 0], [-6, 0, 0], [-5.8, 5.8, 0], [0, 0, 1e9]])
    values = np.array([1e100, penalty(1e100), *[np.inf] * 4])
    ranked = np.asarray(jax.jit(Boundary(bends=False).ranked)(x, values, space_of(*BOX)))
    assert (np.diff(ranked) > 0).all() and np.isfinite(ranked).all()


@pytest.mark.slow
def test_the_penalty_leads_into_bounds_that_nearly_every_sample_misses():
    method = CMAES(boundary="penalty", sigma=2, restarts=0)
    result = search(method, space_of(*[(-5, 5)] * 12), bowl([1.0] * 12))
    assert not result.record.active[:5].any()
    assert (result.record.active == (abs(result.record.x) <= 5).all(axis=2))[:200].all()
    np.testing.assert_allclose(result.outcome.end, 1, atol=1e-6)


def test_by_default_every_second_run_takes_the_penalty():
    state = begin(SMALL, space_of(*BOX))
    for restarts in range(3):
        restarted = state._replace(restarts=jnp.int32(restarts))
        record = search(SMALL, space_of(*BOX), bowl([5, 5, 5]), state=restarted, steps=20).record
        assert record.active.all() == (restarts != 1)


def corners(count, dimension):
    return np.asarray(jax.jit(jax.vmap(lambda number: corner_shares(number, dimension)))(np.arange(count)))


@pytest.mark.parametrize("dimension", [1, 4, 7])
def test_every_corner_comes_once(dimension):
    expected = set(itertools.product([0.25, 0.75], repeat=dimension))
    assert set(map(tuple, corners(2**dimension, dimension).tolist())) == expected


@pytest.mark.parametrize(("count", "dimension"), [(8, 4), (16, 7), (128, 60)])
def test_the_first_corners_are_an_orthogonal_design(count, dimension):
    signs = 4 * corners(count, dimension) - 2
    np.testing.assert_array_equal(signs.T @ signs, count * np.eye(dimension))
    np.testing.assert_array_equal(signs[::2], -signs[1::2])


@pytest.mark.slow
def test_searches_begin_at_the_corners_and_have_their_rows():
    def wells(x):
        return jnp.sum((x**2 - 4) ** 2 + x)

    result = jaxfit.minimize(
        wells, [(-4, 4)] * 2, "cmaes", settings={"corners": True, "sigma": 0.05}, starts=4
    )
    begin, end = (result.starts[[f"{side}_x0", f"{side}_x1"]].to_numpy() for side in ("begin", "end"))
    assert set(map(tuple, begin.tolist())) == set(itertools.product([-2, 2], repeat=2))
    np.testing.assert_allclose(end, begin, atol=0.1)
    assert result.fun == result.starts.value.min()


def test_without_starts_every_corner_has_a_row_and_a_quarter_of_the_range():
    state = begin(Multistart(CMAES(corners=True), None), space_of(*BOX))
    assert state.earlier.value.shape == (8,)
    np.testing.assert_allclose(state.search.run.deviation, 2.5)


@given(st.integers(1, 300), st.integers(1, 100), st.booleans())
@settings(max_examples=50, deadline=None)
def test_the_default_batch_is_the_least_that_fills_the_workers(dimension, workers, noisy):
    population = CMAES().suited_to(ProblemTraits(workers=workers, is_noisy=noisy))._populations(dimension)[0]
    assert (population + noisy) % workers == 0
    assert 0 <= population - (4 + int(3 * np.log(dimension))) < workers
    assert CMAES(population=5).suited_to(ProblemTraits(workers=workers))._populations(dimension)[0] == 5


@pytest.mark.slow
def test_integers_that_matter_little_stay_in_motion_until_the_rest_has_converged():
    method = CMAES(restarts=0).suited_to(ProblemTraits(has_integers=True))
    space = space_of(*[Parameter(-5, 5, integer=True)] * 3, *[Parameter(0, 1, integer=True)] * 3, *BOX)
    centre = [2, -5, 1, 0, 1, 1, *CENTRE]
    for seed in range(10):
        outcome = search(method, space, bowl(centre, [100] * 6 + [1] * 3), seed).outcome
        assert outcome.ending == Ending.CONVERGED
        np.testing.assert_allclose(space.snap(outcome.end), centre, atol=1e-6)


@pytest.mark.slow
def test_a_search_that_spends_its_budget_ends_only_without_one():
    method, space = CMAES(restarts=0, largest_population=14, _spends_budget=True), space_of(*BOX)
    for has_budget in False, True:
        state = method.with_budget(begin(method, space), jnp.array(has_budget))
        result = search(method, space, bowl(CENTRE), state=state, steps=1000)
        assert (result.outcome.ending == Ending.RUNNING) == has_budget == (result.state.restarts > 2)
    assert not SMALL.with_budget(begin(SMALL, space), jnp.array(True)).uses_budget


@pytest.mark.slow
def test_constraints_on_parameters():
    def distance(x):
        return jnp.sum((x - np.array(CENTRE)) ** 2)

    result = jaxfit.minimize(
        distance, BOX, "cmaes", subject_to=lambda x: [5 - x.sum(), x[0] - 1.5], settings={"restarts": 1}
    )
    np.testing.assert_allclose(result.x, [1.5, -0.75, 4.25], atol=1e-5)


@pytest.mark.slow
def test_a_constraint_on_the_output_whose_violation_is_flat():
    # As in Holck's 5.2.1, nearly all of the space yields nothing, which is also the best fit.
    model = jaxfit.ODE(lambda t, y, p: [jnp.maximum(p["a"] + p["b"] + p["c"] - 2.7, 0)], {"product": 0.0})
    problem = jaxfit.Problem(
        model,
        {"time": [1.0], "product": [0.0]},
        dict.fromkeys("abc", (0, 1)),
        penalty=lambda p: (p["a"] - 0.8) ** 2 + (p["b"] - 0.8) ** 2 + (p["c"] - 0.8) ** 2,
        subject_to=lambda simulation, p: jnp.where(simulation.predicted.max() > 0, 0.0, 1.0),
    )
    for seed in range(5):
        result = jaxfit.fit(problem, "cmaes", settings={"restarts": 2}, seed=seed)
        assert result.best_value == pytest.approx(0.03, abs=1e-6)
        assert sum(result.best_parameters.values()) >= 2.7 - 1e-12
