"""The mechanisms of acceptance-ratio annealing and replica exchange."""

import jax
import numpy as np
import pytest
from cases import CASES
from driver import bowl, search, space_of
from hypothesis import given
from hypothesis import strategies as st

from jaxfit.algorithms.annealing.ar_anneal import RatioAnnealing
from jaxfit.algorithms.annealing.ar_exchange import RatioExchange
from jaxfit.algorithms.annealing.ratio_search import MoveSizes
from jaxfit.algorithms.base import INFEASIBLE, ProblemTraits
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")


def after(method, changes):
    """The control after moves that change the energy by `changes` [step, replica]."""
    random, control = np.random.default_rng(0), method.first_control(len(changes) // method.window)
    for change in changes:
        control = method.judge(control, np.zeros(len(change)), change, random.random(len(change) + 1))[0]
    return control


def temperatures(ratios, **settings):
    """After each of the windows with these observed ratios, for a target of a half."""
    method = RatioExchange(window=100, ratios=(0.5, 0.5), **settings)
    control, history, both = method.first_control(), [], np.ones(2, bool)
    for ratio in ratios:
        control = method.adjust_temperatures(
            control._replace(accepted=round(100 * ratio) * both, climbed=both, refused=both)
        )
        history.append(control.temperature[0])
    return history


def test_the_manuals_rule_by_hand():
    cold, hot, near = 0.3, 0.7, 0.51
    history = temperatures([cold] * 4 + [near, cold] + [hot] * 6, temperature=10, temperature_step=1)
    assert history == pytest.approx([11, 12, 15, 24, 24, 25, 24, 23, 20, 11, 1, 1])
    other = {"grow_after": 1, "step_growth": 2, "min_temperature": 0.25, "ratio_tolerance": 0}
    assert temperatures([near] * 4, temperature=10, temperature_step=1, **other) == pytest.approx(
        [9, 7, 3, 0.25]
    )


def test_relative_steps_by_hand():
    history = np.log(temperatures([0.25] * 4 + [0.6], temperature=1))
    assert history == pytest.approx([1, 2, 5, 5 + np.log(100), 4.6 + np.log(100)])


def test_moves_are_accepted_as_metropolis_says():
    method = RatioAnnealing(chains=10_000, temperature=2.0)
    changes = np.repeat([-1.0, 1.0, 4.0, np.inf, INFEASIBLE], 2000)
    shares = after(method, changes[None]).accepted.reshape(5, -1).mean(axis=1)
    np.testing.assert_allclose(shares, [1, np.exp(-0.5), np.exp(-2), 0, 0], atol=0.025)


@pytest.mark.parametrize(
    ("scale", "settings"), [(1e-30, {}), (1e30, {}), (1e-5, {"temperature": 1e-5, "temperature_step": 1e-6})]
)
def test_the_ratio_follows_its_schedule(scale, settings):
    method = RatioAnnealing(steps=7000, cycles=1, chains=20, first_ratio=0.6, **settings)
    changes = scale * np.random.default_rng(1).exponential(size=(7000, 20))
    target, observed, temperature = after(method, changes).history.transpose(1, 0, 2)
    np.testing.assert_allclose(target[:, 0], 0.6 - 0.595 * (np.arange(100) + 0.5) / 100)
    assert abs(observed - target)[10:].mean(axis=1).max() < 0.1
    # Exponential changes of mean 1 are accepted with the probability T / (1 + T).
    assert np.median((temperature * (1 - target) / target)[10:80]) == pytest.approx(scale, rel=0.15, abs=0)


@pytest.mark.parametrize(("growth", "openings"), [(1, [0, 28, 56]), (2, [0, 12, 36])])
def test_a_cycle_opens_at_the_temperature_that_met_the_first_ratio(growth, openings):
    method = RatioAnnealing(steps=4200, window=50, cycles=3, cycle_growth=growth, chains=20, temperature=0.01)
    changes = np.random.default_rng(1).exponential(size=(4200, 20))
    target, observed, _ = after(method, changes).history.mean(axis=2).T
    assert np.flatnonzero(np.diff(target, prepend=0) > 0).tolist() == openings
    assert observed[0] < 0.05 and observed[openings[2] - 1] < 0.15 and observed[openings[2]] > 0.7


@pytest.mark.parametrize("change", [0.0, np.inf])
def test_a_target_out_of_reach_leaves_the_temperature(change):
    control = after(RatioExchange(window=5, temperature=1.0), np.full((100, 4), change))
    assert control.temperature.tolist() == [1] * 4


@given(st.integers(2, 12), st.floats(0, 1, exclude_max=True))
def test_one_pair_of_neighbours_swaps(count, chance):
    method = RatioExchange(ratios=np.linspace(0.9, 0.1, count), exchange_every=3)
    first, expected = int(chance * (count - 1)), list(range(count))
    expected[first : first + 2] = first + 1, first
    assert method.exchange_order(6, np.float64(chance)).tolist() == expected
    assert method.exchange_order(7, np.float64(chance)) is None


def test_vectors_move_by_the_fixed_step_and_pass_between_replicas():
    method = RatioExchange(ratios=(0.9, 0.1), exchange_every=10, move_size=1e-3)
    x = search(method, space_of(*[(-5, 5)] * 2), bowl([0, 0], np.inf), steps=30).record.x
    for step in range(1, 30):  # on a plateau, every move is accepted
        before = x[step - 1, ::-1] if step % 10 == 0 else x[step - 1]
        np.testing.assert_allclose(np.sort(abs(x[step] - before)), [[0, 1e-3]] * 2, atol=1e-12)


def test_moves_span_the_decades_and_always_change_an_integer():
    space = space_of((-5, 5), Parameter(0, 1, integer=True))
    x, shares = np.ones((4000, 2)), np.random.default_rng(0).random((4000, 3))
    move = jax.jit(lambda: MoveSizes.first(space, 4000).propose(x, space, shares, None)[0])
    change = np.asarray(space.snap(move())) - x
    assert ((change != 0).sum(axis=1) == 1).all() and set(change[:, 1]) == {-1, 0}
    assert set(np.floor(np.log10(abs(change[change[:, 0] != 0, 0])))) >= set(range(-10, 1))


@pytest.mark.slow
@pytest.mark.xdist_group("ar-exchange")
def test_adapted_sizes_descend_quickly():
    result = search(CASES["ar-exchange"].method, space_of(*[(-5, 5)] * 3), bowl([1, -2, 3]), steps=600)
    assert result.outcome.value < 1e-9


def test_defaults_fill_the_workers():
    for kind in (RatioAnnealing, RatioExchange):
        assert [len(kind().suited_to(ProblemTraits(workers=n)).first_targets()) for n in (0, 2, 12)] == [
            4,
            4,
            12,
        ]
    ladder = RatioExchange().suited_to(ProblemTraits(workers=12)).ratios
    assert np.round(100 * np.array(ladder)).tolist() == list(range(90, 0, -8))  # as in the tutorials
    assert RatioExchange(ratios="0.8, 0.1").suited_to(ProblemTraits(workers=12)).ratios == (0.8, 0.1)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (RatioAnnealing, {"first_ratio": 90}, "0.9 for 90%"),
        (RatioAnnealing, {"last_ratio": 0.95}, "at most first_ratio"),
        (RatioAnnealing, {"cycles": 0}, "cycles must be a whole number"),
        (RatioAnnealing, {"cycle_growth": 0.5}, "at least 1"),
        (RatioAnnealing, {"steps": 1e30}, "steps must be at most"),
        (RatioAnnealing, {"temperature": 0}, "above 0"),
        (RatioAnnealing, {"ratio_tolerance": 2}, "0.02 for 2%"),
        (RatioExchange, {"ratios": 0.5}, "numbers, as in"),
        (RatioExchange, {"ratios": "0.9,x"}, "numbers, as in"),
        (RatioExchange, {"ratios": "90,50"}, "0.9 for 90%"),
        (RatioExchange, {"ratios": [0.5, 0.9, 0.1]}, "in order"),
        (RatioExchange, {"exchange_every": None}, "whole number"),
    ],
)
def test_a_bad_setting_gets_one_clear_error(kind, settings, message):
    with pytest.raises(InputError, match=message):
        kind(**settings)
