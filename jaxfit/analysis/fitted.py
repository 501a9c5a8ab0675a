"""A fit, with all that an analysis of it needs."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.device_rule import Work, device_for
from jaxfit.core.devices import computing_on, cpu_if_any, platform
from jaxfit.core.errors import InputError
from jaxfit.core.gpu_failures import require_on_all, with_fallback
from jaxfit.core.machine import available_cores
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.gpu_trial import try_gpu
from jaxfit.runtime.mpi.world import World, current_world
from jaxfit.simulate.jobs import Mode


class Fitted(NamedTuple):
    result: Result
    parameters: Mapping[str, Parameter]  # as the fit had them
    problem: ProblemDefinition | None
    function: Any = None  # the objective of `minimize`, in place of a problem
    lack: str = ""  # why there is neither
    folder: str | None = None

    @property
    def value(self) -> float:
        return self.result.best_value

    @property
    def theta(self) -> np.ndarray:
        return np.array([self.result.best_parameters[name] for name in self.parameters])

    @property
    def free(self) -> list[str]:
        """Without the integers, which an analysis holds at their best values."""
        return [name for name, own in self.parameters.items() if not (own.fixed or own.integer)]

    @property
    def objective(self) -> Any:
        if self.lack:
            raise InputError(self.lack)
        return self.problem.evaluator.objective if self.problem else self.function

    @property
    def data(self) -> Any:
        return self.problem.evaluator.data if self.problem else self.objective.data

    @property
    def counts_priors(self) -> bool:
        """Whether the objective holds one that is not flat."""
        priors = (own.prior for own in self.parameters.values() if own.prior and not own.fixed)
        return bool(self.problem and self.problem.counts_priors) and any(
            own.kind != "uniform" for own in priors
        )

    def require_smooth(self, purpose: str) -> None:
        if self.objective.traits.is_noisy:
            raise InputError(
                f"{purpose} needs slopes, and those of a stochastic model would make intervals too "
                "narrow; use profile or sample"
            )

    def work(self, members: int, batches: float) -> Work:
        """That of so many `batches` one after another, with so many `members` in each."""
        traits = self.objective.traits
        jobs = members * traits.member_jobs
        return Work(jobs, jobs * batches, traits.job_operations, traits.job_threads)

    @contextlib.contextmanager
    def computing(self, work: Work | None = None, derivative: str | None = None) -> Iterator[None]:
        """On the device that the problem names, or else on the one that suits this rank's `work`.

        Without `work` it is a small computation, which stays on the CPU even within an analysis on a GPU.
        With it, all ranks must call this together. A GPU is first tried on values and on that `derivative`.
        """
        device = self.problem.device if self.problem else None
        is_required = device is not None or cpu_if_any() == "gpu"
        allgather = current_world().allgather if work else World().allgather
        if device is None and work is not None:
            # Ranks share one analysis, so a GPU is used only if it suits them all.
            device = "cpu" if "cpu" in allgather(device_for(work, self.cores)) else "gpu"

        def try_kernels() -> None:
            for mode in {Mode(None), Mode(derivative)}:
                try_gpu(self.objective, self.data, self.theta[None], mode)

        def working_device() -> str:
            if platform() == "gpu":
                require_on_all(allgather, try_kernels)
            return platform()

        with computing_on(with_fallback(device or cpu_if_any(), is_required, working_device)):
            yield

    @property
    def cores(self) -> int:
        return self.problem.cores if self.problem else available_cores()

    def measured_problem(self, purpose: str) -> ProblemDefinition:
        if not (self.objective and self.problem and self.objective.count):
            raise InputError(f"{purpose} needs a Problem with measurements, and this fit had none")
        return self.problem
