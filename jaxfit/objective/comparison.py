"""From simulated numbers to values: observe, compare with the data, and add up the terms."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import Named, call_for_array
from jaxfit.lanes.mapping import Mapped
from jaxfit.objective.closed_form.solution import ClosedForm
from jaxfit.objective.detailed import Details
from jaxfit.objective.function import as_scalar, violation
from jaxfit.objective.likelihood import terms
from jaxfit.objective.likelihood.objectives import CRITERIA, LIKELIHOODS, WITHOUT_NOISE, ObjectiveSpec
from jaxfit.objective.likelihood.penalty import Penalty
from jaxfit.objective.likelihood.terms import Data, Term
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.protocol import Members, Values
from jaxfit.objective.readout.observer import Observer
from jaxfit.objective.readout.trajectory import Courses, Trajectory

_MOST_ROWS_ON_LANES = 700  # the code grows with them, and beyond this XLA compiles sooner
_Part = tuple[Term, Array]  # with its features


class Rules(NamedTuple):
    goal: ObjectiveSpec
    observer: Observer
    noise: Noise
    parameters: Mapping[str, Parameter]  # in the order of a member's values
    courses: Courses | None
    constraints: Any  # `Penalties`, or None
    has_likelihood: bool
    closed_form: ClosedForm | None = None


class _Scatter(NamedTuple):
    """Of one member's measurements; see `Details`."""

    residuals: Array
    precisions: Array
    costs: Array
    features: Array
    chi2: Array
    nllh: Array


