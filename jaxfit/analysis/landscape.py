"""A fitted objective over its free parameters, each on its own scale, and the programs that explore it."""

import functools
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Batch
from jaxfit.analysis.fitted import Fitted
from jaxfit.core.compilation import Use, compiled
from jaxfit.core.devices import placement
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.space import search_space
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.runtime.evaluators.compiled import Compiled, Setting

_DIFFERENCE = 1e-4  # between the gradients that give the curvature of a plain cost, as a share of resolution
_ON_BOUND = 1e-3  # of the resolution
_SAME_POINT = 1e-4  # of the resolution
_MOST_OTHER_POINTS = 255
_programs: "weakref.WeakKeyDictionary[Any, dict[Hashable, Any]]" = weakref.WeakKeyDictionary()


class Local(NamedTuple):
    """The objective about one point."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray


class Landscape:
    """It counts the simulations that are made through it. Use it within `Fitted.computing`."""

    def __init__(self, fitted: Fitted) -> None:
        if not fitted.free:
            raise InputError("there is no free parameter to analyse; integers are held at their best values")
        self.fitted, self.objective, self.names = fitted, fitted.objective, fitted.free
        self.parameters = {
            name: own if name in self.names else Parameter(value, value, prior=own.prior)
            for (name, own), value in zip(fitted.parameters.items(), fitted.theta.tolist(), strict=True)
        }
        self.setting = Setting(*search_space(self.parameters), jax.device_put(fitted.data))
        self._on_host = jax.device_get(self.setting)  # for programs on another device than the analysis
        self.space, self.layout = self._on_host[:2]
        self.best = self.scaled(fitted.theta)
        self.evaluation_counts = np.zeros(len(Failure), int)
        self._stiff = not self.objective.traits.defers_stiff_solver

    def scaled(self, theta: np.ndarray) -> np.ndarray:
        """From all parameters on linear scale."""
        return self.from_linear(theta[..., self.layout.free])

    def from_linear(self, free: np.ndarray) -> np.ndarray:
        """The inverse of `linear`, within the bounds."""
        is_log = self.layout.is_log
        x = np.where(is_log, np.log10(np.where(is_log, np.maximum(free, 1e-300), 1)), free)
        return np.clip(x, self.space.lower, self.space.upper)

    def linear(self, x: np.ndarray) -> np.ndarray:
        """Of the free parameters, even beyond their bounds."""
        with np.errstate(over="ignore"):
            return np.where(self.layout.is_log, 10.0 ** np.where(self.layout.is_log, x, 0), x)

    def resolution(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self.space.size, np.maximum(abs(x), self.space.floor))

    def sides(self, x: np.ndarray) -> np.ndarray:
        """-1 on the lower bound, 1 on the upper one, and else 0."""
        near = _ON_BOUND * self.resolution(x)
        return (self.space.upper - x <= near).astype(int) - (x - self.space.lower <= near)

    def other_points(self, highest: float = np.inf) -> np.ndarray:
        """The fit's other good sets and the ends of its searches, the best first, up to that value."""
        result, theta = self.fitted.result, self.fitted.theta
        ends = [
            (start.value, *(start.end[name] for name in self.parameters))
            for start in result.details.starts
            if np.isfinite(start.value)
        ]
        rows = np.reshape([*result.details.best_sets[1:], *ends], (-1, 1 + len(theta)))
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        rows = rows[~(rows[:, 0] > highest), 1:]
        is_unsolved, rows = np.isnan(rows).any(axis=1), np.where(np.isnan(rows), theta, rows)
        held = np.setdiff1d(np.arange(len(theta)), self.layout.free)
        cells = np.round((self.scaled(rows) - self.best) / (_SAME_POINT * self.resolution(self.best)))
        distinct = np.sort(np.unique(cells, axis=0, return_index=True)[1])
        is_other = cells[distinct].any(axis=1) & (rows[distinct][:, held] == theta[held]).all(axis=1)
        kept = distinct[is_other][:_MOST_OTHER_POINTS]
        self._solve(rows, kept[is_unsolved[kept]])
        return self.scaled(rows[kept])

    def _solve(self, theta: np.ndarray, rows: np.ndarray) -> None:
        """Puts the parameters that have a closed form into those rows, as a fit does not store them."""
        if not (len(rows) and (problem := self.fitted.problem)):
            return
        with self.fitted.computing():
            inner = InnerProblem(problem.evaluator, self.fitted.parameters, problem.closed_form)
            for row in rows:
                if point := inner.completed_point(dict(zip(self.parameters, theta[row], strict=True))):
                    theta[row] = list(point.values())

    def run(self, function: Callable[..., tuple[Any, Array]], *args: Any) -> Any:
        """Compiled, `function(objective, stiff, *args)` gives a result and the tally of its simulations."""
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        known = _programs.setdefault(self.objective, {})
        key = (function, structure, shapes, placement())
        stiff = self._stiff or (key, True) in known
        if (key, stiff) not in known:
            known[key, stiff] = compiled(
                functools.partial(function, weakref.proxy(self.objective), stiff),
                *args,
                use=Use.OFTEN,
            )
        found, evaluation_counts = known[key, stiff](*args)
        if (evaluation_counts := np.asarray(evaluation_counts))[Failure.NEEDS_STIFF_SOLVER] and not stiff:
            self._stiff = True
            return self.run(function, *args)
        self.evaluation_counts += evaluation_counts
        return found

    def values(self, x: np.ndarray) -> np.ndarray:
        """Infinite where there is none."""
        size = 1 << max(len(x) - 1, 63).bit_length()
        rows = np.r_[x, np.tile(self.best, (size - len(x), 1))]
        return np.asarray(self.run(_values, self.setting, rows, np.arange(size) < len(x)))[: len(x)]

    def local(self, x: np.ndarray, exact: bool = False) -> Local:
        """The curvature is Fisher's information or, for a plain cost, the Hessian.

        A penalty adds its Hessian to the information. `exact` takes derivatives.
        """
        traits = self.objective.traits
        program = _exact_slopes if traits.has_derivatives and (exact or traits.is_plain) else _slopes

        def slopes_at(points: np.ndarray) -> Any:
            derivative = Compiled(self.objective, True).derivative if program is _exact_slopes else None
            with self.fitted.computing(None, derivative):  # too little work for a GPU
                return jax.device_get(self.run(program, self._on_host, points))

        if traits.has_residuals:
            value, gradient, curvature = (own[0] for own in slopes_at(x[None]))
            return Local(x, float(value), gradient, curvature + self.penalty_about(x).curvature)
        steps = np.diag(_DIFFERENCE * self.resolution(x))
        above, below = (np.clip(x + own, self.space.lower, self.space.upper) for own in (steps, -steps))
        values, gradients, _ = slopes_at(np.r_[x[None], above, below])
        hessian = np.subtract(*np.split(gradients[1:], 2)) / np.diag(above - below)[:, None]
        return Local(x, float(values[0]), gradients[0], (hessian + hessian.T) / 2)

    def lacks_derivatives(self, x: np.ndarray) -> bool:
        """Whether the rate jumps in such a way that `local` has only loose slopes."""
        if not self.objective.traits.may_jump:  # so nothing has stood in for a derivative that failed
            return bool(self.evaluation_counts[Failure.NO_GRADIENT])
        with self.fitted.computing():
            return bool(self.run(_lacks_derivatives, self._on_host, x[None]))

    def penalty_about(self, x: np.ndarray) -> Local:
        """The user's penalties alone, with their Hessian."""
        names, size = list(self.parameters), len(x)
        penalties = [
            (penalty, np.array([names.index(name) for name in part.parameters]))
            for part in (self.fitted.problem.components.values() if self.fitted.problem else ())
            if (penalty := part.objective.comparison.penalty)
        ]
        if not penalties:
            return Local(x, 0.0, np.zeros(size), np.zeros((size, size)))
        total = safely(lambda theta: sum(penalty.at(theta[positions]) for penalty, positions in penalties))

        def derivatives(theta: Array) -> tuple[Array, Array, Array]:
            return total(theta), jax.jacfwd(total)(theta), jax.jacfwd(jax.jacfwd(total))(theta)

        theta, known, free = (
            self.layout.on_host(x),
            _programs.setdefault(self.objective, {}),
            self.layout.free,
        )
        with self.fitted.computing():
            if "penalty" not in known:
                known["penalty"] = compiled(derivatives, theta)
            value, gradient, hessian = jax.device_get(known["penalty"](theta))
        stretch = np.where(self.layout.is_log, np.log(10) * theta[free], 1)
        curvature = np.nan_to_num(hessian[np.ix_(free, free)]) * np.outer(stretch, stretch)
        return Local(x, float(value), gradient[free] * stretch, curvature)

    def count_too(self, evaluations: int, failures: Mapping[str, int]) -> None:
        """Adds the simulations of an earlier call. `failures` are by their causes."""
        counts = np.array([failures.get(failure.cause, 0) for failure in Failure])
        counts[Failure.NONE] = evaluations - counts.sum()
        self.evaluation_counts += counts

    @property
    def failures(self) -> dict[str, int]:
        return {
            Failure(code).cause: count
            for code, count in enumerate(self.evaluation_counts.tolist())
            if code and count
        }

    def with_one_more(self, parameter: Parameter) -> Setting:
        """The setting of a search that has a last coordinate for another purpose."""
        return Setting(*search_space({**self.parameters, "": parameter}), self.setting.data)


def _values(objective: Any, stiff: bool, setting: Setting, x: Array, active: Array) -> tuple[Array, Array]:
    reply, evaluation_counts = Compiled(objective, stiff).values(setting, Batch.tight(x, active))
    return reply.values, evaluation_counts


class _Informed:
    """The objective, with Fisher's information in place of the curvature that steers a search."""

    def __init__(self, objective: Any) -> None:
        self._objective = objective

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        return self._objective.local_model(data, features)[0], self._objective.information(data, features)


def _slopes(
    objective: Any, stiff: bool, setting: Setting, x: Array, exact: bool = False
) -> tuple[Any, Array]:
    informed: Any = _Informed(objective)
    return Compiled(informed, stiff).derivatives(setting, Batch.tight(x), exact)


_exact_slopes = functools.partial(_slopes, exact=True)


def _lacks_derivatives(objective: Any, stiff: bool, setting: Setting, x: Array) -> tuple[Array, Any]:
    lacks = Compiled(objective, stiff).lacks_derivatives(setting, Batch.tight(x))
    return lacks.any(), np.zeros(len(Failure), int)
