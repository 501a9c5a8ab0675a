"""Switches in time that a model does not state: none is stepped over, and each has its derivative."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.integrate import solve_ivp
from scipy.special import i0e

import jaxfit
from jaxfit.objective.protocol import Members
from jaxfit.simulate.models.system import System

DOSES = np.array([3.0, 31.0, 77.0])
END = 100.0

# Each is 1 for a time `w` within [0, 100], or has that area, in pulses that are far shorter than a step.
PULSES = {
    "and": lambda t, w: (t > 41) & (t < 41 + w),
    "difference": lambda t, w: jnp.where(t - 42 > 0, jnp.where(42 + w - t >= 0, 1, 0), 0),
    "scaled": lambda t, w: (60 * t > 60 * 43) & (t / 24 < (43 + w) / 24),
    "array": lambda t, w: jnp.any((t >= DOSES) & (t < DOSES + w / 3)),
    "last dose": lambda t, w: t - jnp.max(jnp.where(t >= DOSES, DOSES, -jnp.inf)) < w / 3,
    "nearest dose": lambda t, w: jnp.min(abs(t - DOSES)) < w / 6,
    "argmin": lambda t, w: jnp.argmin(abs(t - jnp.array([44 - w, 44, 44 + w]))) == 1,
    "heaviside": lambda t, w: jnp.heaviside(t - 45, 0.5) - jnp.heaviside(t - 45 - w, 0.5),
    "sign": lambda t, w: (jnp.sign(t - 46) - jnp.sign(t - 46 - w)) / 2,
    "abs": lambda t, w: abs(t - 47) < w / 2,
    "maximum": lambda t, w: jnp.maximum(1 - abs(t - 48) / w, 0),
    "relu": lambda t, w: jax.nn.relu(1 - abs(t - 49) / w),
    "clip": lambda t, w: jnp.clip((t - 50) / w, 0, 1) - jnp.clip((t - 50) / w - 1, 0, 1),
    "interp": lambda t, w: jnp.interp(t, jnp.array([51, 51 + w, 51 + 2 * w]), np.array([0.0, 1, 0])),
    "searchsorted": lambda t, w: jnp.searchsorted(jnp.array([1, 52, 52 + w, 90]), t) == 2,
    "cond": lambda t, w: lax.cond(
        t > 53, lambda: lax.cond(t < 53 + w, lambda: 1.0, lambda: 0.0), lambda: 0.0
    ),
    "jit": lambda t, w: jax.jit(lambda t: jax.jit(jnp.greater)(t, 54) * (t < 54 + w))(t),
    "loop": lambda t, w: lax.fori_loop(0, 4, lambda n, y: y + (abs(t - 11 * n - 5) < w / 8), 0.0),
    "mod": lambda t, w: t % 24 < w / 5,
    "shifted mod": lambda t, w: (t - 7) % 20 > 20 - w / 5,
    "period": lambda t, w: (t - 1) / (4 * w + 30) % 1 < w / 4 / (4 * w + 30),
    "floor": lambda t, w: jnp.floor((t - 55) / w * (abs(t - 55) < 3 * w)) == 1,
    "ceil": lambda t, w: jnp.ceil(t / 10) - t / 10 < w / 100,
    "round": lambda t, w: abs(t - 25 * jnp.round(t / 25)) < w / 8,
    "index": lambda t, w: jnp.array([0.0, 1, 0])[jnp.clip((t - 56) / w, 0, 2).astype(int)],
    "sine": lambda t, w: jnp.sin(2 * np.pi * t / 10) > jnp.cos(np.pi * w / 100),
    "cosine": lambda t, w: 1 + jnp.cos(2 * np.pi * t / 20) < 1 - jnp.cos(np.pi * w / 100),
    "square": lambda t, w: (t - 57) ** 2 < w**2 / 4,
    "bell": lambda t, w: jnp.exp(-(((t - 58) / w) ** 2)) > np.exp(-0.25),
    "logarithm": lambda t, w: (jnp.log(t + 1) > np.log(60)) & (jnp.sqrt(t) < jnp.sqrt(59 + w)),
    "no closed form": lambda t, w: (
        (t * jnp.exp(t / 50) > 61 * np.exp(61 / 50)) & (t + t**2 < 61 + w + (61 + w) ** 2)
    ),
}


def area(pulse, w):
    """By the midpoint rule, between the switches that are found. It is exact only if all are."""
    system = System(jaxfit.ODE(lambda t, y, p: pulse(t, p["w"]) + 0 * y, {"x": 0}), ["w"])
    [dependence], piece = system.time_dependence, system.stages[0].pieces.rows[0]
    next_switch = jax.jit(lambda t: dependence.next_switch(t, END, END / 64, piece, jnp.array([w])))
    edges = [0.0]
    while edges[-1] < END:
        edges.append(min(float(next_switch(np.float64(edges[-1] * (1 + 1e-12)))), END))
    lengths = np.diff(edges)
    return lengths @ jax.jit(jax.vmap(pulse, (0, None)))(edges[:-1] + lengths / 2, w)


@pytest.mark.slow
@pytest.mark.parametrize("name", PULSES)
def test_each_way_to_write_a_pulse_is_found(name, float64):
    assert area(PULSES[name], 0.01) == pytest.approx(0.01, rel=1e-6)


def test_a_model_without_a_pulse_keeps_its_steps(float64):
    def dependence(rhs):
        return System(jaxfit.ODE(rhs, {"x": 1}), []).time_dependence[0]

    for rhs in (lambda t, y, p: jnp.maximum(y, 0), lambda t, y, p: t - y, lambda t, y, p: y * jnp.exp(-t)):
        assert not dependence(rhs).has_switches
        assert not dependence(rhs).may_hide_pulse
    assert dependence(lambda t, y, p: jnp.exp(-t) - jnp.exp(-2 * t) - y).may_hide_pulse


def derivatives(problem, point):
    """The gradient by the adjoint, and by forward sensitivities."""
    adjoint = list(problem.evaluate(point, gradient=True).gradient.values())
    x, objective = (
        np.array([point[name] for name in problem.parameters], float),
        problem.definition.evaluator.objective,
    )
    with jax.enable_x64(True):
        members = Members(jnp.tile(x, (len(x), 1)), jnp.ones(len(x), bool), jnp.zeros(len(x), bool))

        @jax.jit
        def forward():
            changes = objective.tangents(objective.data, members, jnp.eye(len(x)), True).residuals
            return 2 * jnp.sum(changes * objective.values(objective.data, members, True).residuals, axis=1)

        return adjoint, np.asarray(forward())


@pytest.mark.slow
def test_the_derivatives_by_the_times_of_switches():
    names = ["array", "maximum", "shifted mod", "sine", "no closed form"]
    model = jaxfit.ODE(
        lambda t, y, p: [1.0 * PULSES[name](t, p[name]) for name in names],
        {f"{name}.": 0.0 for name in names},
    )
    point = dict(zip(names, [0.01, 0.02, 0.03, 0.04, 0.05], strict=True))
    data = {"time": [END]} | {f"{name}.": [-1.0] for name in names}
    problem = jaxfit.Problem(model, data, point, solver="rodas5p", rtol=1e-8)
    # The value is the sum of (w + 1)².
    for gradient in derivatives(problem, point):
        np.testing.assert_allclose(gradient, 2 * (np.array([*point.values()]) + 1), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_an_infusion_is_not_stepped_over(solver):
    model = jaxfit.ODE(lambda t, y, p: jnp.where((t >= 5) & (t < 7), 10.0, 0.0) - 0.1 * y, {"A": 0.0})
    simulated = jaxfit.Problem(model, solver=solver).simulate(times=[24]).A[0]
    assert simulated == pytest.approx(100 * -np.expm1(-0.2) * np.exp(-1.7), rel=1e-6)


@pytest.mark.slow
def test_a_fitted_lag_has_its_standard_error():
    model = jaxfit.ODE(lambda t, y, p: jnp.where(t < p["lag"], 0.0, p["k"] * (1 - y)), {"y": 0.0})
    data = {
        "time": [1, 2, 3, 4, 5, 6],
        "y": [0.01, 0.2242, 0.6397, 0.8136, 0.8974, 0.974],
        "y_SD": [0.02] * 6,
    }
    problem = jaxfit.Problem(model, data, {"lag": (0.1, 3), "k": (0.1, 3)}, solver="tsit5")
    result = jaxfit.fit(problem, "lm", start={"lag": 1.2, "k": 1}, max_evals=100)
    np.testing.assert_allclose(jaxfit.fisher(result).to_frame().standard_error, [0.045, 0.037], atol=6e-4)


@pytest.mark.slow
def test_narrow_bells_and_peaks_are_met_at_their_centres():
    def rhs(t, y, p):
        return [jnp.exp(-(((t - 61.3) / 1e-4) ** 2)) / 1e-4, jnp.exp(1e6 * (jnp.cos(t - 1) - 1)) * 1e3]

    problem = jaxfit.Problem(jaxfit.ODE(rhs, {"bell": 0, "peaks": 0}), solver="tsit5")
    expected = [np.sqrt(np.pi), 16 * 2e3 * np.pi * i0e(1e6)]
    np.testing.assert_allclose(problem.simulate(times=[END]).iloc[0, 1:], expected, rtol=1e-6)


def test_a_switch_within_a_loop_of_unknown_length_is_refused():
    def rhs(t, y, p):
        return lax.fori_loop(0, p["doses"].astype(int), lambda n, rate: rate + (abs(t - n) < 0.1), -y)

    with pytest.raises(jaxfit.InputError, match=r"loop of unknown length \(test_found_switches.py, line"):
        jaxfit.Problem(jaxfit.ODE(rhs, {"x": 0}), None, {"doses": 3}).simulate(times=[5])


@pytest.mark.slow
def test_the_steps_of_an_sde_end_at_its_switches():
    model = jaxfit.SDE(lambda t, y, p: 100 * (t % 3 > 2.99) + 0 * y, lambda t, y, p: 0 * y, {"x": 0}, dt=0.1)
    assert jaxfit.Problem(model, replicates=2).simulate(times=[10]).x[0] == pytest.approx(3)


@pytest.mark.slow
def test_a_smooth_pulse_in_a_model_file(tmp_path):
    path = tmp_path / "pulse.ant"
    path.write_text("species S = 1; relax: S -> ; 0.1 * (S - 1); pulse: -> S; 5 * exp(-(time - 60)^2)")
    table = jaxfit.read_problem(path, solver="tsit5").simulate(times=[0, 60, 72])
    assert table.S[2] == pytest.approx(1 + 5 * np.sqrt(np.pi) * np.exp(-1.2 + 0.05**2), rel=1e-6)


@pytest.mark.slow
def test_a_pulse_without_a_known_centre_is_met_by_the_outputs_or_by_a_longest_step():
    # Its area is 1, and its width 0.01 at the time 60.
    model = jaxfit.ODE(
        lambda t, y, p: t * jnp.exp(-((t * t - 3600) ** 2)) * 2 / np.sqrt(np.pi) + 0 * y, {"x": 0}
    )
    problem = jaxfit.Problem(model, solver="tsit5")
    for times in (np.linspace(0.005, 72.005, 3601), [60, 72]):
        assert problem.simulate(times=times).x.iloc[-1] == pytest.approx(1, rel=1e-6)
    assert problem.replace(max_step_size=0.02).simulate(times=[72]).x[0] == pytest.approx(1, rel=1e-6)


def test_a_longest_step_needs_a_solver_that_chooses_its_steps():
    model = jaxfit.ODE(lambda t, y, p: -y, {"x": 1})
    with pytest.raises(jaxfit.InputError, match="max_step_size"):
        jaxfit.Problem(model, max_step_size=0)
    with pytest.raises(jaxfit.InputError, match="dt0"):
        jaxfit.Problem(model, solver=diffrax.Euler(), dt0=0.1, max_step_size=1)


SPECIES, REACTIONS, TIMES = 3, 4, np.array([2.0, 5.0, 10.0])
PAIRS = [(i, j) for i in range(SPECIES) for j in range(i, SPECIES)]
FITTED = ["on", "length", "k0", "k1"]


def network_rates(y, p, feeding, xp):
    """Mass action. The network's structure is given by parameters, so that one compiled model serves all."""
    monomials = xp.array([*y, *(y[i] * y[j] for i, j in PAIRS)])
    rates = xp.array([1.0, 0, 0]) * feeding / p["length"]
    for n in range(REACTIONS):
        flux = p[f"k{n}"] * monomials[xp.asarray(p[f"law{n}"]).astype(int)]
        rates = rates + flux * xp.array([p[f"change{n}_{i}"] for i in range(SPECIES)])
    return rates


