"""Non-stiff problems, each as a `jaxfit.Problem` and as chi2 of one member through `diffeqsolve`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np

import harness
import jaxfit

MAX_STEPS = 100_000


class Case(NamedTuple):
    problem: jaxfit.Problem
    stock_chi2: Callable[..., Any]  # of a batch [member, parameter] and a tolerance
    population: np.ndarray
    stock_batches: tuple[int, ...]


def random_circuits(count: int) -> np.ndarray:
    return harness.prototype("gap_gene_lanes").random_circuits(np.random.default_rng(0), count)


def _circuit_case(problem: jaxfit.Problem, vector_field: Callable[..., Any]) -> Case:
    stock = harness.prototype("gap_gene_lanes").stock

    def chi2(batch: Any, tolerance: Any) -> Any:
        return jnp.sum(stock(diffrax.Tsit5(), tolerance, vector_field)(batch) ** 2, axis=1)

    return Case(problem, chi2, random_circuits(512), (8, 32, 256))


def gap_gene() -> Case:
    problem = jaxfit.models.gap_gene(harness.CIRCUIT_FILE)
    return _circuit_case(problem, harness.prototype("gap_gene_lanes").vector_field)


def plain_gap_gene() -> Case:
    """Both sides call the prototype's `rhs`, which has matrix products and nothing lifted out."""
    plain, circuit = harness.prototype("one_member"), harness.prototype("gap_gene_data")
    initial, early, late = circuit.load()
    genes, keys = ("hb", "Kr", "gt", "kni"), ("start", "end", "producing", "inputs_at_start", "inputs_at_end")
    parameters = {f"x{i}": pair for i, pair in enumerate(zip(circuit.LOWER, circuit.UPPER, strict=True))}

    def rhs(t: Any, v: Any, p: Any) -> Any:
        return plain.rhs(t, v, jnp.stack([p[name] for name in parameters]), {key: p[key] for key in keys})

    def inputs(parts: list[Any]) -> dict[str, jaxfit.Input]:
        starts = [part.start for part in parts]
        return {key: jaxfit.Input(starts, [vars(part)[key] for part in parts], "constant") for key in keys}

    measured = [part for part in early + late if part.weight.any()]
    data = {"time": [part.end for part in measured]}
    for row, gene in enumerate(genes):
        for column, key in ((gene, "data"), (f"{gene}_weight", "weight")):
            data[column] = np.full((len(measured), len(circuit.PARENT)), np.nan)
            for cells, part in zip(data[column], measured, strict=True):
                cells[: part.data.shape[1]] = vars(part)[key][row]
    division = jaxfit.Stage(circuit.DIVISION, enter=lambda t, v, p: v[:, circuit.PARENT], inputs=inputs(late))
    model = jaxfit.ODE(rhs, dict(zip(genes, initial, strict=True)), inputs=inputs(early), stages=[division])
    return _circuit_case(jaxfit.Problem(model, data, parameters), plain.through(lambda function: function))


def _stock_courses(model: jaxfit.ODE, times: np.ndarray, p: dict[str, Any], tolerance: Any) -> Any:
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


def _small_case(model: jaxfit.ODE, bounds: dict[str, Any], times: np.ndarray, levels: np.ndarray) -> Case:
    """All states are measured, and members are log-uniform within the bounds."""

    @functools.partial(jnp.vectorize, excluded={1}, signature="(n)->()")
    def chi2(x: Any, tolerance: Any) -> Any:
        p = dict(zip(bounds, x, strict=True))
        return jnp.sum((_stock_courses(model, times, p, tolerance) - levels) ** 2)

    data = {"time": times} | dict(zip(model.initial, levels.T, strict=True))
    lower, upper = np.log(list(bounds.values())).T
    population = np.exp(np.random.default_rng(0).uniform(lower, upper, (4096, len(bounds))))
    problem = jaxfit.Problem(model, data, bounds, max_steps=MAX_STEPS)
    return Case(problem, chi2, population, (16, 128, 1024, 4096))


def _around(model: jaxfit.ODE, truth: dict[str, float], times: np.ndarray) -> Case:
    """Data with 5% noise, and members within a factor of three of the truth."""
    levels = jaxfit.Problem(model, parameters=truth).simulate(times=times)[list(model.initial)].to_numpy()
    noisy = levels * np.random.default_rng(0).normal(1, 0.05, levels.shape)
    return _small_case(model, {name: (value / 3, value * 3) for name, value in truth.items()}, times, noisy)


def lotka_volterra() -> Case:
    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        prey, predator = y
        eaten = p["b"] * prey * predator
        return [p["a"] * prey - eaten, eaten - p["c"] * predator]

    model = jaxfit.ODE(rhs, {"prey": 10.0, "predator": 5.0})
    return _around(model, {"a": 1.0, "b": 0.1, "c": 1.5}, np.linspace(1, 20, 20))


def seir() -> Case:
    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        susceptible, exposed, infectious, _ = y
        infection = p["beta"] * susceptible * infectious / 1000
        onset, recovery = p["sigma"] * exposed, p["gamma"] * infectious
        return [-infection, infection - onset, onset - recovery, recovery]

    model = jaxfit.ODE(rhs, {"S": 990.0, "E": 0.0, "I": 10.0, "R": 0.0})
    return _around(model, {"beta": 0.5, "sigma": 0.2, "gamma": 0.1}, np.linspace(5, 150, 30))


def phosphorelay() -> Case:
    built_in = jaxfit.models.phosphorelay()
    bounds = {name: (parameter.lower, parameter.upper) for name, parameter in built_in.parameters.items()}
    case = _small_case(built_in.model, bounds, np.array([10.0]), np.array([[90.0, 20, 70, 10, 80, 30]]))
    return case._replace(
        problem=built_in, population=case.population[:1024], stock_batches=(4, 32, 256, 1024)
    )


CASES = {
    "gap-gene": gap_gene,
    "plain-gap-gene": plain_gap_gene,
    "lotka-volterra": lotka_volterra,
    "seir": seir,
    "phosphorelay": phosphorelay,
}
