"""Classic stiff problems, DAEs and events against SciPy or the exact solution, and the solvers' orders.

The status is 1 at an error of 1e-6, or if a solver does not show its order.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

MAX_ERROR, RTOL = 1e-6, 1e-9
GRAVITY, RESTITUTION = 9.81, 0.8
ORDERS = {jaxfit.Rodas4: 4, jaxfit.Rodas5P: 5}

SolvedModel = tuple[jaxfit.ODE, np.ndarray, np.ndarray]  # a model, times, and its states at those times


def solve_with_scipy(rhs: Callable[..., Any], initial: list[float], times: np.ndarray) -> np.ndarray:
    return solve_ivp(rhs, (0, times[-1]), initial, "LSODA", times, args=({},), rtol=1e-13, atol=1e-18).y.T


def ode_case(rhs: Callable[..., Any], initial: list[float], times: np.ndarray) -> SolvedModel:
    states = {f"y{number}": value for number, value in enumerate(initial)}
    return jaxfit.ODE(rhs, states), times, solve_with_scipy(rhs, initial, times)


def robertson(t: Any, y: Any, p: Any) -> list[Any]:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def robertson_ode() -> SolvedModel:
    return ode_case(robertson, [1, 0, 0], np.logspace(-4, 8, 25))


def robertson_dae() -> SolvedModel:
    ode, times, expected = robertson_ode()
    model = jaxfit.DAE(lambda t, y, p: [*robertson(t, y, p)[:2], y.sum() - 1], ode.initial, mass=[1, 1, 0])
    return model, times, expected


def hires() -> SolvedModel:
    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        binding = 280 * y[5] * y[7]
        return [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding - 1.81 * y[6],
            1.81 * y[6] - binding,
        ]

    return ode_case(rhs, [1, 0, 0, 0, 0, 0, 0, 0.0057], np.geomspace(0.1, 321.8122, 25))


def van_der_pol() -> SolvedModel:
    return ode_case(
        lambda t, y, p: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], np.linspace(0, 3000, 13)
    )


def pendulum() -> SolvedModel:
    """A DAE in Cartesian coordinates, with its constraint differentiated twice. SciPy solves the angle."""
    model = jaxfit.DAE(
        lambda t, y, p: [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - GRAVITY],
        {"x": 1.0, "y": 0.0, "u": 0.0, "v": 0.0},
        algebraic={"tension": 1.0},
        constraints=lambda t, y, p: y[2] ** 2 + y[3] ** 2 - GRAVITY * y[1] - y[4] * (y[0] ** 2 + y[1] ** 2),
    )
    times = np.linspace(0, 5, 21)
    angle, speed = solve_with_scipy(lambda t, y, p: [y[1], -GRAVITY * np.sin(y[0])], [np.pi / 2, 0], times).T
    sin, cos = np.sin(angle), np.cos(angle)
    return model, times, np.c_[sin, -cos, speed * cos, speed * sin, speed**2 + GRAVITY * cos]


def bouncing_ball() -> SolvedModel:
    bounce = jaxfit.Event(
        lambda t, y, p: {"v": -RESTITUTION * y[1]}, condition=lambda t, y, p: y[0], direction=-1
    )
    model = jaxfit.ODE(lambda t, y, p: [y[1], -GRAVITY], {"x": 1.0, "v": 0.0}, events=[bounce])
    times = np.linspace(0, 3.8, 39)
    # The drop is the second half of a flight that would have begun before time 0.
    launch_speeds = np.sqrt(2 * GRAVITY) * RESTITUTION ** np.arange(30)
    launch_times = (2 * np.cumsum(np.r_[0, launch_speeds]) - launch_speeds[0]) / GRAVITY
    flight = np.searchsorted(launch_times, times) - 1
    time_in_flight, speed = times - launch_times[flight], launch_speeds[flight]
    return (
        model,
        times,
        np.c_[speed * time_in_flight - GRAVITY * time_in_flight**2 / 2, speed - GRAVITY * time_in_flight],
    )


CASES = {
    "Robertson, DAE": robertson_dae,
    "bouncing ball": bouncing_ball,
    "Robertson, ODE": robertson_ode,
    "HIRES": hires,
    "Van der Pol, mu = 1000": van_der_pol,
    "pendulum, index 1": pendulum,
}


def worst_error(case: SolvedModel, solver: str) -> float:
    model, times, expected = case
    problem = jaxfit.Problem(model, solver=solver, rtol=RTOL, atol=1e-4 * RTOL, max_steps=100_000)
    simulated = problem.simulate(times=times)[list(model.initial)].to_numpy()
    return float(np.max(abs(simulated - expected) / abs(expected).max(axis=0)))


def observed_orders(solver: diffrax.AbstractSolver) -> np.ndarray:
    """The orders that halving the step shows, on a nonlinear system with the solution (sin t, cos 2t)."""

    def exact(t: Any) -> jax.Array:
        return jnp.array([jnp.sin(t), jnp.cos(2 * t)])

    def coupling(y: jax.Array) -> jax.Array:
        return jnp.array([y[0] * y[1] - jnp.exp(y[0]), jnp.sin(y[0]) - y[1] ** 3])

    term = diffrax.ODETerm(lambda t, y, args: coupling(y) - coupling(exact(t)) + jax.jacfwd(exact)(t))
    solve = jax.jit(functools.partial(diffrax.diffeqsolve, term, solver, 0.0, 2.0))
    with jax.enable_x64(True):
        errors = [solve(2 / steps, exact(0.0)).ys[0] - exact(2.0) for steps in (32, 64, 128, 256)]
        return -np.diff(np.log2(np.linalg.norm(errors, axis=1)))


def main() -> bool:
    options = harness.start(harness.make_parser(__doc__, cap=300))
    report, passed = Report("stiff_solvers", options.quick), []
    solvers = ["auto"] if options.quick else ["auto", "rodas4", "rodas5p"]
    names = list(CASES)[:2] if options.quick else list(CASES)
    report.say(f"The worst error at rtol {RTOL:g}, as a share of the state's largest size.")
    for name in names:
        case = CASES[name]()
        errors = {solver: worst_error(case, solver) for solver in solvers}
        passed.append(all(error < MAX_ERROR for error in errors.values()))
        report.row({"case": name, **errors, f"under {MAX_ERROR:g}": passed[-1]})
    for solver, order in ORDERS.items():
        observed = observed_orders(solver())
        passed.append(abs(observed[-1] - order) < 0.3)
        halvings = ", ".join(f"{value:.2f}" for value in observed)
        report.row({"solver": solver.__name__, "order": order, "observed": halvings, "shown": passed[-1]})
    return not all(passed)
