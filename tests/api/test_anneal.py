"""`anneal` on states of every kind."""

import dataclasses
import itertools
import math
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxfit

pytestmark = pytest.mark.filterwarnings("ignore:an evaluation failed")
CITIES = np.random.default_rng(1).random((8, 2))
DISTANCES = np.linalg.norm(CITIES[:, None] - CITIES, axis=2).tolist()


def length(tour):
    return sum(DISTANCES[a][b] for a, b in zip(tour, [*tour[1:], tour[0]], strict=True))


def reverse_in_place(tour, rng):
    begin, end = sorted(rng.integers(len(tour) + 1, size=2))
    tour[begin:end] = tour[begin:end][::-1]
    return tour


def nudge(x, rng):
    return x + rng.normal()


def jax_nudge(x, key):
    return x + jax.random.normal(key, jnp.shape(x))


@pytest.mark.parametrize("algorithm", ["ar-anneal", "ar-exchange"])
def test_it_finds_the_shortest_tour_with_a_move_that_works_in_place(algorithm):
    first = list(range(8))
    result = jaxfit.anneal(length, first, reverse_in_place, algorithm, settings={"steps": 1000})
    shortest = min(length([0, *rest]) for rest in itertools.permutations(range(1, 8)))
    assert result.best_value == length(result.best_state) == pytest.approx(shortest)
    assert (result.stop_reason, result.evaluations, result.algorithm) == ("converged", 4001, algorithm)
    assert isinstance(result, jaxfit.Result) and str(result.x) in str(result)
    assert first == list(range(8))


@dataclasses.dataclass
class Box:
    items: list


def _bump(holder, place, rng):
    holder[place] += int(rng.choice([-1, 1]))


@pytest.mark.parametrize(
    ("state", "read", "change"),
    [
        ([9], lambda s: s[0], lambda s, rng: _bump(s, 0, rng)),
        (np.array([9]), lambda s: s[0], lambda s, rng: _bump(s, 0, rng)),
        ({"a": [9]}, lambda s: s["a"][0], lambda s, rng: _bump(s["a"], 0, rng)),
        (([9],), lambda s: s[0][0], lambda s, rng: _bump(s[0], 0, rng)),
        (Box([9]), lambda s: s.items[0], lambda s, rng: _bump(s.items, 0, rng)),
        ({9}, min, lambda s, rng: s.add(s.pop() + int(rng.choice([-1, 1])))),
        (pandas.DataFrame({"a": [9]}), lambda s: s.iat[0, 0], lambda s, rng: _bump(s.iat, (0, 0), rng)),
    ],
)
def test_a_rejected_change_in_place_leaves_no_trace(state, read, change):
    states = []

    def energy(state):
        states.append(read(state))
        return abs(states[-1])

    def move(state, rng):
        change(state, rng)
        return state

    settings = {"chains": 1, "temperature": 1e-9, "steps": 60}
    result = jaxfit.anneal(energy, state, move, settings=settings)
    assert read(result.best_state) == 0 and read(state) == 9
    assert set(states[states.index(0) + 1 :]) == {-1, 1}


@pytest.mark.slow
def test_a_pytree_runs_compiled_in_double_precision():
    calls = []

    def energy(state):
        calls.append(1)
        return jnp.sum((state["x"] - 1 / 3) ** 2) + (state["n"] - 4) ** 2 + (state["whole"] - 0.5) ** 2

    def move(state, key):
        a, b, c = jax.random.split(key, 3)
        size = 10 ** jax.random.uniform(a, minval=-9, maxval=0.5)
        steps = size * jax.random.normal(b, (3,)) * (jnp.arange(3) == jax.random.randint(c, (), 0, 3))
        return {
            "x": state["x"] + steps[:2],
            "whole": state["whole"] + steps[2],
            "n": state["n"] + jnp.round(steps[2]).astype(int),
        }

    result = jaxfit.anneal(energy, {"x": jnp.ones(2), "n": 0, "whole": 1}, move, target=1e-16)
    assert result.stop_reason == "target" and len(calls) == 1 and result.compile_seconds > 0
    assert result.best_state["n"] == 4 and type(result.best_state["n"]) is int
    assert abs(result.best_state["x"] - 1 / 3).max() < 1e-8  # float32 misses a third by more
    assert result.best_state["whole"] == pytest.approx(0.5)


@pytest.mark.parametrize("move", [nudge, jax_nudge])
def test_the_history_shows_ratios_that_follow_their_targets(move):
    settings = {"ratios": [0.7, 0.2], "window": 20, "steps": 7000}
    history = jaxfit.anneal(lambda x: 1e9 * x * x, 0.0, move, "ar-exchange", settings=settings).history
    assert history["step"].unique().tolist() == list(range(1020, 7001, 20))
    means = history.groupby("replica").median()
    assert means["target_ratio"].tolist() == [0.7, 0.2]
    np.testing.assert_allclose(history.groupby("replica")["observed_ratio"].mean(), [0.7, 0.2], atol=0.04)
    # A normal density of deviation s accepts (2 / pi) atan(2 s) of unit normal moves, and T is 2e9 s^2.
    np.testing.assert_allclose(
        means["temperature"], 0.5e9 * np.tan(np.pi / 2 * np.array([0.7, 0.2])) ** 2, 0.3
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, "the function raised an error"),
        (lambda: math.nan, "the objective is NaN or infinite"),
        (lambda: -math.inf, "the objective is NaN or infinite"),
        (lambda: "low", "the result was not a number"),
    ],
)
def test_a_failed_energy_is_counted_and_never_accepted(fault, cause):
    states = []

    def energy(n):
        states.append(n)
        return n if n >= 0 else fault()

    with pytest.warns(UserWarning, match="an evaluation failed: the energy") as heard:
        result = jaxfit.anneal(energy, 2, lambda n, rng: n + rng.choice([-1, 1]), max_evals=401)
    assert (result.best_state, min(states), result.evaluations, len(heard)) == (0, -1, len(states), 1)
    assert result.failures == {cause: states.count(-1)}


