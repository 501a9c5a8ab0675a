"""A model that leaves generated code runs on XLA's own operations, with the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.lanes import run
from jaxfit.objective.protocol import Members

DATA = {"time": [0, 1, 3], "x": [0, 0, 0]}
POINTS = {"k": np.r_[np.geomspace(0.1, 9, 19), -1e4]}


def stiff(**options):
    model = jaxfit.ODE(lambda t, y, p: [p["k"] ** 5 * (y[1] - y[0]), -p["k"] * y[1]], {"x": 0, "z": 1})
    return jaxfit.Problem(model, DATA, {"k": 1}, **options)


def hybrid():
    model = jaxfit.DAE(
        lambda t, y, p: -p["k"] * y[1],
        {"x": 2},
        algebraic={"z": 0},
        constraints=lambda t, y, p: y[1] ** 3 + y[1] - y[0],
        events=[jaxfit.Event(lambda t, y, p: {"x": y[0] + 1}, condition=lambda t, y, p: y[1] - 0.5)],
    )
    return jaxfit.Problem(model, DATA, {"k": 1}, max_steps=2000)


def network():
    reactions = {"in": (lambda y, p: p["k"], {"x": 1}), "out": (lambda y, p: y[0], {"x": -1})}
    return jaxfit.Problem(jaxfit.Reactions(reactions, {"x": 0}), DATA, {"k": 1}, replicates=10)


def values(problem):
    return problem.evaluate(POINTS).value


def gradients(problem):
    return problem.evaluate(POINTS, gradient=True).gradient["k"]


def loose_values(problem):
    objective, everyone = problem.definition.evaluator.objective, np.ones(20, bool)
    with jax.enable_x64(True):
        members = Members(jnp.asarray(POINTS["k"])[:, None], everyone, everyone)
        evaluation = jax.jit(lambda: objective.values(objective.data, members, True))()
    return np.where(evaluation.failure == 0, evaluation.value, np.nan)


@pytest.mark.parametrize(
    ("make", "compute", "rtol"),
    [
        (stiff, values, 1e-7),
        (network, values, 0),
        pytest.param(
            lambda: stiff(solver="rodas4", search_dtype="float32"), loose_values, 1e-3, marks=pytest.mark.slow
        ),
        pytest.param(hybrid, values, 1e-7, marks=pytest.mark.slow),
        pytest.param(hybrid, gradients, 1e-6, marks=pytest.mark.slow),
    ],
    ids=["stiff", "Gillespie", "float32", "DAE", "gradient"],
)
@pytest.mark.filterwarnings("ignore:the model runs through XLA")
def test_xla_agrees_with_generated_code(make, compute, rtol, monkeypatch):
    expected = compute(make())
    assert np.isfinite(expected[:-1]).all()
    monkeypatch.setattr(run, "cpu_kernel", lambda *args: "a test wants it so")
    monkeypatch.setenv("JAXFIT_CACHE", "")
    np.testing.assert_allclose(compute(make()), expected, rtol=rtol + 1e-14, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "transform"),
    [(network, jax.jit), (stiff, jax.jit), pytest.param(hybrid, jax.grad, marks=pytest.mark.slow)],
)
def test_a_problem_lowers_for_cuda_with_nothing_left_on_the_host(make, transform, float64):
    program = jax.jit(jax.vmap(transform(make().value)))
    module = program.trace(np.ones((8, 1))).lower(lowering_platforms=("cuda",)).as_text()
    assert "xla.gpu.ptx" in module
    assert not any(word in module for word in ("stablehlo.while", "callback", "lapack", "@jaxfit"))
