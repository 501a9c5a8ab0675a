"""The rates of a large network are computed in layers, and are the same as they are in scalars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from benchmarks.simulation.rule_network import RuleNetwork
from jaxfit.core.safe_derivatives import safely
from jaxfit.formats.sbml import build
from jaxfit.formats.sbml.layers import Layers
from jaxfit.formulas.evaluate import evaluate
from jaxfit.formulas.tree import TIME, ZERO, apply, argument, symbol
from jaxfit.simulate.discontinuities.time_graph import TimeGraph

STATES = A, B, C = [symbol(name) for name in "ABC"]
K = argument("k")


def _rates():
    flux, root = K * A * B / (1 + A / 2 + apply("pow", B, 2)), apply("sqrt", C * K)
    shared_sum = A - B + C
    return [
        -flux + root - 2 * shared_sum,
        flux - shared_sum * TIME - apply("if", apply("lt", A, B), A * B, K) + apply("pow", A + K, -3),
        *(ZERO, A, K * K, -(-flux - root), shared_sum, 1 - K / C),
    ]


@pytest.mark.parametrize("y", [(0.3, 1.7, 2.0), (0.0, 0.0, 0.0)])
def test_values_and_derivatives_are_those_of_the_scalars(y, float64):
    def leaves(x):
        return dict(zip([*STATES, K, TIME], x, strict=True)).__getitem__

    def results(function):
        x, safe = jnp.array([*y, 0.8, 5.0]), safely(function)
        return safe(x), jax.jacfwd(safe)(x), jax.jacrev(safe)(x)

    in_layers = jax.jit(lambda: results(lambda x: Layers(_rates(), STATES).evaluate(x[:3], leaves(x))))()
    in_scalars = jax.jit(lambda: results(lambda x: jnp.stack(evaluate(_rates(), leaves(x)))))()
    for actual, expected in zip(in_layers, in_scalars, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-13)


def test_the_search_for_pulses_sees_the_same_functions_of_time(float64):
    """Within one array, each rate would seem to be multiplied by the wave of every other."""
    waves = [apply("sin", factor * TIME) * state for factor, state in enumerate(STATES, 1)]
    rates = [
        wave * (K * TIME if state is A else B) - K * state for wave, state in zip(waves, STATES, strict=True)
    ]
    rates.append(A * C - B)

    def dependence(function):
        def rate(t, y, piece, args):
            return [function(y, dict(zip([*STATES, K, TIME], [*y, args, t], strict=True)).__getitem__)]

        graph = TimeGraph(rate, 0.0, np.zeros(3), 0.0, 0.0)
        return [
            operation.name for operation in graph.operations if operation.varying and not operation.is_linear
        ]

    in_scalars = dependence(lambda y, leaf: jnp.stack(evaluate(rates, leaf)))
    assert dependence(Layers(rates, STATES).evaluate) == in_scalars


def test_a_network_in_layers_agrees_with_scipy(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_MIN_LAYERED_OPERATIONS", 1)
    network, times = RuleNetwork(scaffolds=1, sites=2), np.array([0.01, 1, 100])
    (tmp_path / "model.xml").write_text(network.sbml())
    problem = jaxfit.read_problem(tmp_path / "model.xml", solver="rodas5p", rtol=1e-8, atol=1e-10)
    simulated = problem.simulate(times=times)
    for name, levels in network.solve_with_scipy(times).items():
        np.testing.assert_allclose(simulated[name], levels, rtol=1e-5, atol=1e-8)
