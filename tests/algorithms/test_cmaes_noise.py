import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, begin, bowl, search, space_of
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxfit
from jaxfit.algorithms.base import Ending, Outcome, ProblemTraits
from jaxfit.algorithms.cmaes.noise import NoiseState, ProbeEstimate, after_run, is_falling, recommended
from jaxfit.algorithms.cmaes.search import CMAES

pytestmark = pytest.mark.usefixtures("float64")

BOX, CENTRE = [(-5, 5)] * 3, np.array([1.0, -2.0, 3.0])
ONE_RUN = CMAES(restarts=0).suited_to(ProblemTraits(is_noisy=True))
NOISY: Problem = bowl(CENTRE)._replace(noise=1.0)


@given(st.integers(0, 2**32), st.integers(16, 40), st.floats(-0.1, 0.02))
@settings(max_examples=60, deadline=None)
def test_the_t_test_agrees_with_scipy(seed, length, slope):
    history = np.round(slope * np.arange(40) + np.random.default_rng(seed).normal(size=40), 1)
    chance = stats.spearmanr(np.arange(length), history[-length:], alternative="less").pvalue
    assume(abs(chance - 0.025) > 2e-4)
    with jax.enable_x64(True):
        assert jax.jit(is_falling)(history, length) == (chance < 0.025)


def test_values_that_drop_by_many_decades_are_falling_and_constant_ones_are_not():
    assert jax.jit(is_falling)(10.0 ** -np.arange(40), 40)
    assert not jax.jit(is_falling)(np.ones(40), 40)


def samplings(problem):
    """Of every fifth generation."""
    space = space_of(*BOX)
    state, seen, ask = begin(ONE_RUN, space), [], jax.jit(ONE_RUN.ask)
    while state.outcome.ending == Ending.RUNNING:
        seen.append(jax.device_get(ask(state, space)[1].sampling))
        state = search(ONE_RUN, space, problem, state=state, steps=5).state
    return np.array(seen).T


@pytest.mark.slow
def test_the_count_grows_only_under_noise_and_each_draw_is_fresh():
    draws, counts = samplings(NOISY)
    levels, spans = np.unique(counts, return_counts=True)
    assert levels.tolist() == [1, 2, 4, 8, 16] and (np.diff(counts) >= 0).all()
    assert spans.min() >= 34 // 5  # 1.5 * (10 + 30 * 3 / 7) generations
    assert np.diff(np.sort(draws)).min() > 16 and draws.min() > 0 and draws.max() < 2**61
    assert (samplings(bowl(CENTRE))[1] == 1).all()


def test_it_recommends_a_better_point_than_its_luckiest_and_knows_its_value():
    runs = [search(ONE_RUN, space_of(*BOX), NOISY, seed) for seed in range(20)]
    assert all(result.outcome.ending == Ending.CONVERGED for result in runs)
    true_values = np.array([((result.outcome.end - CENTRE) ** 2).sum() for result in runs])
    lucky = np.array([((result.points[result.values.argmin()] - CENTRE) ** 2).sum() for result in runs])
    assert true_values.mean() < min(0.15, lucky.mean() / 2)
    assert abs(np.array([result.outcome.value for result in runs]) - true_values).mean() < 0.1


def test_what_it_recommends_is_feasible():
    for seed in range(5):
        outcome = search(
            ONE_RUN, space_of(*BOX), bowl(CENTRE, works=(-5, [5, 5, 2]))._replace(noise=0.1), seed
        ).outcome
        assert outcome.end[2] <= 2 and outcome.value == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("value", "leads", "wins"), [(-2.0, True, True), (0.2, False, True), (2.0, False, False)]
)
def test_an_unfinished_run_must_be_clearly_better_and_a_finished_one_not_clearly_worse(value, leads, wins):
    later, earlier = (
        ProbeEstimate(*map(jnp.array, ([x], estimate, 0.5, 20))) for x, estimate in ((1.0, value), (0.0, 0.0))
    )
    noise, luckiest = NoiseState(later, earlier, probe_value=0.0), Outcome(None, np.full(1, 9.0), -9.0, 0, 0)
    assert jax.jit(recommended)(noise, luckiest).end[0] == leads
    assert jax.jit(lambda noise: recommended(after_run(noise, True), luckiest))(noise).end[0] == wins


@pytest.mark.slow
def test_minimize_ends_by_itself_and_reports_a_fresh_estimate():
    def cost(x, key):
        """The noise moves the minimum, so it does not cancel between points. Its mean is 3 at best."""
        return jnp.sum((x - CENTRE - jax.random.normal(key, (3,))) ** 2)

    result = jaxfit.minimize(cost, BOX, "cmaes", settings={"restarts": 1})
    assert result.stop_reason == "converged"
    assert ((result.x - CENTRE) ** 2).sum() < 0.5
    assert result.fun == pytest.approx(3, abs=4 * result.standard_error)