class Comparison:
    """
    Attributes:
        layout: The terms, each with the number of its features.
        read: The parameters that priors and the user's functions read.
    """

    def __init__(self, rules: Rules, data: Data) -> None:
        self.rules, self._names, count = rules, list(rules.parameters), len(data.measured)
        self._ends = np.cumsum([count, len(rules.courses.probes.time) if rules.courses else 0])
        is_posterior = rules.goal.objective == "posterior"
        self._priors = terms.prior_terms([own.prior for own in rules.parameters.values() if is_posterior])
        self.read = {self._names[position] for _, positions in self._priors for position in positions}
        self.penalty = (
            Penalty(rules.goal.penalty, rules.parameters, self.read) if rules.goal.penalty else None
        )
        self.layout: list[tuple[Term, int]] = []
        self._suits_lanes = count <= _MOST_ROWS_ON_LANES and not (any(rules.goal[1:]) or rules.constraints)
        self._on_lanes = Mapped(lambda data, own: self._of_member(data, *own))
        # This checks the user's functions, and notes the terms and what is read.
        numbers = np.zeros(len(rules.observer.probes.time))
        jax.eval_shape(self._of_member, data, numbers, np.zeros(len(self._names)))

    def __call__(
        self, data: Data, numbers: Array, members: Members, derivative: bool, lanes: bool
    ) -> Details:
        by_member = [name for name, column in data.columns.items() if np.ndim(column) == 2]
        if lanes and self._suits_lanes and not (derivative or by_member):
            shared = data._replace(tolerances=None)  # type: ignore[arg-type]
            if details := self._on_lanes(shared, (numbers, members.theta), members.active):
                return details
        axes = Data(**dict.fromkeys(Data._fields) | dict.fromkeys(by_member, 0)) if by_member else None  # type: ignore[arg-type]
        compare = safely(self._of_member) if derivative else self._of_member
        return jax.vmap(compare, (axes, 0, 0))(data, numbers, members.theta)

    def value(self, data: Data, numbers: Array, theta: Array) -> Array:
        """Of one member."""
        return self._of_member(data, numbers, theta).values.value

    def information(self, data: Data, features: Array) -> Array:
        parts = self._by_term(features)
        return jnp.concatenate(
            [jnp.broadcast_to(terms.information(term, data, own), own.shape) for term, own in parts]
        )

    def local_model(self, data: Data, features: Array) -> tuple[Array, Array]:
        parts = self._by_term(features)
        slopes = [jax.grad(safely(functools.partial(term.cost, data)))(own) for term, own in parts]
        bends = [jnp.broadcast_to(term.bends(data, own), own.shape) for term, own in parts]
        return jnp.concatenate(slopes), jnp.concatenate(bends)

    def _by_term(self, features: Array) -> list[_Part]:
        parts = jnp.split(features, np.cumsum([size for _, size in self.layout])[:-1])
        return [(term, part) for (term, _), part in zip(self.layout, parts, strict=True)]

    def _of_member(self, data: Data, numbers: Array, theta: Array) -> Details:
        rules, goal = self.rules, self.rules.goal
        theta = rules.closed_form.solve(data, numbers, theta) if rules.closed_form else theta
        predicted, courses, constrained = jnp.split(rules.observer.values(theta, numbers), self._ends)
        noise_levels = rules.observer.noise_levels(theta, numbers)
        scatter = self._scatter(data, predicted, noise_levels)
        others: list[_Part] = [(self.penalty, self.penalty.features(theta))] if self.penalty else []
        others += [(term, term.features(theta[at])) for term, at in self._priors]
        others += [(terms.Absolute(), rules.constraints(constrained))] if rules.constraints else []
        p = Named(dict(zip(self._names, theta, strict=True)) if any(goal[1:]) else {}, self.read)
        simulation = rules.courses and Trajectory(
            rules.courses, courses, predicted, data.measured, data.weights
        )
        value, features = self._total(data, scatter.features, others, simulation, p)
        is_defined = rules.noise.is_defined(predicted, noise_levels, data.weights)
        failure = jnp.where(is_defined, Failure.BAD_VALUE, Failure.NOT_POSITIVE)
        broken = goal.subject_to and violation(call_for_array("subject_to", goal.subject_to, simulation, p))
        values = Values(value, jnp.where(jnp.isfinite(value), Failure.NONE, failure), features, broken)
        totals = scatter.chi2, scatter.nllh
        return Details(values, jnp.array(True), *totals, predicted, scatter.costs, theta, *scatter[:2])

    def _scatter(self, data: Data, predicted: Array, noise_levels: Array) -> _Scatter:
        goal, noise = self.rules.goal, self.rules.noise
        deviations = noise.deviations(predicted, data.measured, data.weights)
        columns = deviations, jnp.log(noise_levels), data.measured, data.weights
        residuals, precisions = noise.residuals(*columns), noise.precisions(columns[1], data.weights)
        likelihoods = (
            noise.costs(*columns) if self.rules.has_likelihood else jnp.full_like(residuals, jnp.nan)
        )
        costs, own = residuals**2, residuals
        totals = costs.sum(), likelihoods.sum()
        if goal.objective in WITHOUT_NOISE:
            own = jnp.where(data.own_weights == 0, 0, data.own_weights * (predicted - data.measured))
            own, precisions = jnp.where(noise.censored, jnp.maximum(own, 0), own), data.own_weights
        if goal.residuals:
            return _Scatter(own, precisions, costs, own, *totals)
        if goal.objective in LIKELIHOODS:
            return _Scatter(own, precisions, likelihoods, jnp.concatenate(columns[:2]), *totals)
        costs = abs(own) if goal.objective == "sod" else own**2 / (1 + (goal.objective == "chi_sq"))
        return _Scatter(own, precisions, costs, own, *totals)

    def _total(
        self, data: Data, features: Array, others: list[_Part], simulation: Any, p: Named
    ) -> tuple[Array, Array | None]:
        """The value, and all its features. The user's own cost has none."""
        goal = self.rules.goal
        if goal.residuals:
            features = call_for_array("the residual function", goal.residuals, simulation, p).ravel()
            if not features.size:
                raise InputError("the residual function returns no residual")
        if goal.cost:
            cost = as_scalar(
                "the cost function", call_for_array("the cost function", goal.cost, simulation, p)
            )
            return cost + sum(term.cost(data, part) for term, part in others), None
        parts = [*self._first_terms(features), *others]
        self.layout = [(term, len(part)) for term, part in parts]
        value = jnp.asarray(sum(term.cost(data, part) for term, part in parts))
        return value, jnp.concatenate([part for _, part in parts])

    def _first_terms(self, features: Array) -> list[_Part]:
        rules, objective = self.rules, self.rules.goal.objective
        if objective == "rmsd":
            return [(terms.RootMeanSquare(), features)]
        term: Term = (
            terms.Absolute() if objective == "sod" else terms.Squares(0.5 if objective == "chi_sq" else 1)
        )
        if objective in CRITERIA:
            term = terms.LogMeanSquare(CRITERIA[objective], not rules.goal.residuals)
            if not self.penalty:
                free = sum(not own.fixed for own in rules.parameters.values())
                return [(term, features), (terms.Constant(2.0 * free), features[:0])]
        if objective in LIKELIHOODS:
            nothing = np.zeros(len(rules.observer.noise_levels), bool)
            term = terms.Likelihood(
                rules.noise, rules.closed_form.solved_levels if rules.closed_form else nothing
            )
        return [(term, features)]