def random_network(seed):
    draws, reactants = np.random.default_rng(seed), [(i,) for i in range(SPECIES)] + PAIRS
    point = {
        "on": draws.uniform(0.1, 1.5),
        "length": 10 ** draws.uniform(-3, -0.5),
        "period": draws.uniform(2, 4),
    }
    for n in range(REACTIONS):
        law = draws.integers(len(reactants))
        change = np.eye(SPECIES)[draws.integers(SPECIES)] - np.bincount(reactants[law], minlength=SPECIES)
        point |= {f"k{n}": 10 ** draws.uniform(-1, 0.5), f"law{n}": float(law)}
        point |= {f"change{n}_{i}": change[i] for i in range(SPECIES)}
    return point


def feeds(p):
    starts = p["on"] + p["period"] * np.arange(5)
    return [starts, starts + p["length"]]


@functools.cache
def network_problem(declared, unit=1.0):
    """In a `unit` of time, of which the parameters know nothing."""

    def rhs(t, y, p):
        feeding = (t * unit >= p["on"]) & ((t * unit - p["on"]) % p["period"] < p["length"])
        return unit * network_rates(y, p, feeding, jnp)

    switch_times = [lambda p: jnp.concatenate(feeds(p)) / unit] if declared else []
    model = jaxfit.ODE(rhs, dict.fromkeys("ABC", 1.0), switch_times=switch_times)
    data = {"time": TIMES / unit} | {name: [0.0] * len(TIMES) for name in "ABC"}
    return jaxfit.Problem(model, data, random_network(0), solver="tsit5", rtol=1e-10, atol=1e-12)


