"""A fitted objective as a function of its free parameters, and the compiled programs that evaluate it.

Throughout the analyses, `x` holds the free parameters in the search space, where each is on its own scale
(linear or log10). `theta` holds all parameters, on linear scale.
"""

import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Batch
from jaxfit.analysis.fitted import Fitted
from jaxfit.core.compilation import Use
from jaxfit.core.devices import placement
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.space import search_space
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.programs.compiler import compiled
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions, EvaluationInputs

# These three distances are shares of a parameter's `resolution`.
_HESSIAN_STEP = 1e-4  # the step of the differences that give the Hessian of a cost without residuals
_ON_BOUND = 1e-3  # a point that is nearer to a bound counts as on it
_SAME_POINT = 1e-4  # points that are nearer to each other count as one
_MAX_OTHER_POINTS = 255
# The compiled programs of each objective. All analyses of a fit share them.
_programs: "weakref.WeakKeyDictionary[Any, dict[Hashable, Any]]" = weakref.WeakKeyDictionary()


class FitPoint(NamedTuple):
    """A point with the objective's value and derivatives there, which together are a quadratic model."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray = np.zeros(0)  # empty if it is not known

    @classmethod
    def without_derivatives(cls, x: Any, value: float) -> "FitPoint":
        return cls(np.asarray(x), value, np.zeros_like(x))

    def without_curvature(self) -> "FitPoint":
        return FitPoint(self.x, self.value, self.gradient)


def lowest(points: Iterable[FitPoint]) -> FitPoint:
    return min(points, key=lambda point: point.value)


def highest(points: Iterable[FitPoint]) -> FitPoint:
    return max(points, key=lambda point: point.value)


class Landscape:
    """Evaluates a fit's objective, and counts the simulations. Use it within `Fitted.computing`.

    Attributes:
        names: The names of the free parameters.
        parameters: All parameters. The integers among them are fixed at their best values.
        best: The best fit, as a point `x`.
        inputs: The search space and the data, which the compiled programs take as an argument.
        space, layout: Those parts of them, as NumPy arrays.
        evaluation_counts: The simulations so far, indexed by `Failure`.
    """

    def __init__(self, fitted: Fitted) -> None:
        if not fitted.free:
            raise InputError("there is no free parameter to analyse; integers are held at their best values")
        self.fitted, self.objective, self.names = fitted, fitted.objective, fitted.free
        self.parameters = {
            name: parameter if name in self.names else Parameter(value, value, prior=parameter.prior)
            for (name, parameter), value in zip(fitted.parameters.items(), fitted.theta.tolist(), strict=True)
        }
        self.inputs = EvaluationInputs(*search_space(self.parameters), jax.device_put(fitted.data))
        self._host_inputs = jax.device_get(self.inputs)  # for programs on another device than the analysis
        self.space, self.layout = self._host_inputs.space, self._host_inputs.layout
        self.best = self.from_linear(fitted.theta[self.layout.free])
        self.evaluation_counts = np.zeros(len(Failure), int)
        self._stiff = not self.objective.traits.defers_stiff_solver

    def linear(self, x: np.ndarray) -> np.ndarray:
        """Return the free parameters on linear scale, even if they are beyond their bounds."""
        with np.errstate(over="ignore"):
            return np.where(self.layout.is_log, 10.0 ** np.where(self.layout.is_log, x, 0), x)

    def from_linear(self, values: np.ndarray) -> np.ndarray:
        """Invert `linear`, and keep the point within the bounds."""
        is_log = self.layout.is_log
        return self.clip(np.where(is_log, np.log10(np.where(is_log, np.maximum(values, 1e-300), 1)), values))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.space.lower, self.space.upper)

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """Return the scale of fine detail in each parameter. This is `Space.resolution` for NumPy arrays."""
        return np.minimum(self.space.size, np.maximum(abs(x), self.space.floor))

    def bound_sides(self, x: np.ndarray) -> np.ndarray:
        """Return -1 for a parameter on its lower bound, 1 on its upper bound, and otherwise 0."""
        margin = _ON_BOUND * self.resolution(x)
        return (self.space.upper - x <= margin).astype(int) - (x - self.space.lower <= margin)

    def names_where(self, mask: np.ndarray) -> list[str]:
        return list(itertools.compress(self.names, mask))

    @property
    def evaluations(self) -> int:
        return int(self.evaluation_counts.sum())

    def add_evaluations(self, evaluations: int, failures: Mapping[str, int]) -> None:
        """Count the simulations of an earlier call too. The arguments are those of its `Findings`."""
        counts = np.array([failures.get(failure.cause, 0) for failure in Failure])
        counts[Failure.NONE] = evaluations - counts.sum()
        self.evaluation_counts += counts

    def other_points(self, max_value: float = np.inf) -> np.ndarray:
        """Return the fit's other best sets and the ends of its searches, each once, the best first."""
        details, best_theta, free = self.fitted.result.details, self.fitted.theta, self.layout.free
        ends = [
            (start.value, *(start.end[name] for name in self.parameters))
            for start in details.starts
            if np.isfinite(start.value)
        ]
        table = np.reshape([*details.best_sets[1:], *ends], (-1, 1 + len(best_theta)))
        table = table[np.argsort(table[:, 0], kind="stable")]
        theta = table[~(table[:, 0] > max_value), 1:]
        # A fit stores NaN for the parameters that have a closed form.
        is_unsolved = np.isnan(theta).any(axis=1)
        theta = np.where(np.isnan(theta), best_theta, theta)

        # Of the points in one cell of a fine grid, only the best is kept. The best fit itself is in cell 0.
        cell_size = _SAME_POINT * self.resolution(self.best)
        cells = np.round((self.from_linear(theta[:, free]) - self.best) / cell_size)
        distinct = np.sort(np.unique(cells, axis=0, return_index=True)[1])
        has_same_integers = np.delete(theta == best_theta, free, axis=1).all(axis=1)
        kept = distinct[cells[distinct].any(axis=1) & has_same_integers[distinct]][:_MAX_OTHER_POINTS]
        self._fill_in_closed_forms(theta, kept[is_unsolved[kept]])
        return self.from_linear(theta[kept][:, free])

    def _fill_in_closed_forms(self, theta: np.ndarray, rows: np.ndarray) -> None:
        if not (len(rows) and (problem := self.fitted.problem)):
            return
        with self.fitted.computing():
            inner = InnerProblem(problem.evaluator, self.fitted.parameters, problem.closed_form)
            for row in rows:
                if point := inner.completed_point(dict(zip(self.parameters, theta[row], strict=True))):
                    theta[row] = list(point.values())

    def run(self, program: Callable[..., tuple[Any, Array]], *args: Any) -> Any:
        """Compile `program(evaluator, *args)` if need be, run it, and return its result.

        The program returns its result and its evaluation counts. It is first compiled without the stiff
        solver, which is slow to compile, and is run again with it once a simulation turns out to need it.
        """
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        programs = _programs.setdefault(self.objective, {})
        # Methods of equal objects are not equal themselves, but can share a compiled program.
        identity = (program.__self__, program.__name__) if inspect.ismethod(program) else program
        key = (identity, structure, shapes, placement())
        stiff = self._stiff or (key, True) in programs  # another analysis may have compiled that already
        if (key, stiff) not in programs:
            # A strong reference would keep the objective, and so its programs, alive for ever.
            evaluator = BatchFunctions(weakref.proxy(self.objective), stiff)
            digest = self.objective.digest
            description = digest and (digest, program, stiff)
            function = functools.partial(program, evaluator)
            programs[key, stiff] = compiled(function, *args, use=Use.OFTEN, description=description)
        result, counts = programs[key, stiff](*args)
        counts = np.asarray(counts)
        if counts[Failure.NEEDS_STIFF_SOLVER] and not stiff:
            self._stiff = True
            return self.run(program, *args)
        self.evaluation_counts += counts
        return result

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the objective at each row of `x`. It is infinite where the simulation fails."""
        size = 1 << max(len(x) - 1, 63).bit_length()  # a power of two, so that few sizes are compiled
        padded = np.r_[x, np.tile(self.best, (size - len(x), 1))]
        return np.asarray(self.run(_values, self.inputs, padded, np.arange(size) < len(x)))[: len(x)]

    def point_at(self, x: np.ndarray, exact: bool = False) -> FitPoint:
        """Return the point `x` with its value, gradient and curvature.

        For an objective with residuals, the curvature is the Fisher information plus the Hessian of any
        penalty. For any other, it is the Hessian. With `exact`, the model is differentiated automatically
        where that is possible. Otherwise finite differences are taken.
        """
        traits = self.objective.traits
        exact = traits.has_derivatives and (exact or traits.is_plain)

        def derivatives_at(points: np.ndarray) -> Any:
            program = _exact_derivatives if exact else _derivatives
            derivative = BatchFunctions(self.objective, stiff=True).derivative if exact else None
            with self.fitted.computing(derivative=derivative):
                return jax.device_get(self.run(program, self._host_inputs, points))

        if traits.has_residuals:
            (value,), (gradient,), (information,) = derivatives_at(x[None])
            return FitPoint(x, float(value), gradient, information + self.penalty_about(x).curvature)
        steps = np.diag(_HESSIAN_STEP * self.resolution(x))
        above, below = self.clip(x + steps), self.clip(x - steps)
        values, gradients, _ = derivatives_at(np.r_[x[None], above, below])
        hessian = np.subtract(*np.split(gradients[1:], 2)) / np.diag(above - below)[:, None]
        return FitPoint(x, float(values[0]), gradients[0], (hessian + hessian.T) / 2)

    def lacks_derivatives(self, x: np.ndarray) -> bool:
        """Whether the right-hand side jumps in such a way that `point_at` could only take differences."""
        if not self.objective.traits.may_jump:  # then a missing derivative has been counted as a failure
            return bool(self.evaluation_counts[Failure.NO_GRADIENT])
        with self.fitted.computing():
            return bool(self.run(_lacks_derivatives, self._host_inputs, x[None]))

    def penalty_about(self, x: np.ndarray) -> FitPoint:
        """Return the quadratic model of the user's penalties alone."""
        names, free = list(self.parameters), self.layout.free
        penalties = [
            (penalty, np.array([names.index(name) for name in part.parameters]))
            for part in self.fitted.components
            if (penalty := part.objective.comparison.penalty)
        ]
        if not penalties:
            return FitPoint(x, 0.0, np.zeros(len(x)), np.zeros((len(x), len(x))))
        total = safely(lambda theta: sum(penalty.at(theta[positions]) for penalty, positions in penalties))

        def derivatives(theta: Array) -> tuple[Array, Array, Array]:
            return total(theta), jax.jacfwd(total)(theta), jax.jacfwd(jax.jacfwd(total))(theta)

        theta, programs = self.layout.on_host(x), _programs.setdefault(self.objective, {})
        with self.fitted.computing():
            if "penalty" not in programs:
                programs["penalty"] = compiled(derivatives, theta)
            value, gradient, hessian = jax.device_get(programs["penalty"](theta))
        dtheta_dx = np.where(self.layout.is_log, np.log(10) * theta[free], 1)
        curvature = np.nan_to_num(hessian[np.ix_(free, free)]) * np.outer(dtheta_dx, dtheta_dx)
        return FitPoint(x, float(value), gradient[free] * dtheta_dx, curvature)


def _values(
    evaluator: BatchFunctions, inputs: EvaluationInputs, x: Array, active: Array
) -> tuple[Array, Array]:
    reply, evaluation_counts = evaluator.values(inputs, Batch.tight(x, active))
    return reply.values, evaluation_counts


class _WithFisherInformation:
    """An objective whose curvature is the Fisher information, and not the approximation that searches use."""

    def __init__(self, objective: Any) -> None:
        self._objective = objective

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        return self._objective.local_model(data, features)[0], self._objective.information(data, features)


def _derivatives(
    evaluator: BatchFunctions, inputs: EvaluationInputs, x: Array, exact: bool = False
) -> tuple[Any, Array]:
    objective: Any = _WithFisherInformation(evaluator.objective)
    return BatchFunctions(objective, evaluator.stiff).derivatives(inputs, Batch.tight(x), exact)


_exact_derivatives = functools.partial(_derivatives, exact=True)


def _lacks_derivatives(evaluator: BatchFunctions, inputs: EvaluationInputs, x: Array) -> tuple[Array, Any]:
    return evaluator.lacks_derivatives(inputs, Batch.tight(x)).any(), np.zeros(len(Failure), int)
