"""Non-stiff problems, each written twice: as a `jaxfit.Problem`, and as chi2 through `diffeqsolve`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxfit
from benchmarks.common import harness

MAX_STEPS = 100_000


class DiffraxCase(NamedTuple):
    problem: jaxfit.Problem
    diffrax_chi2: Callable[..., Any]  # takes a batch [member, parameter] and a tolerance
    population: np.ndarray  # [member, parameter]
    diffrax_batch_sizes: tuple[int, ...]  # those that are tried; the second is used to measure errors


def random_circuits(count: int) -> np.ndarray:
    return harness.import_prototype("gap_gene_lanes").random_circuits(np.random.default_rng(0), count)


def _circuit_case(problem: jaxfit.Problem, vector_field: Callable[..., Any]) -> DiffraxCase:
    stock = harness.import_prototype("gap_gene_lanes").stock

    def chi2(batch: Any, tolerance: Any) -> Any:
        return jnp.sum(stock(diffrax.Tsit5(), tolerance, vector_field)(batch) ** 2, axis=1)

    return DiffraxCase(problem, chi2, random_circuits(512), (8, 32, 256))


def gap_gene() -> DiffraxCase:
    problem = jaxfit.models.gap_gene(harness.CIRCUIT_FILE)
    return _circuit_case(problem, harness.import_prototype("gap_gene_lanes").vector_field)


def plain_gap_gene() -> DiffraxCase:
    """Gap-gene as a user might write it: with matrix products, and nothing computed ahead of the solver.

    Both sides call the same right-hand side, that of the prototype in the reference files.
    """
    plain, circuit = harness.import_prototype("one_member"), harness.import_prototype("gap_gene_data")
    initial, early, late = circuit.load()  # the time intervals before and after the nuclei divide
    genes = ("hb", "Kr", "gt", "kni")
    keys = ("start", "end", "producing", "inputs_at_start", "inputs_at_end")
    parameters = {f"x{i}": pair for i, pair in enumerate(zip(circuit.LOWER, circuit.UPPER, strict=True))}

    def rhs(t: Any, v: Any, p: Any) -> Any:
        return plain.rhs(t, v, jnp.stack([p[name] for name in parameters]), {key: p[key] for key in keys})

    def inputs(intervals: list[Any]) -> dict[str, jaxfit.Input]:
        starts = [interval.start for interval in intervals]
        return {
            key: jaxfit.Input(starts, [vars(interval)[key] for interval in intervals], "constant")
            for key in keys
        }

    measured = [interval for interval in early + late if interval.weight.any()]
    data = {"time": [interval.end for interval in measured]}
    for row, gene in enumerate(genes):
        for column, key in ((gene, "data"), (f"{gene}_weight", "weight")):
            data[column] = np.full((len(measured), len(circuit.PARENT)), np.nan)
            for cells, interval in zip(data[column], measured, strict=True):
                cells[: interval.data.shape[1]] = vars(interval)[key][row]
    division = jaxfit.Stage(circuit.DIVISION, enter=lambda t, v, p: v[:, circuit.PARENT], inputs=inputs(late))
    model = jaxfit.ODE(rhs, dict(zip(genes, initial, strict=True)), inputs=inputs(early), stages=[division])
    return _circuit_case(jaxfit.Problem(model, data, parameters), plain.through(lambda function: function))


def _solve_with_diffrax(model: jaxfit.ODE, times: np.ndarray, p: dict[str, Any], tolerance: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.stack(model.rhs(t, y, p))),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        jnp.array(list(model.initial.values())),
        p,
        saveat=diffrax.SaveAt(ts=times) if len(times) > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        max_steps=MAX_STEPS,
        throw=False,
    ).ys


def _fully_measured_case(
    model: jaxfit.ODE, bounds: dict[str, Any], times: np.ndarray, levels: np.ndarray
) -> DiffraxCase:
    """A case whose data are `levels` [time, state], with members that are log-uniform within the bounds."""

    @functools.partial(jnp.vectorize, excluded={1}, signature="(n)->()")
    def chi2(x: Any, tolerance: Any) -> Any:
        p = dict(zip(bounds, x, strict=True))
        return jnp.sum((_solve_with_diffrax(model, times, p, tolerance) - levels) ** 2)

    data = {"time": times} | dict(zip(model.initial, levels.T, strict=True))
    lower, upper = np.log(list(bounds.values())).T
    population = np.exp(np.random.default_rng(0).uniform(lower, upper, (4096, len(bounds))))
    problem = jaxfit.Problem(model, data, bounds, max_steps=MAX_STEPS)
    return DiffraxCase(problem, chi2, population, (16, 128, 1024, 4096))


def _case_around(model: jaxfit.ODE, truth: dict[str, float], times: np.ndarray) -> DiffraxCase:
    """A case whose data have 5% noise, with members within a factor of three of the truth."""
    levels = jaxfit.Problem(model, parameters=truth).simulate(times=times)[list(model.initial)].to_numpy()
    noisy = levels * np.random.default_rng(0).normal(1, 0.05, levels.shape)
    return _fully_measured_case(
        model, {name: (value / 3, value * 3) for name, value in truth.items()}, times, noisy
    )


def lotka_volterra() -> DiffraxCase:
    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        prey, predator = y
        eaten = p["b"] * prey * predator
        return [p["a"] * prey - eaten, eaten - p["c"] * predator]

    model = jaxfit.ODE(rhs, {"prey": 10.0, "predator": 5.0})
    return _case_around(model, {"a": 1.0, "b": 0.1, "c": 1.5}, np.linspace(1, 20, 20))


def seir() -> DiffraxCase:
    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        susceptible, exposed, infectious, _ = y
        infection = p["beta"] * susceptible * infectious / 1000
        onset, recovery = p["sigma"] * exposed, p["gamma"] * infectious
        return [-infection, infection - onset, onset - recovery, recovery]

    model = jaxfit.ODE(rhs, {"S": 990.0, "E": 0.0, "I": 10.0, "R": 0.0})
    return _case_around(model, {"beta": 0.5, "sigma": 0.2, "gamma": 0.1}, np.linspace(5, 150, 30))


def phosphorelay() -> DiffraxCase:
    built_in = jaxfit.models.phosphorelay()
    bounds = {name: (parameter.lower, parameter.upper) for name, parameter in built_in.parameters.items()}
    case = _fully_measured_case(
        built_in.model, bounds, np.array([10.0]), np.array([[90.0, 20, 70, 10, 80, 30]])
    )
    return case._replace(
        problem=built_in, population=case.population[:1024], diffrax_batch_sizes=(4, 32, 256, 1024)
    )


CASES = {
    "gap-gene": gap_gene,
    "plain-gap-gene": plain_gap_gene,
    "lotka-volterra": lotka_volterra,
    "seir": seir,
    "phosphorelay": phosphorelay,
}