def test_a_compiled_nan_is_counted_and_never_accepted():
    def move(n, key):
        return n + jax.random.rademacher(key, ())

    def energy(n):
        return jnp.where(n == -1, jnp.nan, n)

    result = jaxfit.anneal(energy, 2, move, max_evals=1001)
    assert (result.best_state, result.evaluations) == (0, 1001) and result.failed_evaluations > 0


@pytest.mark.parametrize(
    "move",
    [
        lambda n, rng: n + rng.choice([-1, 1]),
        pytest.param(lambda n, key: n + jax.random.rademacher(key, ()), marks=pytest.mark.slow),
    ],
)
def test_a_swap_gives_the_cold_replica_another_state(move):
    # Alone, it would stay in the pit, from which no move is accepted. From 1 or -1, half of them are.
    def observed(exchange_every):
        settings = {"ratios": [0.9, 0.01], "window": 10, "exchange_every": exchange_every}
        history = jaxfit.anneal(abs, 0, move, "ar-exchange", settings=settings, max_evals=1000).history
        return history.query("replica == 1")["observed_ratio"].mean()

    assert observed(10**6) < 0.05 and observed(10) > 0.1


def test_a_first_state_may_fail_but_not_all():
    assert jaxfit.anneal(math.sqrt, -0.5, nudge, max_evals=200).best_value < 1
    result = jaxfit.anneal(math.sqrt, -100.0, nudge)
    assert (result.stop_reason, result.best_state, result.success) == ("failed", None, False)
    assert math.isnan(result.best_value) and "raised an error" in str(result)


def test_a_seed_repeats_and_the_budgets_hold():
    first, again, other = (jaxfit.anneal(abs, 5.0, nudge, seed=seed, max_evals=100) for seed in (1, 1, 2))
    assert first.best_state == again.best_state != other.best_state
    assert (first.evaluations, first.stop_reason) == (101, "max_evals")
    assert jaxfit.anneal(abs, 5.0, nudge, max_time=0.5).stop_reason == "max_time"
    assert jaxfit.anneal(abs, 5.0, nudge, target=5, progress=True).evaluations == 1


def test_ctrl_c_returns_the_best_so_far():
    states = []

    def energy(x):
        states.append(abs(x))
        if len(states) == 43:
            signal.raise_signal(signal.SIGINT)
        return states[-1]

    result = jaxfit.anneal(energy, 5.0, nudge)
    assert (result.stop_reason, result.evaluations) == ("interrupted", 41)
    assert result.best_value == min(states[:41])


def test_a_jax_move_with_an_untraceable_energy_runs_in_python():
    with pytest.warns(UserWarning, match="runs in Python.*the energy.*cannot be traced"):
        result = jaxfit.anneal(lambda x: math.fabs(x), 3.0, jax_nudge, max_evals=40)
    assert result.best_value == abs(result.best_state) < 3


def test_workers_take_the_same_course():
    main_pid = os.getpid()

    def elsewhere(x):
        assert os.getpid() != main_pid
        return math.sqrt(x)

    options = {"max_evals": 200, "settings": {"window": 10, "exchange_every": 5}}
    here = jaxfit.anneal(math.sqrt, 1.0, nudge, "ar-exchange", **options)
    there = jaxfit.anneal(elsewhere, 1.0, nudge, "ar-exchange", workers=2, **options)
    assert (here.best_state, here.failures) == (there.best_state, there.failures) and here.failures
    assert here.history.equals(there.history)


@pytest.mark.slow
def test_an_energy_that_hangs_costs_one_evaluation():
    def energy(n):
        time.sleep(600 * (n == 2))
        return -n

    moves = iter([1, 2, 3, 4])
    result = jaxfit.anneal(energy, 0, lambda n, rng: next(moves), workers=2, timeout=2, max_evals=5)
    assert (result.best_state, result.failures) == (4, {"the evaluation ran past its timeout": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy": 3}, r"the energy must be a function of \(state\)"),
        ({"move": lambda x: x}, r"the move must be a function of \(state, rng\)"),
        ({"move": lambda x, rng: None}, "must return the new state"),
        ({"move": lambda x, rng: x.pop()}, r"the move \(test_anneal.py, line \d+\) raised AttributeError"),
        ({"move": lambda x, k: jax.random.normal(k)}, "name its second argument `key`"),
        ({"move": lambda x, key: jnp.ones(2)}, "structure and shapes"),
        ({"move": jax_nudge, "state": np.ones(2)}, "must return one number"),
        ({"state": (n for n in range(3))}, "cannot be copied"),
        ({"algorithm": "de"}, "Known: ar-anneal, ar-exchange"),
        ({"settings": {"cycle": 2}}, "Did you mean 'cycles'"),
        ({"settings": {"move_size": 2}}, "no effect in anneal"),
        ({"timeout": 3}, "timeout needs workers"),
        ({"workers": 0}, "workers must be"),
        ({"seed": -1}, "seed must be"),
        ({"save": bytes, "load": int}, "no effect without checkpoint"),
    ],
)
def test_bad_input_gets_one_clear_error(arguments, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.anneal(**{"energy": abs, "state": 1.0, "move": nudge, "max_evals": 9} | arguments)
