"""What a user does with any problem, of one model or of several: evaluate it, and simulate it."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.core.device_rule import Work, device_for
from jaxfit.core.devices import cpu_if_any
from jaxfit.core.errors import InputError
from jaxfit.core.forks import require_unforked
from jaxfit.core.gpu_failures import with_fallback
from jaxfit.core.parameters import Parameter, nominal_value, require_known
from jaxfit.core.recording import Record, as_fields, recording
from jaxfit.core.result import Result
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.evaluation import settled_values
from jaxfit.objective.evaluation.coincidences import separated
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator
from jaxfit.objective.evaluation.settled_gradient import settled
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.evaluation.time_courses import TimeCourses
from jaxfit.simulate.dynamics import reads_time
from jaxfit.simulate.engines.random_engines import may_overdraw
from jaxfit.simulate.models.deterministic import ODE


class BaseProblem(ABC):
    """A subclass sets these attributes."""

    note: str
    _parameters: dict[str, Parameter]
    _evaluator: PointEvaluator | None  # None where there is nothing to compare a simulation with
    _device: str | None
    _closed_form: bool
    _settles_gradients: bool
    _tightenings: float = 0  # that `_at` has made
    _warnings: Mapping[str, str] = MappingProxyType({})  # see `core.recording`
    _warnings_of_files: Mapping[str, str] = MappingProxyType({})

    @property
    @abstractmethod
    def _parts(self) -> Mapping[str, Any]:
        """The problems of one model each, by name."""

    @abstractmethod
    def _data_columns(self) -> dict[str, Any]: ...

    @abstractmethod
    def _time_courses(
        self, points: Any, times: Any, condition: Any, variables: Any, amounts: Any = ()
    ) -> TimeCourses: ...

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return MappingProxyType(self._parameters)

    @property
    def _cores(self) -> int:
        return max(part._settings.lanes.threads for part in self._parts.values())

    @abstractmethod
    def _at(self, accuracy: Accuracy) -> Self:
        """With its tolerances changed in that way. It shares the compiled programs."""

    def _as_for(self, result: Any) -> Self:
        """With the tolerances that the fit has needed, if `result` is that of a fit."""
        missing = result._tightenings - self._tightenings if isinstance(result, Result) else 0
        return self._at(Accuracy(missing)) if missing > 0 else self

    @abstractmethod
    def replace(self, **changes: Any) -> Any: ...

    @property
    def _rtol(self) -> float:
        return max(float(part._tolerances.rtol) for part in self._parts.values())

    @property
    def _has_other_method(self) -> bool:
        """Whether its own programs can check a value by another method."""
        return all(part._settings.has_other_method for part in self._parts.values())

    def _with_default_solver(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # it has given those already
            return self.replace(engine="auto", solver="auto", controller=None, dt0=None)

    def _may_be_corrected(self) -> bool:
        """See `fitting.corrections.explain`."""
        systems = (part._conditions.system for part in self._parts.values())
        return any(reads_time(system) or may_overdraw(system) for system in systems)

    def _has_moving_times(self) -> bool:
        systems = [part._conditions.system for part in self._parts.values()]
        return any(isinstance(system.model, ODE) and system.has_moving_times for system in systems)

    def _with_measured_constants(self) -> Self:
        """A copy whose measurements include those that only repeat a constant. It cannot be evaluated."""
        return self

    @property
    def measurements(self) -> Any:
        """A DataFrame with a row for each measured number, which serves as `data` again."""
        import pandas

        return pandas.DataFrame(self._data_columns())

    @property
    def _points(self) -> PointEvaluator:
        if self._evaluator is None:
            raise InputError("the problem has no data, and no residual or cost function, so it has no value")
        return self._evaluator

    def evaluate(self, points: Any = None, *, gradient: bool = False) -> Evaluation:
        """The value at one point (a mapping or a result) or at many (a table), even outside the bounds.

        A parameter that is not given takes its nominal value.
        """
        if (tightened := self._as_for(points)) is not self:
            return tightened.evaluate(points, gradient=gradient)
        given = read_points(points, self.parameters)
        with recording() as record:
            found = self._evaluate(given, gradient=gradient, checks=given.single and self._settles_gradients)
        found = found._first() if given.single else found
        return dataclasses.replace(found, **as_fields(self._all_warnings() | record))

    def _all_warnings(self) -> Record:
        """Those that were given while it was read and made."""
        return {
            text: code
            for problem in (*self._parts.values(), self)
            for text, code in (*problem._warnings_of_files.items(), *problem._warnings.items())
        }

    def value(self, point: Any) -> jax.Array:
        """The value as a JAX function, for use under `jax.jit`, `jax.vmap` and `jax.grad`. NaN if it fails.

        Args:
            point: A mapping from names to values, or a vector of all parameters in their order.
        """
        require_unforked()
        if isinstance(point, Mapping):
            require_known(point, self.parameters, "value")
            point = [point.get(name, nominal_value(parameter)) for name, parameter in self.parameters.items()]
        theta = jnp.asarray(point, float)
        if theta.shape != (len(self.parameters),):
            raise InputError(
                f"value takes {len(self.parameters)} numbers, one for each parameter, not {theta.shape}"
            )
        return self._points.value(theta)

    def _evaluate(
        self, points: Any, details: bool = False, gradient: bool = False, checks: bool = False
    ) -> Evaluation:
        given = read_points(points, self.parameters)
        theta = as_matrix(given, self.parameters)
        return self._evaluate_matrix(given.names, theta, checks, details=details, gradient=gradient)

    def _evaluate_matrix(
        self, names: list[str], theta: np.ndarray, checks: bool = False, **wishes: Any
    ) -> Evaluation:
        """With `checks`, a few values are checked, and tightened too unless the user has given `rtol`."""
        traits = self._points.objective.traits

        def evaluated() -> Evaluation:
            points = self._points
            found = points(names, theta, **wishes)
            if checks and len(theta) <= settled_values.MOST_POINTS and not traits.is_noisy:
                verdicts = settled_values.verdicts(
                    points, self.parameters, self._rtol, theta, found, **wishes
                )
                tightenings = max((verdict.tightenings for verdict in verdicts), default=0)
                if tightenings and self._settles_gradients:
                    points = points.at(Accuracy(tightenings))
                    found = points(names, theta, **wishes)
                elif tightenings:
                    settled_values.warn_of_given_rtol(found, verdicts, self._rtol)
                if any(ranges := [verdict.value_range for verdict in verdicts]):
                    found = dataclasses.replace(found, value_range=ranges)
            if found.gradient and traits.has_derivatives:
                return self._with_sound_gradient(points, theta, found, wishes.get("details", False))
            return found

        jobs = len(theta) * traits.member_jobs
        work = Work(jobs, jobs, traits.job_operations, traits.job_threads)
        device = self._device or device_for(work, self._cores)
        return with_fallback(device, is_required=device == (self._device or cpu_if_any()), work=evaluated)

    def _with_sound_gradient(
        self, points: PointEvaluator, theta: np.ndarray, found: Evaluation, details: bool
    ) -> Evaluation:
        sound, apart = found, theta
        if len(theta) <= settled_values.MOST_POINTS and self._has_moving_times():
            apart = separated(points, self.parameters, theta, found, details)
            if not np.array_equal(apart, theta, equal_nan=True):
                sound = points(found.name, apart, details, True)
        if self._settles_gradients:
            sound = settled(points, apart, sound, details)
        return dataclasses.replace(found, gradient=sound.gradient)

    def simulate(
        self,
        points: Any = None,
        *,
        times: Any = None,
        condition: str | None = None,
        variables: Sequence[str] | None = None,
        amounts: Sequence[str] = (),
    ) -> Any:
        """A DataFrame with `time`, the variables, and `point` and `condition` where there are several.

        By default it has the problem's times, all conditions, and all states and observables. A simulation
        that fails gives a warning, and NaN. An SBML model's species are concentrations, but for `amounts`.
        """
        import pandas

        table = self._as_for(points)._time_courses(points, times, condition, variables, amounts)
        for failure in table.failures:
            warnings.warn(f"the simulation failed for {failure}", stacklevel=2)
        return pandas.DataFrame(table.rows, columns=table.columns)
