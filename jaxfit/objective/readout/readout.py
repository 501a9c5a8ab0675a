"""Simulates a population under its conditions, and picks the numbers that were asked for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.objective.data.conditions import Conditions
from jaxfit.objective.picking import take
from jaxfit.simulate.jobs import KEY_KIND, Mode, Solved, Tolerances
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverSettings
from jaxfit.simulate.simulator import JobBatch, Simulator

_VALUES_ONLY = Mode()


class Probes(NamedTuple):
    """Numbers to read from a simulation, with an entry for each."""

    condition: np.ndarray
    time: np.ndarray
    variable: np.ndarray
    element: np.ndarray


class Reading(NamedTuple):
    numbers: Array  # [member, probe]
    failure: Array
    steps: Array  # of each member's longest simulation


class Readout:
    def __init__(
        self,
        conditions: Conditions,
        settings: SolverSettings,
        probes: Probes,
        relative: Callable[[], RelativeReads],
    ) -> None:
        self.conditions, self.replicates = conditions, settings.replicates
        # Where all conditions are alike, one simulation serves them.
        names, job = np.unique(probes.condition, return_inverse=True)
        self.names, job = (names[:1].tolist(), 0 * job) if conditions.are_alike else (names.tolist(), job)
        times = [probes.time[job == number] for number in range(len(self.names))]
        steady = bool(conditions.before) or bool(np.isinf(probes.time).any())
        variables = set(probes.variable.tolist())
        self.simulator = simulator = Simulator(
            conditions.system, settings, times, steady, variables, relative
        )
        stages = conditions.system.stage_of(probes.time)
        self._positions = []
        for stage, grid in enumerate(simulator.grids):
            here = Probes(*(column[stages == stage] for column in probes))
            own = job[stages == stage]
            slot = np.zeros_like(own)
            for number, row in enumerate(grid):
                slot[own == number] = np.searchsorted(row, here.time[own == number])
            column = np.array([simulator.columns[stage][name] for name in here.variable], int) + here.element
            self._positions.append((own * (grid.shape[1] - 1) + slot) * simulator.widths[stage] + column)
        self._job_of = job
        self._order = np.argsort(np.argsort(stages, kind="stable"))
        sizes = (grid.size * width for grid, width in zip(simulator.grids, simulator.widths, strict=True))
        self.member_jobs = len(self.names) * self.replicates
        arguments = self.member_jobs * (conditions.system.args.size + 12)
        self.member_bytes = 8 * (sum(sizes) * self.replicates + len(probes.time) + arguments)

    def run(self, theta: Array, active: Array, tolerances: Tolerances, mode: Mode, group: int = 1) -> Reading:
        """In a `group` of members, a job that is the same as the first member's is not run again."""
        args = self.conditions.arguments(theta, self.names)
        if group == 1:
            return self.run_with(args, active, tolerances, mode)

        def of_first(array: Array) -> Array:
            return jnp.repeat(array[::group], group, axis=0)

        own = args[..., self.conditions.simulated]
        repeats = ((own == of_first(own)) | (jnp.isnan(own) & jnp.isnan(of_first(own)))).all(axis=2)
        repeats &= (np.arange(len(args)) % group > 0)[:, None]
        numbers, failure, steps = self.run_with(args, active[:, None] & ~repeats, tolerances, mode)
        numbers = jnp.where(take(repeats, self._job_of), of_first(numbers), numbers)
        return Reading(numbers, jnp.maximum(failure, repeats.any(axis=1) * of_first(failure)), steps)

    def run_with(
        self, args: Array, active: Array, tolerances: Tolerances, mode: Mode = _VALUES_ONLY
    ) -> Reading:
        """As `run`, for the result of `Conditions.arguments`. `active` may be [member, condition]."""
        members, size = len(args), self.conditions.system.args.size
        active = jnp.broadcast_to(active.reshape(members, -1), args.shape[:2])
        inherited, failed_before = None, jnp.zeros(args.shape[:2], jnp.int32)
        steps_before = failed_before
        if self.conditions.before:
            inherits = args[..., -1] != 0
            y, failed_before, steps_before = self._equilibrate(args, active & inherits, tolerances, mode)
            inherited = self._for_jobs(inherits), y
        batch = self._batch(args, np.s_[:, :size], active & (failed_before == Failure.NONE), tolerances)
        simulated = self.simulator.run(batch, mode, inherited)
        parts = []
        for outputs, positions in zip(simulated.outputs, self._positions, strict=True):
            if self.replicates > 1:
                outputs = outputs.reshape(-1, self.replicates, *outputs.shape[1:]).mean(axis=1)
            parts.append(take(outputs.reshape(members, -1), positions))
        failure, steps = (
            jnp.maximum(own.reshape(members, -1).max(axis=1), before.max(axis=1))
            for own, before in ((simulated.failure, failed_before), (simulated.steps, steps_before))
        )
        return Reading(take(jnp.concatenate(parts, axis=1), self._order), failure, steps)

    def _equilibrate(self, args: Array, active: Array, tolerances: Tolerances, mode: Mode) -> Solved:
        """Conditions that begin at the same steady state share its simulation. The states are [job, ...]."""
        labels = [repr(self.conditions.before.get(name)) for name in self.names]
        _, first, shared = np.unique(labels, return_index=True, return_inverse=True)
        own = np.s_[first, self.conditions.system.args.size : -1]
        needed = (active[:, None] & (shared == np.arange(len(first))[:, None])).any(axis=2)
        solved = self.simulator.equilibrate(self._batch(args, own, needed, tolerances), mode)
        leading = len(args), len(first), self.replicates
        y, failure, steps = (array.reshape(*leading, *array.shape[1:])[:, shared] for array in solved)
        return Solved(y.reshape(-1, *y.shape[3:]), failure.max(axis=2), steps.max(axis=2))

    def _for_jobs(self, array: Array) -> Array:
        """From [member, condition, ...]."""
        return jnp.repeat(
            array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]), self.replicates, axis=0
        )

    def _batch(self, args: Array, part: Any, active: Array, tolerances: Tolerances) -> JobBatch:
        """`part` picks conditions and arguments."""
        (members, count), args = active.shape, args[:, *part]
        keys: Any = jnp.zeros((count * self.replicates, 2), jnp.uint32)
        if self.conditions.system.model.is_random:
            # Every member meets the same random numbers, so that a difference between two is no luck.
            keys = jax.random.key_data(
                jax.random.split(jax.random.key(tolerances.seed, impl=KEY_KIND), self.replicates)
            )
            keys = jnp.tile(keys, (count, 1))
        return JobBatch(
            self._for_jobs(args),
            self._for_jobs(jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), active.shape)),
            self._for_jobs(active),
            jnp.tile(keys, (members, 1)),
            jax.tree.map(
                lambda value: self._for_jobs(jnp.broadcast_to(jnp.reshape(value, (-1, 1)), active.shape)),
                tolerances,
            ),
            self._for_jobs(jnp.broadcast_to(self.conditions.varied(self.names)[part], args.shape)),
        )


def join(parts: Sequence[Probes]) -> Probes:
    return Probes(*map(np.concatenate, zip(*parts, strict=True)))
