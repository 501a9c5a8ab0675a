"""What a search needs of the thing that it minimises: a `Problem`, a `Host`, or a plain JAX function."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxfit.algorithms.base import Abilities, ProblemTraits
from jaxfit.core.devices import computing_on, cpu_if_any, platform
from jaxfit.core.machine import available_cores
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Origin, Result
from jaxfit.core.space import ParameterLayout, Space
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.checking import BestValueCheck
from jaxfit.fitting.fingerprint import Fingerprint
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.host.problem import Host
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.problem import BaseProblem
from jaxfit.objective.protocol import Objective, ObjectiveTraits
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import EvaluatorFactory
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions, EvaluationInputs
from jaxfit.runtime.evaluators.colouring import find_colouring
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.evaluators.host_evaluator import HostEvaluator
from jaxfit.runtime.host.workers import Workers

_ORDINARY_JOBS = 16  # a member with more conditions and replicates makes for smaller batches
# The closed forms of a stored table of good sets may take a hundredth of the run's time, within these limits.
_MIN_SECONDS_FOR_SETS, _MAX_SECONDS_FOR_SETS = 0.5, 5


class SearchTarget(ABC):
    """An objective with its parameters, as a search sees it.

    Attributes:
        parameters: All parameters but those that have a closed form.
        traits: What the objective can do, and what it costs.
        origin: What a result keeps of the problem, for the analyses that follow.
        workers: The number of processes that evaluate it; 0 for compiled code.
        device: The device that the user has named, if any.
        cores: The number of the CPU's cores that it may use.
        has_moving_times: Whether a parameter may give the time of a switch.
        check: Checks the best value at tighter tolerances. Only a deterministic model has one.
    """

    parameters: Mapping[str, Parameter]
    traits: ObjectiveTraits
    origin: Origin
    workers = 0
    device: str | None = None
    cores = 1
    has_moving_times = False
    check: BestValueCheck | None = None

    @abstractmethod
    def evaluators(self, space: Space, layout: ParameterLayout, driver: RunDriver) -> EvaluatorFactory:
        """Return the function that makes its evaluators, for this space."""

    def sharing_key(self, abilities: Abilities) -> Hashable | None:
        """Islands with equal keys have their batches evaluated as one. With None, an island shares none."""
        if self.workers:
            return None  # the islands use the pool in turn
        if self.traits.is_noisy and abilities.noise:
            return None  # the algorithm chooses its own random numbers, and a batch has only one set of those
        return abilities.needs == "gradients", abilities.derivatives_from

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """Return what tells it from another problem, when a stored run is to go on."""

    def try_gpu(self, space: Space, layout: ParameterLayout) -> None:  # noqa: B027
        """Raise `GPUFailure` if the GPU's first kernels are wrong or slow."""

    def completed(self, result: Result, has_starts: bool, saves_sets: bool) -> Result:
        """Return the result with the parameters that the search has left out.

        Args:
            has_starts: Whether the rows of its table of starts need them too.
            saves_sets: Whether its table of good sets is to be stored, and so needs them too.
        """
        return result

    def may_be_corrected(self) -> bool:
        """Return whether the model has a feature that an earlier release simulated wrongly."""
        return False

    def problem_traits(self, workers: int = 0, width: int = 0) -> ProblemTraits:
        """Return what an algorithm may know of the objective. The arguments are as in `MachinePlan`."""
        traits = self.traits
        free = [parameter for parameter in self.parameters.values() if not parameter.fixed]
        return ProblemTraits(
            weight=-(-traits.member_jobs // _ORDINARY_JOBS),
            has_derivatives=not workers,
            has_gradients=traits.has_derivatives,
            has_residuals=traits.has_residuals,
            has_integers=any(parameter.integer for parameter in free),
            has_constraints=traits.has_constraints,
            is_noisy=traits.is_noisy,
            workers=workers,
            width=width,
            has_moving_times=self.has_moving_times,
            has_tolerance=traits.has_tolerance,
        )


class _CompiledTarget(SearchTarget):
    def __init__(self, objective: Objective, data: Any, parameters: Mapping[str, Parameter]) -> None:
        self._objective, self._data = objective, data
        self.parameters, self.traits = parameters, objective.traits

    def evaluators(self, space: Space, layout: ParameterLayout, driver: RunDriver) -> EvaluatorFactory:
        # A colouring adds up by scatters, whose rounding would vary from run to run on a GPU.
        colouring = find_colouring(self._objective, layout) if platform() == "cpu" else None
        inputs = EvaluationInputs(space, layout, self._data, colouring=colouring)
        return functools.partial(CompiledEvaluator, self._objective, inputs, driver)

    def try_gpu(self, space: Space, layout: ParameterLayout) -> None:
        stiff = not self.traits.defers_stiff_solver
        BatchFunctions(self._objective, stiff).try_gpu(EvaluationInputs(space, layout, self._data))


class FunctionTarget(_CompiledTarget):
    """The JAX function of `minimize`."""

    def __init__(self, objective: Objective, parameters: Mapping[str, Parameter], device: str | None) -> None:
        super().__init__(objective, objective.data, parameters)
        self.origin, self.device, self.cores = Origin(objective, parameters), device, available_cores()

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.parameters, parts={}, host_files={})


