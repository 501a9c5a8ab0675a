"""Integer and real parameters together, against brute force and known optima."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, search, space_of
from jax.tree_util import Partial
from scipy.optimize import lsq_linear

import jaxfit
from jaxfit.algorithms.base import Abilities
from jaxfit.algorithms.hybrid.local_searches import DescentRound, Effort, RoundGoal
from jaxfit.algorithms.hybrid.mixed_integer import MixedIntegerSearch

SWITCH = jaxfit.Parameter(0, 1, integer=True)


@dataclass(frozen=True)
class OneWalk:
    """The local search alone, from the start values."""

    local = MixedIntegerSearch(DescentRound(1), 8)
    abilities = Abilities(needs="residuals")

    def init(self, key, space):
        return self.local.launch(
            self.local.idle(key, space), space.start[None], RoundGoal.of(Effort.FINAL), space
        )

    def ask(self, state, space):
        return state, self.local.request(state, space)

    def tell(self, state, space, request, reply):
        return self.local.tell(state, reply, space)

    def outcome(self, state):
        return jax.tree.map(lambda column: column[0], self.local.outcomes(state))


def linear(matrix, targets, x):
    return matrix @ x - targets


def walk(matrix, targets, start, highest=1):
    """Two integers and a real number."""
    whole = [jaxfit.Parameter(0, highest, integer=True, start=value) for value in start]
    space = space_of(*whole, jaxfit.Parameter(-5, 5, start=0))
    return search(
        OneWalk(), space, Problem(Partial(linear, np.array(matrix, float), np.array(targets, float)))
    )


@pytest.mark.usefixtures("float64")
class TestTheWalk:
    def test_a_neighbour_is_judged_after_its_real_parameters_have_followed(self):
        # At z = 0, raising the first integer costs 100. With z = 1 it gains 1.
        result = walk([[10, 0, -10], [1, 0, 0], [0, 1, 0]], [0, 1, 0], start=[0, 0])
        np.testing.assert_allclose(result.outcome.end, [1, 0, 1], atol=1e-7)

    def test_it_swaps_where_each_single_move_loses(self):
        result = walk([[10, 10, 0], [1, 0, 0], [0, 0, 1]], [10, 0, 2], start=[1, 0])
        np.testing.assert_allclose(result.outcome.end, [0, 1, 2], atol=1e-7)

    def test_strides_cross_a_wide_range(self):
        result = walk(np.eye(3), [70_000.2, 3, 1], start=[0, 9], highest=10**6)
        np.testing.assert_allclose(result.outcome.end, [70_000, 3, 1], atol=1e-7)
        assert (result.points[:, :2] % 1 == 0).all()


@pytest.mark.slow
def test_it_chooses_the_terms_that_brute_force_does():
    random = np.random.default_rng(1)
    terms = random.normal(size=(25, 7)) + random.normal(size=(25, 1))
    targets = terms @ [2, 0, -1.5, 0, 0.3, 0, 1] + 0.5 * random.normal(size=25)

    def cost(x):
        return jnp.sum((terms @ (x[:7] * x[7:]) - targets) ** 2) + x[:7].sum()

    def best_with(on):
        return 2 * lsq_linear(terms[:, np.flatnonzero(on)], targets, (-3, 3), "bvls").cost + sum(on)

    best = min(filter(any, itertools.product((0, 1), repeat=7)), key=best_with)
    for seed in range(3):
        result = jaxfit.minimize(
            cost, [SWITCH] * 7 + [(-3, 3)] * 7, "ess", settings={"patience": 5}, seed=seed
        )
        assert (tuple(result.x[:7]), result.stop_reason) == (best, "converged")
        assert result.fun == pytest.approx(best_with(best), rel=1e-8)


@pytest.mark.slow
def test_a_constrained_problem_of_process_synthesis():
    """Yuan et al. (1988). The optimum is at x = (0.2, 0.8, sqrt(3.64)) and y = (1, 1, 0, 1)."""

    def cost(v):
        return jnp.sum((v[:6] - jnp.array([1, 2, 3, 1, 2, 1])) ** 2) - jnp.log(v[6] + 1)

    def limits(v):
        x1, x2, x3, y1, y2, y3, y4 = v
        sums = [v[:6].sum() - 5, y3**2 + x1**2 + x2**2 + x3**2 - 5.5]
        pairs = [y1 + x1 - 1.2, y2 + x2 - 1.8, y3 + x3 - 2.5, y4 + x1 - 1.2]
        return jnp.array([*sums, *pairs, y2**2 + x2**2 - 1.64, y3**2 + x3**2 - 4.25, y2**2 + x3**2 - 4.64])

    result = jaxfit.minimize(
        cost, [(0, 3)] * 3 + [SWITCH] * 4, "ess", subject_to=limits, settings={"patience": 20}
    )
    np.testing.assert_allclose(result.x, [0.2, 0.8, 3.64**0.5, 1, 1, 0, 1], atol=1e-5)
    assert result.fun == pytest.approx(4.579582, abs=1e-5)