def by_scipy(p):
    starts, ends = feeds(p)
    edges, y, total = np.unique([0, *starts, *ends, *TIMES]), np.ones(SPECIES), 0
    for start, end in zip(edges, edges[1:][edges[1:] <= TIMES[-1]], strict=False):
        solved = solve_ivp(
            lambda t, y, feeding: network_rates(y, p, feeding, np),
            (start, end),
            y,
            "DOP853",
            args=(np.any((starts <= start) & (start < ends)),),
            rtol=1e-12,
            atol=1e-14,
        )
        y = solved.y[:, -1]
        total += (end in TIMES) * y @ y
    return total


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_a_random_network_is_the_same_with_its_switches_declared_or_not(seed):
    point = random_network(seed)
    value = by_scipy(point)
    slopes = [
        (by_scipy(point | {name: point[name] + 1e-5}) - by_scipy(point | {name: point[name] - 1e-5})) / 2e-5
        for name in FITTED
    ]
    for problem in (network_problem(True), network_problem(False), network_problem(False, unit=1e12)):
        evaluation = problem.evaluate(point, gradient=True)
        assert evaluation.value == pytest.approx(value, rel=1e-7)
        gradient = [evaluation.gradient[name] for name in FITTED]
        np.testing.assert_allclose(gradient, slopes, atol=1e-5 * np.linalg.norm(slopes))
