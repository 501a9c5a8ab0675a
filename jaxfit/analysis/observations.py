"""Each measurement, beside what the model makes of it at one point."""

import math
from typing import NamedTuple

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE
from jaxfit.objective.likelihood.terms import for_each_model


class Observations(NamedTuple):
    """An entry for each measurement."""

    part: np.ndarray  # the label of its problem, in a joint one
    condition: np.ndarray
    variable: np.ndarray
    element: np.ndarray  # of an array, and else -1
    time: np.ndarray
    measured: np.ndarray
    censored: np.ndarray
    counts: np.ndarray  # whether the fit has used it
    held_out: np.ndarray
    distribution: np.ndarray
    unit: np.ndarray  # as in `Noise`
    predicted: np.ndarray
    residuals: np.ndarray
    precisions: np.ndarray
    costs: np.ndarray

    def only(self, rows: np.ndarray) -> "Observations":
        return Observations(*(column[rows] for column in self))

    def labels(self, column: str) -> np.ndarray:
        """Its variables or conditions, told apart between the problems of a joint one."""
        pairs = zip(self.part.tolist(), getattr(self, column).tolist(), strict=True)
        return np.array([": ".join(filter(None, pair)) for pair in pairs])

    def redrawn(self, random: np.random.Generator, noise: float = 1.0) -> np.ndarray:
        """New measurements about the predicted ones, with `noise` times the scatter. Limits stay limits."""
        is_drawn, counted = (self.precisions > 0) & ~self.censored, self.distribution == "negative_binomial"
        level, count = 1 / np.where(is_drawn, self.precisions, 1), len(self.time)
        scatter = (
            noise
            * level
            * np.where(
                self.distribution == "laplace", random.laplace(size=count), random.standard_normal(count)
            )
        )
        values = np.where(
            self.unit > 0, self.predicted * np.exp(self.unit * scatter), self.predicted + scatter
        )
        if (rows := counted & is_drawn).any():
            mean = np.maximum(self.predicted[rows], 0)
            values[rows] = random.poisson(random.gamma(level[rows], mean / level[rows]))
        return np.where(is_drawn, values, self.measured)

    def nllh_of_squares(self, is_scaled: bool) -> float:
        """For normal noise. If `is_scaled`, its common factor takes its most likely value."""
        own = self.only(self.counts)
        count, squares = len(own.time), float(np.sum(own.residuals**2))
        stretch = np.log(np.where(own.unit > 0, own.measured * own.unit, 1) / own.precisions).sum()
        scatter = count * (1 + math.log(max(squares, 1e-300) / count)) if is_scaled else squares
        return float(stretch + (scatter + count * math.log(2 * math.pi)) / 2)


def observed(problem: ProblemDefinition, theta: np.ndarray) -> Observations:
    """Measurements that are held out have their residuals too."""
    parts = problem.components
    whole = iter([own.objective.data_for(own.all_measurements) for own in parts.values()])
    data = for_each_model(
        lambda data: next(whole)._replace(tolerances=data.tolerances), problem.evaluator.data
    )
    with computing_on(problem.device or cpu_if_any()):  # one point does not repay compiling for a GPU
        found = problem.evaluator([""], theta[None], details=True, data=data)
    details = found.details
    if not np.isfinite(details.residuals).all():
        raise InputError(
            f"the model has no value for every measurement at these parameters: {found.failure[0]}"
        )
    stated = map(np.concatenate, zip(*(_stated(*part) for part in parts.items()), strict=True))
    computed = details.predicted, details.residuals, details.precisions, details.costs
    return Observations(*stated, *(column[0] for column in computed))


def _stated(label: str, part: Component) -> tuple[np.ndarray, ...]:
    data, noise = part.measurements, part.objective.noise
    arrays = [name for name in part.shapes[0] if any(math.prod(own[name]) > 1 for own in part.shapes)]
    is_plain = part.objective_name in WITHOUT_NOISE
    return (
        np.full(len(data.time), label),
        data.condition,
        data.variable,
        np.where(np.isin(data.variable, arrays), data.element, -1),
        data.time,
        data.value,
        data.censored,
        data.weight > 0,
        data.weight < part.all_measurements.weight,
        np.where(is_plain, "normal", noise.distribution),
        np.where(is_plain, 0, noise.unit),
    )
