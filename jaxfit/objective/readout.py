"""Simulates a population under its conditions, and picks the numbers that were asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.objective.conditions import Conditions
from jaxfit.simulate.jobs import Tolerances
from jaxfit.simulate.settings import Settings
from jaxfit.simulate.simulator import Simulator


class Probes(NamedTuple):
    """Numbers to read from a simulation, with an entry for each."""

    condition: np.ndarray
    time: np.ndarray
    variable: np.ndarray
    element: np.ndarray


class Readout:
    def __init__(self, conditions: Conditions, settings: Settings, probes: Probes) -> None:
        self.conditions = conditions
        # Without settings all conditions are alike, and one simulation serves them.
        alike = not any(conditions.settings.values())
        names, job = np.unique(probes.condition, return_inverse=True)
        self.names, job = (names[:1].tolist(), 0 * job) if alike else (names.tolist(), job)
        times = [probes.time[job == number] for number in range(len(self.names))]
        self.simulator = simulator = Simulator(conditions.system, settings, times)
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
        self._order = np.argsort(np.argsort(stages, kind="stable"))
        sizes = (grid.size * width for grid, width in zip(simulator.grids, simulator.widths, strict=True))
        self.member_bytes = 8 * (sum(sizes) + len(probes.time))

    def run(self, theta: Array, active: Array, tolerances: Tolerances) -> tuple[Array, Array]:
        """The numbers [member, probe] and each member's failure."""
        return self.run_with(self.conditions.arguments(theta, self.names), active, tolerances)

    def run_with(self, args: Array, active: Array, tolerances: Tolerances) -> tuple[Array, Array]:
        """As `run`, for arguments [member, condition, argument]."""
        members, count = args.shape[:2]

        def for_jobs(values: Array) -> Array:
            return jnp.repeat(jnp.broadcast_to(values, members), count)

        condition = jnp.tile(jnp.arange(count, dtype=jnp.int32), members)
        simulated = self.simulator.run(
            args.reshape(members * count, args.shape[2]),
            condition,
            for_jobs(active),
            Tolerances(*map(for_jobs, tolerances)),
        )
        parts = [
            _pick(outputs.reshape(members, -1), positions)
            for outputs, positions in zip(simulated.outputs, self._positions, strict=True)
        ]
        return _pick(jnp.concatenate(parts, axis=1), self._order), simulated.failure.reshape(members, -1).max(
            axis=1
        )


def _pick(numbers: Array, positions: np.ndarray) -> Array:
    first = positions[0] if len(positions) else 0
    if np.array_equal(positions, first + np.arange(len(positions))):
        return numbers[:, first : first + len(positions)]
    return numbers[:, positions]


def join(parts: Sequence[Probes]) -> Probes:
    return Probes(*map(np.concatenate, zip(*parts, strict=True)))