class ProblemTarget(_CompiledTarget):
    """A model with its data. Each evaluation solves for the parameters with a closed form, but `unsolved`."""

    def __init__(
        self, facade: BaseProblem, parameters: Mapping[str, Parameter], unsolved: Collection[str] = ()
    ) -> None:
        self._problem = problem = facade.definition
        self._unsolved = unsolved
        self.origin, self._all_parameters = Origin(facade, parameters), parameters
        self._inner = InnerProblem(problem.evaluator, parameters, problem.closed_form, unsolved)
        super().__init__(self._inner.objective, self._inner.data, self._inner.searched)
        self.device, self.cores = problem.device, problem.cores
        self.has_moving_times = problem.has_moving_times()
        if not self.traits.is_noisy:
            by_other_solver = None if problem.has_other_method else self._value_by_default_solver
            self.check = BestValueCheck(problem.rtol, by_other_solver)

    @functools.cached_property
    def _with_default_solver(self) -> InnerProblem:
        evaluator = self._problem.with_default_solver().evaluator
        return InnerProblem(evaluator, self._all_parameters, self._problem.closed_form, self._unsolved)

    def _value_by_default_solver(self, theta: np.ndarray, accuracy: Accuracy) -> float:
        with computing_on(cpu_if_any()):
            return self._with_default_solver.value(theta, accuracy)

    def completed(self, result: Result, has_starts: bool, saves_sets: bool) -> Result:
        seconds_for_sets = 0.0
        if saves_sets:
            seconds_for_sets = min(max(result.seconds / 100, _MIN_SECONDS_FOR_SETS), _MAX_SECONDS_FOR_SETS)
        with computing_on(cpu_if_any()):  # closed forms are put in for one point at a time
            return self._inner.completed(result, has_starts, seconds_for_sets)

    def may_be_corrected(self) -> bool:
        return self._problem.may_be_corrected()

    def fingerprint(self) -> Fingerprint:
        digests = corrections.data_digests(self._problem)
        parts = {"data": digests["data"], **self._problem.noise_options()}
        return Fingerprint(self._all_parameters, parts, host_files={}, data_digests=digests)


class HostTarget(SearchTarget):
    """A `Host`, with the `pool` of processes that run it."""

    device = "cpu"

    def __init__(self, host: Host, parameters: Mapping[str, Parameter], pool: Workers) -> None:
        self.origin, self._call, self._pool = Origin(host, parameters), host.definition.call, pool
        self.parameters, self.traits, self.workers = parameters, host.definition.traits, pool.size

    def evaluators(self, space: Space, layout: ParameterLayout, driver: RunDriver) -> EvaluatorFactory:
        return functools.partial(HostEvaluator, self._pool, self.traits, layout)

    def fingerprint(self) -> Fingerprint:
        host_files = file_hashes.digests(self._call)
        return Fingerprint(self.parameters, fingerprint.host_parts(self._call), host_files)


@contextlib.contextmanager
def target_of(
    problem: BaseProblem | Host, parameters: Mapping[str, Parameter], unsolved: Collection[str]
) -> Iterator[SearchTarget]:
    """Yield the target of a problem. A `Host`'s workers live as long as the block."""
    if isinstance(problem, Host):
        with problem.definition.pool() as pool, computing_on("cpu"):
            yield HostTarget(problem, parameters, pool)
    else:
        with computing_on(cpu_if_any()):
            yield ProblemTarget(problem, parameters, unsolved)
