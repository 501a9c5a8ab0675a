"""Stochastic models, against their exact moments."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import Event

RUNS = 4000
SQUARE = {"square": lambda t, y, p: y[0] ** 2}


def assert_mean(simulated, mean, variance, bias=0):
    assert np.all(
        abs(np.asarray(simulated) - mean) <= 4.5 * np.sqrt(np.asarray(variance) / RUNS) + bias + 1e-9
    ), (simulated, mean)


def simulate(model, times, parameters=None, **options):
    return jaxfit.Problem(model, None, parameters, replicates=RUNS, **options).simulate(times=times)


def immigration():
    reactions = {"birth": (lambda y, p: p["b"], {"X": 1}), "death": (lambda y, p: p["d"] * y[0], {"X": -1})}
    return jaxfit.Reactions(reactions, {"X": 0}, observables={"none": lambda t, y, p: y[0] == 0} | SQUARE)


def test_immigration_and_death_give_a_poisson_distribution():
    times = np.array([0, 0.1, 1, 5])
    simulated, mean = simulate(immigration(), times, {"b": 3, "d": 1}), 3 * (1 - np.exp(-times))
    assert_mean(simulated["X"], mean, mean)
    assert_mean(simulated["square"], mean + mean**2, 4 * mean**3 + 6 * mean**2 + mean)
    assert_mean(simulated["none"], np.exp(-mean), np.exp(-mean))


@functools.cache
def counted(**options):
    return jaxfit.Problem(immigration(), {"time": [2], "X": [0]}, {"b": 3, "d": 1}, max_steps=500, **options)


def test_a_network_at_rest_a_negative_propensity_and_an_explosion():
    evaluation = counted().evaluate({"b": [0, -1, 1e9, 3], "d": [1, 1, 0, -1]})
    assert evaluation.value[0] == 0
    assert [
        "propensity" in evaluation.failure[1],
        "steps" in evaluation.failure[2],
        "propensity" in evaluation.failure[3],
    ] == [True] * 3


def test_a_value_depends_on_the_seed_and_not_on_its_neighbours():
    alone = counted().evaluate().value
    assert counted().evaluate({"b": [9, 3, 1, 3]}).value[1::2].tolist() == [alone, alone]
    assert counted(seed=1).evaluate().value != alone


def test_conditions_keep_their_own_times_and_initial_counts():
    data = {"time": [1, 2, 0.5], "X": [0, 0, 0], "condition": ["few", "few", "many"]}
    conditions = {"few": {"X": 0.3}, "many": {"X": 100}}
    problem = jaxfit.Problem(immigration(), data, {"b": 0, "d": 1}, conditions=conditions, replicates=RUNS)
    mean = [0.3, 0.3, 100] * np.exp(-np.array(data["time"]))
    assert_mean(problem.definition.evaluate_points(None, details=True).details.predicted[0], mean, mean)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", diffrax.Heun(), diffrax.ShARK(), diffrax.ItoMilstein()], ids=str)
def test_an_ornstein_uhlenbeck_process_has_its_variance(solver):
    times = np.array([0, 0.013, 0.5, 2])
    model = jaxfit.SDE(lambda t, y, p: -y, lambda t, y, p: p["s"], {"x": 0}, dt=0.02, observables=SQUARE)
    simulated, variance = simulate(model, times, {"s": 2}, solver=solver), 2 * (1 - np.exp(-2 * times))
    assert_mean(simulated["x"], 0, variance)
    assert_mean(simulated["square"], variance, 2 * variance**2, bias=0.02 * variance)


def test_the_default_solution_is_itos():
    model = jaxfit.SDE(lambda t, y, p: 0 * y, lambda t, y, p: 0.7 * y, {"x": 1}, dt=0.02)
    assert_mean(simulate(model, [1])["x"], 1, np.exp(0.49) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "covariance"), [([1, 2], 0), ([[1], [2]], 2), ([[1, 0, 0], [-1, 1, 1]], -1)]
)
def test_states_share_the_noises_of_a_matrix(noise, covariance):
    product = {"product": lambda t, y, p: y[0] * y[1]}
    model = jaxfit.SDE(
        lambda t, y, p: 0 * y, lambda t, y, p: noise, {"a": 0, "b": 0}, dt=0.25, observables=product
    )
    assert_mean(simulate(model, [1])["product"], covariance, 8)


def test_each_element_of_an_array_state_has_its_own_noise():
    total = {"total": lambda t, y, p: y.sum() ** 2}
    model = jaxfit.SDE(
        lambda t, y, p: 0 * y[0], lambda t, y, p: 1 + 0 * y[0], {"x": np.zeros(3)}, dt=1, observables=total
    )
    assert_mean(simulate(model, [1])["total"], 3, 18)


def test_increments_are_independent_and_inputs_on_time_after_a_late_start():
    model = jaxfit.SDE(
        lambda t, y, p: [0, p["u"]],
        lambda t, y, p: [1, 0],
        {"x": 0, "dose": 0},
        dt=0.01,
        t0=1e6,
        observables=SQUARE,
        inputs={"u": jaxfit.Input([0, 1e6 + 0.255], [0, 1], "constant")},
    )
    simulated = simulate(model, [1e6 + 1])
    assert_mean(simulated["square"], 1, 2)
    assert simulated["dose"][0] == pytest.approx(0.745)


def test_jumps_come_at_a_rate_that_follows_the_state_across_stages():
    events = [
        Event(lambda t, y, p: {"n": y[0] + 1}, rate=lambda t, y, p: y[2]),
        Event(lambda t, y, p, key: {"walk": y[1] + jax.random.normal(key)}, rate=lambda t, y, p: 2),
    ]
    model = jaxfit.ODE(
        lambda t, y, p: [0, 0, 1],
        {"n": 0, "walk": 0, "x": 0},
        events=events,
        stages=[jaxfit.Stage(1.0)],
        observables={"none": lambda t, y, p: y[0] == 0, "spread": lambda t, y, p: y[1] ** 2} | SQUARE,
    )
    t = np.array([0.5, 1, 2])
    simulated, mean = simulate(model, t, solver="tsit5"), t**2 / 2
    assert_mean(simulated["n"], mean, mean)
    assert_mean(simulated["none"], np.exp(-mean), np.exp(-mean))
    assert_mean(simulated["square"], mean + mean**2, 4 * mean**3 + 6 * mean**2 + mean)
    assert_mean(simulated["spread"], 2 * t, 6 * t + 8 * t**2)


def test_random_jumps_interrupt_a_dae():
    model = jaxfit.DAE(
        lambda t, y, p: -y[1] / 2,
        {"x": 0},
        algebraic={"z": 1},
        constraints=lambda t, y, p: y[1] - 2 * y[0],
        events=[Event(lambda t, y, p: {"x": y[0] + 1}, rate=lambda t, y, p: 3)],
    )
    assert_mean(simulate(model, [2], rtol=1e-5)["z"], 6 * (1 - np.exp(-2)), 6)


def test_random_doses_are_independent_after_a_preequilibration():
    def dose(t, y, p, key):
        return {"x": y[0] + jax.random.normal(key)}

    model = jaxfit.ODE(
        lambda t, y, p: [0, p["u"] - y[1]],
        {"x": 0, "rest": 0},
        events=[Event(dose, time=[0, 1, 2]), Event(dose, time=1)],
        stages=[jaxfit.Stage(2.0)],
        observables=SQUARE,
    )
    simulated = simulate(model, [0, 1, 2], {"u": 0}, preequilibrate={"u": 3})
    assert_mean(simulated["square"], [1, 3, 4], [2, 18, 32])
    np.testing.assert_allclose(simulated["rest"], 3 * np.exp(-np.arange(3)), rtol=1e-6)


def line(times, p, key):
    x = p["x"] * times + jax.random.normal(key, times.shape)
    return {"x": x, "square": x**2}


def test_a_users_simulator_is_averaged_under_each_condition():
    model = jaxfit.Stochastic(line, ["x", "square"])
    simulated = simulate(model, [2, 0], conditions={"up": {"x": 1}, "down": {"x": -2}})
    assert_mean(simulated["x"], [2, 0, -4, 0], 1)
    assert_mean(simulated["square"], [5, 1, 17, 1], [18, 2, 66, 2])


@pytest.mark.slow
def test_a_fit_recovers_the_rates_of_a_network():
    times = np.array([0.25, 0.5, 1, 2, 4])
    data = {"time": times, "X": 20 * (1 - np.exp(-times))}
    problem = jaxfit.Problem(immigration(), data, {"b": (1, 50), "d": (0.1, 5)}, replicates=200)
    assert jaxfit.fit(problem, max_evals=1500).best_parameters == pytest.approx({"b": 20, "d": 1}, rel=0.1)


def brownian(diffusion=lambda t, y, p: 1, dt=0.1):
    return jaxfit.SDE(lambda t, y, p: -y, diffusion, {"X": 0, "Y": 0}, dt=dt)


def evaluated(model, time=1, **options):
    return jaxfit.Problem(model, {"time": [time], "X": [0]}, {"b": 1, "d": 1}, **options).evaluate()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jaxfit.Reactions({"r": (min, {"Y": 1})}, {"X": 0}), "unknown species 'Y'"),
        (lambda: jaxfit.Reactions({"r": (1.0, {"X": 1})}, {"X": 0}), r"function of \(y, p\)"),
        (
            lambda: evaluated(jaxfit.Reactions({"r": (lambda y, p: jnp.ones(2), {})}, {"X": 0})),
            "single number",
        ),
        (lambda: evaluated(immigration(), np.inf), "no steady state"),
        (lambda: evaluated(immigration(), solver="tsit5"), "takes no such"),
        (lambda: evaluated(immigration(), search_dtype="float32"), "float32"),
        (lambda: counted().evaluate(gradient=True), "no gradient"),
        (lambda: evaluated(brownian(lambda t, y, p: jnp.ones(3))), "the diffusion returns shape"),
        (lambda: evaluated(brownian(dt=1e-9)), "max_steps"),
        (lambda: evaluated(brownian(), solver=jaxfit.Rodas4()), "Rodas4 cannot solve"),
        (lambda: evaluated(brownian(), solver=diffrax.Tsit5()), "Tsit5 cannot solve"),
        (lambda: evaluated(jaxfit.Stochastic(lambda t, p, key: t, ["X"])), "dictionary with X"),
        (lambda: evaluated(jaxfit.Stochastic(lambda t, p, key: {"X": 1}, ["X"])), "one number for each"),
        (lambda: evaluated(jaxfit.ODE(lambda t, y, p: -y, {"X": 0}), replicates=5), "nothing in this one"),
    ],
)
def test_a_wrong_stochastic_model_is_refused(attempt, message):
    with pytest.raises(jaxfit.InputError, match=message):
        attempt()
