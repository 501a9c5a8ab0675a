"""From simulated numbers to values: apply the observables, compare with the data, and add up the terms."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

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
from jaxfit.objective.constraints.penalties import Penalties
from jaxfit.objective.detailed import Details
from jaxfit.objective.function import call_for_scalar, violation
from jaxfit.objective.likelihood import terms
from jaxfit.objective.likelihood.objectives import CRITERIA, LIKELIHOODS, WITHOUT_NOISE, ObjectiveSpec
from jaxfit.objective.likelihood.penalty import Penalty
from jaxfit.objective.likelihood.terms import Data, Term
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.protocol import Members, Values
from jaxfit.objective.readout.observer import Observer
from jaxfit.objective.readout.trajectory import CourseProbes, Trajectory

# Generated lane code grows with the number of measurements. Beyond this many, XLA compiles faster.
_MAX_ROWS_ON_LANES = 700


class ComparisonSetup(NamedTuple):
    """All that is fixed when a `Comparison` is compiled."""

    spec: ObjectiveSpec
    observer: Observer  # whose values are the measurements, then `courses`, then the probes of `constraints`
    noise: Noise
    parameters: Mapping[str, Parameter]  # in the order of a member's values
    courses: CourseProbes | None  # what the user's own functions can read
    constraints: Penalties | None
    has_likelihood: bool
    closed_form: ClosedForm | None = None


class _DataFit(NamedTuple):
    """How one member fits the measurements. All but `features` are explained in `Details`."""

    residuals: Array
    precisions: Array
    costs: Array
    features: Array
    chi2: Array
    nllh: Array


class Comparison:
    """Computes the `Details` of a population from its simulated numbers.

    Attributes:
        layout: The terms of the value, each with the number of its features. The first is the data's misfit.
        read: The parameters that priors and the user's functions read.
        penalty: The term of the user's penalty, if there is one.
    """

    def __init__(self, setup: ComparisonSetup, data: Data) -> None:
        self.setup, self._names = setup, list(setup.parameters)
        spec, count = setup.spec, len(data.measured)
        self._ends = np.cumsum([count, len(setup.courses.probes.time) if setup.courses else 0])
        priors = [parameter.prior for parameter in setup.parameters.values()]
        self._priors = terms.prior_terms(priors) if spec.objective == "posterior" else []
        self.read = {self._names[position] for _, positions in self._priors for position in positions}
        self.penalty = Penalty(spec.penalty, setup.parameters, self.read) if spec.penalty else None
        self.layout: list[tuple[Term, int]] = []
        self._suits_lanes = count <= _MAX_ROWS_ON_LANES and not (spec.functions or setup.constraints)
        self._on_lanes = Mapped(lambda data, member: self._of_member(data, *member))
        # Tracing it once checks the user's functions, and fills `layout` and `read`.
        numbers = np.zeros(len(setup.observer.probes.time))
        jax.eval_shape(self._of_member, data, numbers, np.zeros(len(self._names)))

    def __call__(
        self, data: Data, numbers: Array, members: Members, derivative: bool, lanes: bool
    ) -> Details:
        """Compare each member's simulated `numbers`, [member, probe], with the data.

        `derivative` says that the result will be differentiated, and `lanes` allows generated code.
        """
        # In a bootstrap, each member has measurements of its own.
        by_member = [name for name, column in data.columns.items() if np.ndim(column) == 2]
        if lanes and self._suits_lanes and not (derivative or by_member):
            shared = data._replace(tolerances=None)  # type: ignore[arg-type]
            if details := self._on_lanes(shared, (numbers, members.theta), members.active):
                return details  # it is None if lane code cannot express the comparison
        axes = Data._make(0 if name in by_member else None for name in Data._fields)
        compare = safely(self._of_member) if derivative else self._of_member
        return jax.vmap(compare, (axes, 0, 0))(data, numbers, members.theta)

    def value(self, data: Data, numbers: Array, theta: Array) -> Array:
        """Return the value of one member."""
        return self._of_member(data, numbers, theta).values.value

    def information(self, data: Data, features: Array) -> Array:
        """Return the Fisher information with respect to each feature of one member."""
        pairs = self._by_term(features)
        return jnp.concatenate([jnp.broadcast_to(term.information(data, x), x.shape) for term, x in pairs])

    def local_model(self, data: Data, features: Array) -> tuple[Array, Array]:
        """Return the value's slope and curvature with respect to each feature of one member."""
        pairs = self._by_term(features)
        slopes = [jax.grad(safely(functools.partial(term.cost, data)))(x) for term, x in pairs]
        curvatures = [jnp.broadcast_to(term.curvature(data, x), x.shape) for term, x in pairs]
        return jnp.concatenate(slopes), jnp.concatenate(curvatures)

    def _by_term(self, features: Array) -> list[tuple[Term, Array]]:
        parts = jnp.split(features, np.cumsum([size for _, size in self.layout])[:-1])
        return [(term, part) for (term, _), part in zip(self.layout, parts, strict=True)]

    def _of_member(self, data: Data, numbers: Array, theta: Array) -> Details:
        setup, spec = self.setup, self.setup.spec
        if setup.closed_form:
            theta = setup.closed_form.solve(data, numbers, theta)
        predicted, courses, constrained = jnp.split(setup.observer.values(theta, numbers), self._ends)
        levels = setup.observer.noise_levels(theta, numbers)
        fit = self._data_fit(data, predicted, levels)
        # The terms beside the misfit, each with its features.
        others: list[tuple[Term, Array]] = []
        if self.penalty:
            others.append((self.penalty, self.penalty.features(theta)))
        others += [(term, term.features(theta[positions])) for term, positions in self._priors]
        if setup.constraints:
            others.append((terms.Absolute(), setup.constraints(constrained)))
        # The two arguments of the user's own functions.
        p = Named(dict(zip(self._names, theta, strict=True)) if spec.functions else {}, self.read)
        simulation = None
        if setup.courses:
            simulation = Trajectory(setup.courses, courses, predicted, data.measured, data.weights)
        value, features = self._total(data, fit.features, others, simulation, p)
        is_defined = setup.noise.is_defined(predicted, levels, data.weights)
        cause = jnp.where(is_defined, Failure.BAD_VALUE, Failure.NOT_POSITIVE)
        broken = spec.subject_to and violation(call_for_array("subject_to", spec.subject_to, simulation, p))
        values = Values(value, jnp.where(jnp.isfinite(value), Failure.NONE, cause), features, broken)
        return Details(
            values,
            jnp.array(True),
            fit.chi2,
            fit.nllh,
            predicted,
            fit.costs,
            theta,
            fit.residuals,
            fit.precisions,
        )

    def _data_fit(self, data: Data, predicted: Array, levels: Array) -> _DataFit:
        spec, noise = self.setup.spec, self.setup.noise
        deviations, log_levels = noise.deviations(predicted, data.measured, data.weights), jnp.log(levels)
        residuals = noise.residuals(deviations, log_levels, data.measured, data.weights)
        precisions = noise.precisions(log_levels, data.weights)
        if self.setup.has_likelihood:
            nllh = noise.costs(deviations, log_levels, data.measured, data.weights)
        else:
            nllh = jnp.full_like(residuals, jnp.nan)
        squares = residuals**2
        if spec.objective in WITHOUT_NOISE:
            precisions = data.difference_weights
            residuals = jnp.where(precisions == 0, 0, precisions * (predicted - data.measured))
            residuals = jnp.where(noise.censored, jnp.maximum(residuals, 0), residuals)
        features = residuals
        if spec.residuals:
            costs = squares
        elif spec.objective in LIKELIHOODS:
            costs, features = nllh, jnp.concatenate([deviations, log_levels])
        elif spec.objective == "sod":
            costs = abs(residuals)
        else:
            costs = residuals**2 / (2 if spec.objective == "chi_sq" else 1)
        return _DataFit(residuals, precisions, costs, features, squares.sum(), nllh.sum())

    def _total(
        self,
        data: Data,
        features: Array,
        others: list[tuple[Term, Array]],
        simulation: Trajectory | None,
        p: Named,
    ) -> tuple[Array, Array | None]:
        """Return the value, and the features of all its terms. The user's own cost has none."""
        spec = self.setup.spec
        if spec.cost:
            cost = call_for_scalar("the cost function", spec.cost, simulation, p)
            return cost + sum(term.cost(data, x) for term, x in others), None
        if spec.residuals:
            features = call_for_array("the residual function", spec.residuals, simulation, p).ravel()
            if not features.size:
                raise InputError("the residual function returns no residual")
        pairs = [(self._misfit_term(), features), *others]
        self.layout = [(term, len(x)) for term, x in pairs]
        value = jnp.asarray(sum(term.cost(data, x) for term, x in pairs))
        return value, jnp.concatenate([x for _, x in pairs])

    def _misfit_term(self) -> Term:
        setup, objective = self.setup, self.setup.spec.objective
        if objective == "rmsd":
            return terms.RootMeanSquare()
        if objective == "sod":
            return terms.Absolute()
        if objective in CRITERIA:  # a penalty takes the place of the number of parameters
            free = 0 if self.penalty else sum(not parameter.fixed for parameter in setup.parameters.values())
            return terms.Akaike(CRITERIA[objective], 2.0 * free, of_data=not setup.spec.residuals)
        if objective in LIKELIHOODS and setup.noise.laws:  # without measurements, there is no misfit
            none = np.zeros(len(setup.observer.noise_levels), bool)
            solved = setup.closed_form.solved_levels if setup.closed_form else none
            return terms.NegativeLogLikelihood(setup.noise, solved)
        return terms.Squares(0.5 if objective == "chi_sq" else 1)
