"""Gradients and residual Jacobians, against tight central differences and exact values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import Event
from jaxfit.core.safe_derivatives import safely
from jaxfit.objective.protocol import Members


def everything(**options):
    """Stages, inputs, a moving switch, observables, conditions and a penalty."""
    model = jaxfit.ODE(
        lambda t, y, p: [
            p["u"] * p["dose"] - p["k"] * y[0],
            y[0] * jnp.where(t < p["off"], 1, 0.2) - y[1] ** 2,
        ],
        {"a": lambda p: p["a0"] ** 2, "b": 0.0},
        observables={"seen": lambda t, y, p: p["gain"] * jnp.log1p(y[1]) + p["u"]},
        inputs={"u": jaxfit.Input([0, 1, 3], [0, 2, 1])},
        switch_times=["off"],
        stages=[jaxfit.Stage(2.0, enter=lambda t, y, p: y * p["k"])],
    )
    data = {"time": [0, 1, 2, 3.5, 0.7, 1.9], "seen": [1, 2, 1, 3, 0, 1], "condition": ["x"] * 4 + ["y"] * 2}
    return jaxfit.Problem(
        model,
        data,
        {"k": 0.8, "off": 1.3, "a0": 0.7, "gain": 2.0, "high": 3.0},
        conditions={"x": {"dose": 1}, "y": {"dose": "high", "b": "a0"}},
        penalty=lambda p: (p["k"] - 2) ** 2,
        **options,
    )


def bouncing(solver):
    events = [
        Event(lambda t, y, p: {"v": -p["e"] * y[1]}, condition=lambda t, y, p: y[0] - p["floor"] * t),
        Event(lambda t, y, p: {"v": y[1] + p["kick"] * t}, time=["when", 0.0, 3.0]),
    ]
    model = jaxfit.ODE(lambda t, y, p: [y[1], -9 - p["drag"] * y[1]], {"x": 1.0, "v": 0.0}, events=events)
    data = {"time": [0.5, 1, 2, 3], "x": [0.1, 0.2, 0.3, 0.1], "v": [0, 0, 0, 0]}
    return jaxfit.Problem(
        model, data, {"e": 0.9, "floor": 0.05, "kick": 1, "when": 1.7, "drag": 0.1}, solver=solver
    )


def hybrid_dae():
    events = [
        Event(
            lambda t, y, p: {"x": y[0] + p["dose"] * y[1]},
            condition=lambda t, y, p: y[1] - p["low"],
            direction=-1,
        ),
        Event(lambda t, y, p: {"x": y[0] + y[1]}, time="when"),
    ]
    model = jaxfit.DAE(
        lambda t, y, p: -p["k"] * y[1],
        {"x": "x0"},
        algebraic={"z": 1},
        constraints=lambda t, y, p: y[1] ** 3 + p["c"] * y[1] - y[0] - jnp.sin(t) / 9,
        events=events,
    )
    parameters = {"k": 1.5, "c": 0.7, "x0": 2, "dose": 2, "low": 0.5, "when": 2.2}
    return jaxfit.Problem(model, {"time": [0, 1, 2, 3, 4], "z": [0] * 5}, parameters)


def mass_matrix():
    model = jaxfit.DAE(
        lambda t, y, p: [-p["k"] * y[0], p["c"] * y[1] - y[0] ** 2],
        {"a": "a0", "b": 1},
        mass=[[1, 2], [0.5, 1]],
    )
    return jaxfit.Problem(model, {"time": [0, 1, np.inf], "b": [0, 0, 1]}, {"k": 1, "c": 2, "a0": 1})


def equilibrated():
    def rhs(t, y, p):
        flux = p["on"] * p["u"] * y[0] - p["off"] * y[1] ** 2
        return [-flux, flux]

    return jaxfit.Problem(
        jaxfit.ODE(rhs, {"A": "total", "B": 0}),
        {"time": [0, 0.2, np.inf, 0.1, np.inf], "A": [0.1] * 5, "condition": ["on"] * 3 + ["reset"] * 2},
        {"on": 2, "off": 3, "total": 1.5, "new": 0.3},
        conditions={"on": {"u": 5}, "reset": {"u": 2, "B": "new"}},
        preequilibrate={"u": 1},
    )


def switched():
    model = jaxfit.ODE(
        lambda t, y, p: (t < p["off"]) - p["k"] * jnp.sqrt(y) * y, {"x": 0}, switch_times=["off"]
    )
    return jaxfit.Problem(model, {"time": [1, 2], "x": [0, 0]}, {"k": 0.8, "off": 1.3}, engine="diffrax")


def at_rest(**options):
    model = jaxfit.ODE(lambda t, y, p: p["p"] - 5 * y, {"y": 0.2})
    return jaxfit.Problem(model, {"time": [0.1, 1, 50], "y": [1, 1, 1]}, {"p": 1.0}, **options)


def singular_points():
    def rhs(t, y, p):
        hill = y[0] ** p["n"] / (p["K"] ** p["n"] + y[0] ** p["n"])
        entropy = jnp.where(y[1] > 0, -y[1] * jnp.log(y[1]), 0)
        return [p["k"] * t, hill + jnp.sqrt(p["K"] * y[0]), entropy]

    observables = {"root": lambda t, y, p: jnp.sqrt(y[0] * p["K"]) + y[2]}
    model = jaxfit.ODE(rhs, {"a": 0, "b": 0, "c": 0}, observables=observables)
    return jaxfit.Problem(
        model, {"time": [0, 1, 2], "root": [1, 0, 1]}, {"n": 1.5, "K": 0.5, "k": 2}, solver="rodas5p"
    )


def stiff():
    def rhs(t, y, p):
        slow, fast = p["a"] * y[0] - p["c"] * y[1] * y[2], p["b"] * y[1] ** 2
        return [-slow, slow - fast, fast]

    data = {"time": [0.1, 10, 1e3, 1e5], "x": [0.5] * 4}
    return jaxfit.Problem(jaxfit.ODE(rhs, {"x": 1, "y": 0, "z": 0}), data, {"a": 0.04, "b": 3e7, "c": 1e4})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


PROBLEMS = {
    "everything": functools.partial(everything, solver="tsit5"),
    "bouncing": functools.partial(bouncing, "tsit5"),
    "bouncing, implicitly": functools.partial(bouncing, "rodas4"),
    "hybrid DAE": hybrid_dae,
    "mass matrix": mass_matrix,
    "equilibrated": equilibrated,
    "at rest": functools.partial(at_rest, solver="rodas4"),
    "singular points": singular_points,
    "stiff": stiff,
    "rmsd": functools.partial(everything, solver="dopri5", objective="rmsd"),
    "cost": functools.partial(everything, solver="tsit5", cost=lambda s, p: p["k"] * s["b", "y"].max()),
    "diffrax": switched,
}


@functools.cache
def differenced(name):
    """The problem, its nominal point, and the derivatives by the logarithms of the parameters."""
    problem = PROBLEMS[name]()
    x = np.array([parameter.lower for parameter in problem.parameters.values()], float)
    points = np.r_[x + 1e-5 * np.diag(x), x - 1e-5 * np.diag(x)]
    tight = problem.replace(rtol=1e-12, atol=1e-14, max_steps=10**6)
    above, below = tight.evaluate(dict(zip(problem.parameters, points.T, strict=True))).value.reshape(2, -1)
    return problem, x, (above - below) / 2e-5


def assert_close_in_norm(actual, expected):
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=1e-5 * np.linalg.norm(expected), equal_nan=False
    )


QUICK = ["everything", "bouncing", "at rest"]


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in PROBLEMS])
def test_the_gradient_agrees_with_differences(name):
    problem, x, expected = differenced(name)
    assert_close_in_norm(x * list(problem.evaluate(gradient=True).gradient.values()), expected)


@pytest.mark.parametrize(
    "name",
    ["bouncing", *map(slow, ["everything", "hybrid DAE", "equilibrated", "mass matrix", "singular points"])],
)
def test_the_residual_jacobian_agrees_with_differences(name, float64):
    problem, x, expected = differenced(name)
    objective = problem.definition.evaluator.objective
    members = Members(jnp.tile(x, (len(x), 1)), jnp.ones(len(x), bool), jnp.zeros(len(x), bool))

    @jax.jit
    def slopes():
        changes = objective.tangents(objective.data, members, jnp.diag(x), True).residuals
        features = objective.values(objective.data, members, True).residuals[0]
        return changes @ objective.local_model(objective.data, features)[0]

    assert_close_in_norm(slopes(), expected)


@pytest.mark.slow
def test_lm_leaves_a_state_of_rest():
    times = np.array([0.1, 1, 50])
    data = {"time": times, "y": 0.6 - 0.4 * np.exp(-5 * times)}
    problem = at_rest().replace(data=data, bounds={"p": (0, 9)})
    result = jaxfit.fit(problem, algorithm="lm", start={"p": 1.0}, max_evals=60)
    assert result.best_parameters["p"] == pytest.approx(3, rel=1e-6)


def test_the_gradient_of_a_state_that_begins_at_rest():
    problem = at_rest().replace(data={"time": [np.inf], "y": [0]})
    assert problem.evaluate(gradient=True).gradient["p"] == pytest.approx(2 * 0.2 / 5)


def test_a_bad_member_leaves_the_gradients_of_its_neighbours_alone():
    model = jaxfit.ODE(lambda t, y, p: p["k"] * y**2, {"x": lambda p: jnp.sqrt(p["x0"])})
    problem = jaxfit.Problem(model, {"time": [1], "x": [0]}, {"k": 0, "x0": 1}, solver="tsit5")
    evaluation = problem.evaluate({"k": [-1, 5, 0.5, 0], "x0": [1, 1, 1, -1]}, gradient=True)
    np.testing.assert_allclose(evaluation.gradient["k"], [2 / 2**3, np.nan, 2 / 0.5**3, np.nan], rtol=1e-6)
    assert [failure is None for failure in evaluation.failure] == [True, False, True, False]


UNUSED = [
    jnp.log,
    jnp.sqrt,
    jnp.arcsin,
    lambda x: x**0.3,
    lambda x: jnp.exp2(jnp.log(x)),
    lambda x: jnp.arctan2(jnp.log(x), x),
    lambda x: jax.scipy.special.erfc(jnp.log(x)),
    jax.scipy.special.gammaln,
]


@pytest.mark.parametrize("unused", UNUSED)
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.grad])
def test_the_unused_branch_of_a_where_does_not_spoil_the_gradient(unused, differentiate, float64):
    assert differentiate(safely(lambda x: jnp.where(x > 0, unused(x), 3 * x)))(-2.0) == 3


@functools.cache
def decay():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"x": "x0"})
    return jaxfit.Problem(model, {"time": [1], "x": [0]}, {"k": 1, "x0": 2}, solver="tsit5")


TRANSFORMS = {
    "jit(vmap(grad))": lambda f: jax.jit(jax.vmap(jax.grad(f))),
    "vmap(grad(jit))": lambda f: jax.vmap(jax.grad(jax.jit(f))),
    "grad(vmap)": lambda f: jax.grad(lambda points: jax.vmap(f, 1)(points.T).sum()),
    "vmap(vmap(jacfwd))": lambda f: lambda points: jax.vmap(jax.vmap(jax.jacfwd(f)))(points[None])[0],
    "grad(scan)": lambda f: jax.grad(lambda points: jax.lax.map(f, points).sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_value_works_under_a_users_transformations(name, x64):
    k, x0 = points = np.array([[1, 0.5, 2], [2, 1, 3]])
    with jax.enable_x64(x64):
        gradients = TRANSFORMS[name](decay().value)(jnp.asarray(points.T))
    value = (x0 * np.exp(-k)) ** 2
    assert gradients.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(gradients, np.c_[-2 * value, 2 * value / x0], rtol=1e-6)


def test_the_value_takes_names_and_is_nan_where_it_fails():
    values = jax.vmap(lambda k: decay().value({"k": k}))(jnp.array([1, -1e4]))
    np.testing.assert_allclose(values, [4 * np.exp(-2), np.nan], rtol=1e-6)


def test_second_derivatives_are_refused():
    with pytest.raises(jaxfit.InputError, match="first derivatives only"):
        jax.hessian(decay().value)(jnp.ones(2))


@pytest.mark.slow
def test_a_gradient_near_an_optimum_is_computed_more_tightly():
    """The data are those of k = 0.9, so near a blow-up that the solver's error outweighs the residual."""
    model = jaxfit.ODE(lambda t, y, p: p["k"] * y**2, initial={"y": 1.0})
    problem, k = jaxfit.Problem(model, {"time": [1.1], "y": [100]}, {"k": (0, 1)}), 0.9 + 1e-9
    y = 1 / (1 - 1.1 * k)
    expected = 2 * (y - 100) * 1.1 * y**2
    assert problem.evaluate({"k": k}, gradient=True).gradient["k"] == pytest.approx(expected, rel=1e-3)
    as_told = problem.replace(rtol=1e-8).evaluate({"k": k}, gradient=True).gradient["k"]
    assert as_told != pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_a_fast_state_that_stays_at_zero_leaves_the_gradient_alone():
    model = jaxfit.ODE(
        lambda t, y, p: [-p["k"] * y[0] * (1 + y[1]), -1e9 * y[1]], initial={"level": 1.0, "absent": 0.0}
    )
    evaluation = jaxfit.Problem(model, {"time": [9], "level": [0]}, {"k": 0.5}).evaluate(gradient=True)
    assert evaluation.gradient["k"] == pytest.approx(-18 * np.exp(-9), rel=1e-6)
