"""The sum of several objectives."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.objective.detailed import DetailedObjective, Details
from jaxfit.objective.picking import take
from jaxfit.objective.protocol import Members, ObjectiveTraits, Values
from jaxfit.simulate.jobs import Mode


def _total(parts: Sequence[Array]) -> Array:
    return jnp.stack(parts).sum(axis=0)


class JointObjective(DetailedObjective):
    def __init__(self, parts: Sequence[DetailedObjective], names: Sequence[str]) -> None:
        self.parts, self.names = parts, names
        self._positions = [np.array([names.index(name) for name in part.names], int) for part in parts]
        self.data, self.count = tuple(part.data for part in parts), sum(part.count for part in parts)
        self.has_likelihood = all(part.has_likelihood or not part.count for part in parts) and bool(
            self.count
        )
        self.read = {name for part in parts for name in part.read}
        self.solved = [name for part in parts for name in part.solved]
        own = ObjectiveTraits(*zip(*(part.traits for part in parts), strict=True))._asdict()  # type: ignore[arg-type]
        ways: dict[str, Any] = {
            "difference": max,
            "member_bytes": sum,
            "member_jobs": sum,
            "job_operations": min,  # 0 if a part does not run as a kernel
            "job_threads": min,
            "defers_stiff_solver": any,
            "has_constraints": any,
            "is_noisy": any,
            "may_jump": any,
        }
        self.traits = ObjectiveTraits(**{name: ways.get(name, all)(values) for name, values in own.items()})
        self._variants: dict[tuple, JointObjective] = {tuple(parts): self}

    @property
    def feature_count(self) -> int:
        return sum(part.feature_count for part in self.parts)

    def solving(self, candidates: Collection[str]) -> "JointObjective":
        readers = Counter(name for part in self.parts for name in part.read)
        parts = tuple(
            part.solving([name for name in candidates if readers[name] == 1]) for part in self.parts
        )
        if parts not in self._variants:
            self._variants[parts] = JointObjective(parts, self.names)
        return self._variants[parts]

    def within(self, parameters: Mapping[str, Parameter]) -> tuple:
        return tuple(part.within(parameters) for part in self.parts)

    def redrawn(self, data: tuple, draw: Array, count: Array) -> tuple:
        return tuple(part.redrawn(own, draw, count) for part, own in zip(self.parts, data, strict=True))

    def details(self, data: tuple, members: Members, mode: Mode) -> Details:
        theta, found = members.theta, []
        for part, own, positions in zip(self.parts, data, self._positions, strict=True):
            found.append(part.details(own, members._replace(theta=take(members.theta, positions)), mode))
            solved = np.array([part.names.index(name) for name in part.solved], int)
            theta = theta.at[:, positions[solved]].set(found[-1].theta[:, solved])
        values, simulated, chi2, nllh, predicted, costs, _, residuals, precisions = zip(*found, strict=True)
        value, failure, features, violations, steps = zip(*values, strict=True)
        violation = (
            _total([own for own in violations if own is not None]) if self.traits.has_constraints else None
        )
        joined = jnp.concatenate(features, axis=1) if self.traits.has_residuals else None
        counted = [own for own in steps if own is not None]
        longest = jnp.stack(counted).max(axis=0) if counted else None
        return Details(
            Values(_total(value), jnp.stack(failure).max(axis=0), joined, violation, longest),
            jnp.stack(simulated).all(axis=0),
            _total(chi2),
            _total(nllh),
            jnp.concatenate(predicted, axis=1),
            jnp.concatenate(costs, axis=1),
            theta,
            jnp.concatenate(residuals, axis=1),
            jnp.concatenate(precisions, axis=1),
        )

    def _shared_out(self, data: tuple, features: Array) -> Iterator[tuple[DetailedObjective, Any, Array]]:
        ends = list(itertools.accumulate(part.feature_count for part in self.parts))
        return zip(self.parts, data, jnp.split(features, ends[:-1]), strict=True)

    def information(self, data: tuple, features: Array) -> Array:
        return jnp.concatenate([part.information(*own) for part, *own in self._shared_out(data, features)])

    def local_model(self, data: tuple, features: Array) -> tuple[Array, Array]:
        triples = self._shared_out(data, features)
        slopes, bends = zip(*(part.local_model(own, some) for part, own, some in triples), strict=True)
        return jnp.concatenate(slopes), jnp.concatenate(bends)
