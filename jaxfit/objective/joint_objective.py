"""The sum of several objectives."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.objective.detailed import DetailedObjective, Details
from jaxfit.objective.likelihood.terms import Data, Term
from jaxfit.objective.picking import take
from jaxfit.objective.protocol import Members, ObjectiveTraits, Values
from jaxfit.programs.description import digest_of
from jaxfit.simulate.jobs import Mode

# How each trait of the sum follows from those of its parts. Any other holds if it holds for all of them.
_JOINT_TRAITS: dict[str, Callable[[list], Any]] = {
    "difference": max,
    **dict.fromkeys(("member_bytes", "member_jobs"), sum),
    **dict.fromkeys(("job_operations", "job_threads"), min),  # so 0 operations if any part has 0
    **dict.fromkeys(("defers_stiff_solver", "has_constraints", "is_noisy", "may_jump"), any),
}


class JointObjective(DetailedObjective):
    """The sum of the objectives `parts`, each of which reads some of the parameters `names`.

    Its `data` are a tuple with the data of each part. Features and measurements follow the parts' order.
    """

    def __init__(self, parts: Sequence[DetailedObjective], names: Sequence[str]) -> None:
        self.parts, self.names = parts, names
        self._positions = [np.array([names.index(name) for name in part.names], int) for part in parts]
        self.data, self.count = tuple(part.data for part in parts), sum(part.count for part in parts)
        self.has_likelihood = self.count > 0 and all(part.has_likelihood for part in parts if part.count)
        self.read = {name for part in parts for name in part.read}
        self.solved = [name for part in parts for name in part.solved]
        self.traits = ObjectiveTraits._make(
            _JOINT_TRAITS.get(name, all)([getattr(part.traits, name) for part in parts])
            for name in ObjectiveTraits._fields
        )
        self._variants: dict[tuple, JointObjective] = {tuple(parts): self}

    @property
    def digest(self) -> str | None:
        digests = [part.digest for part in self.parts]
        return digest_of((digests, list(self.names))) if all(digests) else None

    def terms(self, data: tuple) -> list[tuple[Term, Data, int]]:
        pairs = zip(self.parts, data, strict=True)
        return [term for part, part_data in pairs for term in part.terms(part_data)]

    def feature_reads(self) -> list[frozenset[int]] | None:
        joint_reads = []
        for part, positions in zip(self.parts, self._positions, strict=True):
            if (reads := part.feature_reads()) is None:
                return None
            renumbered = {read: frozenset(positions[list(read)].tolist()) for read in set(reads)}
            joint_reads += [renumbered[read] for read in reads]
        return joint_reads

    def fewest_colours(self, positions: Collection[int]) -> int:
        return max(
            part.fewest_colours(np.flatnonzero(np.isin(part_positions, list(positions))).tolist())
            for part, part_positions in zip(self.parts, self._positions, strict=True)
        )

    def solving(self, candidates: Collection[str]) -> "JointObjective":
        # Each part solves by itself, so it cannot do so for a parameter that another part reads too.
        readers = Counter(name for part in self.parts for name in part.read)
        unshared = [name for name in candidates if readers[name] == 1]
        parts = tuple(part.solving(unshared) for part in self.parts)
        if parts not in self._variants:
            self._variants[parts] = JointObjective(parts, self.names)
        return self._variants[parts]

    def within(self, parameters: Mapping[str, Parameter]) -> tuple:
        return tuple(part.within(parameters) for part in self.parts)

    def redrawn(self, data: tuple, draw: Array, count: Array) -> tuple:
        pairs = zip(self.parts, data, strict=True)
        return tuple(part.redrawn(part_data, draw, count) for part, part_data in pairs)

    def details(self, data: tuple, members: Members, mode: Mode) -> Details:
        theta, results = members.theta, []
        for part, part_data, positions in zip(self.parts, data, self._positions, strict=True):
            result = part.details(part_data, members._replace(theta=take(members.theta, positions)), mode)
            solved = np.array([part.names.index(name) for name in part.solved], int)
            theta = theta.at[:, positions[solved]].set(result.points.theta[:, solved])
            results.append(result)
        points = jax.tree.map(lambda *parts: jnp.hstack(parts), *(result.points for result in results))
        return Details(
            values=self._summed([result.values for result in results]),
            simulated=jnp.stack([result.simulated for result in results]).all(axis=0),
            chi2=_total([result.chi2 for result in results]),
            nllh=_total([result.nllh for result in results]),
            points=points._replace(theta=theta),
        )

    def _summed(self, parts: Sequence[Values]) -> Values:
        features = [part.residuals for part in parts if part.residuals is not None]
        violations = [part.violation for part in parts if part.violation is not None]
        steps = [part.steps for part in parts if part.steps is not None]
        return Values(
            value=_total([part.value for part in parts]),
            failure=jnp.stack([part.failure for part in parts]).max(axis=0),
            residuals=jnp.hstack(features) if self.traits.has_residuals else None,
            violation=_total(violations) if violations else None,
            steps=jnp.stack(steps).max(axis=0) if steps else None,
        )


def _total(parts: Sequence[Array]) -> Array:
    return jnp.stack(parts).sum(axis=0)
