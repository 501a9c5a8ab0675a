"""The objective of a problem: simulate, compare with the data, and add the penalty."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.core.tracing import Named, call_for_array
from jaxfit.objective.conditions import Conditions
from jaxfit.objective.function import as_scalar
from jaxfit.objective.measurements import Measurements
from jaxfit.objective.protocol import Values
from jaxfit.objective.readout import Probes, Readout, join
from jaxfit.objective.trajectory import Courses, Trajectory
from jaxfit.simulate.jobs import Tolerances
from jaxfit.simulate.settings import Settings

OBJECTIVES = ("chi2", "rmsd")
_ROUGH_RTOL = 1e-4


class Terms(NamedTuple):
    """How a simulation becomes a value."""

    objective: str
    residuals: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    penalty: Callable[..., Any] | None


class Data(NamedTuple):
    measured: Any
    weights: Any
    tolerances: Tolerances


class Details(NamedTuple):
    values: Values
    chi2: Array
    predicted: Array  # [member, measurement]
    simulated: Array  # [member]: whether those two hold


class SimulatedObjective:
    def __init__(
        self,
        conditions: Conditions,
        settings: Settings,
        tolerances: Tolerances,
        measurements: Measurements,
        courses: Courses | None,
        terms: Terms,
    ) -> None:
        self.names: Sequence[str] = conditions.parameters
        self.courses, self.terms, self.count = courses, terms, len(measurements.time)
        self.data = Data(measurements.value, measurements.weight, jax.tree.map(np.asarray, tolerances))
        probes = [Probes(*measurements[:4]), *([courses.probes] if courses else [])]
        self.readout = Readout(conditions, settings, join(probes))
        self.has_residuals, self.member_bytes = terms.cost is None, self.readout.member_bytes
        self.read: set[str] = set()  # by the user's functions
        numbers = np.zeros(sum(len(part.time) for part in probes))
        jax.eval_shape(self._compare, self.data, numbers, np.zeros(len(self.names)))

    def details(self, data: Data, theta: Array, active: Array, rough: Array) -> Details:
        rtol, atol, max_steps = data.tolerances
        slack = jnp.where(rough, jnp.maximum(_ROUGH_RTOL / rtol, 1), 1)
        numbers, failure = self.readout.run(theta, active, Tolerances(slack * rtol, slack * atol, max_steps))
        value, chi2, residuals = jax.vmap(self._compare, (None, 0, 0))(data, numbers, theta)
        simulated = failure == Failure.NONE
        failure = jnp.where(simulated & ~jnp.isfinite(value), Failure.BAD_VALUE, failure)
        return Details(Values(value, failure, residuals), chi2, numbers[:, : self.count], simulated)

    def values(self, data: Data, theta: Array, active: Array, rough: Array) -> Values:
        return self.details(data, theta, active, rough).values

    def from_squares(self, squares: Array, count: int) -> Array:
        if self.terms.objective == "rmsd":
            return jnp.sqrt(squares / (count - (self.terms.penalty is not None)))
        return squares

    def gradients(self, data: Data, theta: Array) -> None:
        return None

    def _compare(self, data: Data, numbers: Array, theta: Array) -> tuple[Array, Array, Array | None]:
        """One member's value, chi2 and residuals."""
        terms, predicted = self.terms, numbers[: self.count]
        p = Named(dict(zip(self.names, theta, strict=True)), self.read)
        residuals = jnp.where(data.weights == 0, 0, data.weights * (predicted - data.measured))
        squares = chi2 = jnp.sum(residuals**2)
        penalty = jnp.zeros(())
        if terms.penalty:
            penalty = as_scalar("the penalty", call_for_array("the penalty", terms.penalty, p))
        if self.courses:
            simulation = Trajectory(
                self.courses, numbers[self.count :], predicted, data.measured, data.weights
            )
        if terms.cost:
            cost = as_scalar(
                "the cost function", call_for_array("the cost function", terms.cost, simulation, p)
            )
            return cost + penalty, chi2, None
        if terms.residuals:
            residuals = call_for_array("the residual function", terms.residuals, simulation, p).ravel()
            squares = jnp.sum(residuals**2)
        if terms.penalty:  # its root is one more residual; so a negative one fails
            root = jnp.sqrt(penalty)
            residuals, squares = jnp.append(residuals, root), squares + root**2
        return self.from_squares(squares, len(residuals)), chi2, residuals
