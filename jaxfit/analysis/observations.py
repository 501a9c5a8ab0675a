"""Each measurement of a problem, beside the model's value for it at one point."""

import math
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE
from jaxfit.objective.likelihood.terms import for_each_model
from jaxfit.objective.noise.laplace import LaplaceNoise
from jaxfit.objective.noise.normal import NormalNoise

# These laws always draw first, and for every row, even where they are not used. That fixes the order in which
# the random numbers are taken, so that a seed gives the same data in every release.
_ALWAYS_DRAWING = (LaplaceNoise(), NormalNoise())


class Observations(NamedTuple):
    """A table with a row for each measurement."""

    component: np.ndarray  # the label of its component, which is empty unless the problem is joint
    condition: np.ndarray
    variable: np.ndarray
    element: np.ndarray  # its position in a variable that is an array, and else -1
    time: np.ndarray
    measured: np.ndarray
    censored: np.ndarray
    is_fitted: np.ndarray  # whether it counts in the objective's value
    held_out: np.ndarray
    law: np.ndarray  # of `NoiseLaw` objects
    log_unit: np.ndarray  # the natural logarithm of its scale's base, or 0 on linear scale
    predicted: np.ndarray
    residuals: np.ndarray  # the model less the data, in units of the noise
    precisions: np.ndarray  # 1 / the noise level
    costs: np.ndarray  # its part of the objective's value

    def only(self, rows: np.ndarray) -> "Observations":
        return Observations(*(column[rows] for column in self))

    @property
    def jacobians(self) -> np.ndarray:
        """The derivative of each measurement by its transformed value. It is 1 on linear scale."""
        return np.where(self.log_unit > 0, self.measured * self.log_unit, 1)

    def labels(self, column: str) -> np.ndarray:
        """Return the column "variable" or "condition", with the problem's label in a joint problem."""
        pairs = zip(self.component.tolist(), getattr(self, column).tolist(), strict=True)
        return np.array([": ".join(filter(None, pair)) for pair in pairs])

    def redrawn(self, random: np.random.Generator, noise: float = 1.0) -> np.ndarray:
        """Draw new measurements about the predicted ones, with `noise` times the noise level.

        A censored measurement keeps its detection limit.
        """
        is_drawn, is_log = (self.precisions > 0) & ~self.censored, self.log_unit > 0
        level = 1 / np.where(is_drawn, self.precisions, 1)
        centre = np.where(is_log, 0, self.predicted)  # on log scale, the logarithm of a factor is drawn
        drawn = np.zeros(len(centre))
        for law in dict.fromkeys([*_ALWAYS_DRAWING, *self.law]):
            mask = is_drawn & (self.law == law)
            if law in _ALWAYS_DRAWING:
                drawn[mask] = law.draw(random, centre, noise * level)[mask]
            else:
                drawn[mask] = law.draw(random, centre[mask], (noise if law.is_additive else 1) * level[mask])
        values = np.where(is_log, self.predicted * np.exp(self.log_unit * drawn), drawn)
        return np.where(is_drawn, values, self.measured)

    def nllh_of_squares(self, is_scaled: bool) -> float:
        """Return -log L for normal noise. With `is_scaled`, the noise has its most likely common factor."""
        used = self.only(self.is_fitted)
        count, squares = len(used.time), float(np.sum(used.residuals**2))
        log_levels = np.log(used.jacobians / used.precisions).sum()
        scatter = count * (1 + math.log(max(squares, 1e-300) / count)) if is_scaled else squares
        return float(log_levels + (scatter + count * math.log(2 * math.pi)) / 2)


def observed(problem: ProblemDefinition, theta: np.ndarray) -> Observations:
    """Evaluate the problem at `theta`. Measurements that are held out get their residuals too."""
    components = problem.components
    complete = (component.objective.data_for(component.all_measurements) for component in components.values())
    data = for_each_model(
        lambda data: next(complete)._replace(tolerances=data.tolerances), problem.evaluator.data
    )
    with computing_on(problem.device or cpu_if_any()):  # one point does not repay compiling for a GPU
        evaluation = problem.evaluator([""], theta[None], details=True, data=data)
    details = evaluation.details
    if not np.isfinite(details.residuals).all():
        raise InputError(
            f"the model has no value for every measurement at these parameters: {evaluation.failure[0]}"
        )
    tables = [_data_columns(label, component) for label, component in components.items()]
    return Observations(
        **{name: np.concatenate([table[name] for table in tables]) for name in tables[0]},
        predicted=details.predicted[0],
        residuals=details.residuals[0],
        precisions=details.precisions[0],
        costs=details.costs[0],
    )


def fitted_and_held_out(fitted: Fitted, purpose: str) -> Observations:
    """Evaluate the best fit, without the measurements of weight 0. `purpose` is for error messages."""
    observations = observed(fitted.measured_problem(purpose), fitted.theta)
    return observations.only(observations.is_fitted | observations.held_out)


def _data_columns(label: str, component: Component) -> dict[str, np.ndarray]:
    """Return the columns of `Observations` that do not depend on the parameters."""
    data, noise, stages = component.measurements, component.objective.noise, component.shapes
    # These are the variables that are arrays in some stage of the model.
    arrays = [name for name in stages[0] if any(math.prod(shapes[name]) > 1 for shapes in stages)]
    # An objective such as sos ignores the stated noise, and compares on linear scale.
    laws, log_unit = np.full(len(data.time), NormalNoise(), object), np.zeros(len(data.time))
    if component.objective_name not in WITHOUT_NOISE:
        log_unit = noise.log_unit
        for law, mask in noise.laws.items():
            laws[mask] = law
    return {
        "component": np.full(len(data.time), label),
        "condition": data.condition,
        "variable": data.variable,
        "element": np.where(np.isin(data.variable, arrays), data.element, -1),
        "time": data.time,
        "measured": data.value,
        "censored": data.censored,
        "is_fitted": data.weight > 0,
        "held_out": data.weight < component.all_measurements.weight,
        "law": laws,
        "log_unit": log_unit,
    }
