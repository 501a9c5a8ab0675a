"""Why a fit may go badly: failures across the bounds, idle parameters, the gradient, and the cost's parts."""

import itertools
import time
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import start_quantiles
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.evaluate import Evaluation

_BATCH = 64
_EXAMPLES = 3
_PROBED_POINTS = 3
_NOTICEABLE = 1e-5  # a relative change that is no mere error of the solver, at the default tolerance
_STEPS = np.array([1e-3, 1e-4, 1e-5])  # of central differences, relative to a parameter's size
_AGREEMENT, _TOO_LOOSE = 1e-3, 0.05
_BESIDE = 0.02


class Cause(NamedTuple):
    cause: str
    failed: int
    share: float
    examples: list[dict[str, float]]


class GradientCheck(NamedTuple):
    """Slopes are by the logarithm of each parameter, or by a change of its typical size."""

    agrees: bool
    error: float  # in norm, relative
    uncertainty: float  # of the differences themselves, likewise
    slopes: dict[str, tuple[float, float]]  # the derivative and the difference
    beside: bool = False  # whether it was made a little way from the point


class Share(NamedTuple):
    name: str
    measurements: int
    cost: float


class Diagnosis(NamedTuple):
    samples: int
    causes: list[Cause]
    point: str  # where the rest holds
    value: float
    failure: str | None  # of the point that was asked for
    without_effect: list[str] | None  # None where no point has a value
    gradient: GradientCheck | str  # or why there is none
    by_observable: list[Share]
    by_condition: list[Share]


def diagnose(problem: ProblemDefinition, points: Any, samples: int, seed: int, max_time: float) -> Diagnosis:
    """Sampling ends after `max_time`."""
    given = read_points(points, problem.parameters)
    probe, label, theta = _Probe(problem), given.names[0], as_matrix(given, problem.parameters)[:1]
    drawn = probe.draw(samples if probe.free else 0, seed)
    own, found = probe.evaluate(theta), probe.evaluate(drawn, time.perf_counter() + max_time)
    drawn = drawn[: len(found.value)]
    causes = [
        Cause(
            cause,
            count,
            count / len(drawn),
            [probe.named(row) for row in drawn[found.failure == cause][:_EXAMPLES]],
        )
        for cause, count in Counter(filter(None, found.failure)).most_common()
    ]
    sound = np.r_[
        theta[np.isfinite(own.value)], drawn[np.argsort(found.value)[: np.isfinite(found.value).sum()]]
    ]
    if not len(sound):
        return Diagnosis(
            len(drawn), causes, label, np.nan, own.failure[0], None, "no point has a value", [], []
        )
    at = probe.evaluate(sound[:1])
    labels = problem.measurement_labels()
    return Diagnosis(
        len(drawn),
        causes,
        "the best sample" if own.failure[0] else label,
        float(at.value[0]),
        own.failure[0],
        probe.without_effect(sound[:_PROBED_POINTS]),
        probe.gradient_check(sound[0], seed),
        *(_shares([pair[side] for pair in labels], at.costs[0]) for side in (0, 1)),
    )


def _shares(labels: list[str], costs: np.ndarray) -> list[Share]:
    groups = defaultdict(list)
    for label, cost in zip(labels, costs.tolist(), strict=True):
        groups[label].append(cost)
    return sorted(
        (Share(name, len(own), sum(own)) for name, own in groups.items()), key=lambda share: -share.cost
    )


def _alike(new: np.ndarray, old: np.ndarray, size: float) -> np.ndarray:
    """For each row of `new`."""
    least = size + 1e-3 * abs(old).max(initial=0)
    return (abs(new - old) <= _NOTICEABLE * (abs(old) + least)).all(axis=1)


class _Found(NamedTuple):
    value: np.ndarray
    failure: np.ndarray
    costs: np.ndarray
    predicted: np.ndarray


class _Probe:
    def __init__(self, problem: ProblemDefinition) -> None:
        self.problem, self.names = problem, list(problem.parameters)
        self.parameters = list(problem.parameters.values())
        self.free = [position for position, parameter in enumerate(self.parameters) if not parameter.fixed]

    def named(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def _evaluation(self, theta: np.ndarray, **wishes: Any) -> Evaluation:
        return self.problem.evaluate_matrix([""] * len(theta), theta, **wishes)

    def evaluate(self, theta: np.ndarray, deadline: float = np.inf) -> _Found:
        """In batches of one size, so that one program serves."""
        parts = []
        for first in range(0, len(theta), _BATCH):
            found = self._evaluation(theta[first : first + _BATCH], details=True, batch=_BATCH)
            parts.append(
                (found.value, np.array(found.failure, object), found.details.costs, found.details.predicted)
            )
            if time.perf_counter() > deadline:
                break
        return _Found(*map(np.concatenate, zip(*parts, strict=True))) if parts else _Found(*np.zeros((4, 0)))

    def draw(self, count: int, seed: int) -> np.ndarray:
        """A Latin hypercube from the start distribution."""
        random = np.random.default_rng(seed)
        theta = np.tile([one.lower for one in self.parameters], (count, 1))
        for position in self.free:
            shares = (random.permutation(count) + random.random(count)) / count
            theta[:, position] = start_quantiles(self.parameters[position], shares)
        return theta

    def _moved(self, theta: np.ndarray, positions: Any, values: np.ndarray) -> np.ndarray:
        """[position and variant, parameter], for the `values` [position, variant]."""
        moved = np.tile(theta, (*values.shape, 1))
        moved[np.arange(len(positions)), :, positions] = values
        return moved.reshape(-1, len(theta))

    def without_effect(self, points: np.ndarray) -> list[str]:
        """Those that change no prediction and no cost, from one end of their range to the other."""
        idle = self.free
        for theta in points:
            if not idle:
                break
            ends = np.array([start_quantiles(self.parameters[at], np.array([0.1, 0.9])) for at in idle])
            own, moved = self.evaluate(theta[None]), self.evaluate(self._moved(theta, idle, ends))
            # The value stands for penalties and the user's own terms; a prior alone is no effect.
            has_priors = np.repeat([self.parameters[at].prior is not None for at in idle], 2)
            same = has_priors | _alike(moved.value[:, None], own.value, abs(own.costs).sum())
            same &= _alike(moved.predicted, own.predicted, 0) & _alike(moved.costs, own.costs, 1)
            idle = list(
                itertools.compress(idle, (same & np.isfinite(moved.value)).reshape(-1, 2).all(axis=1))
            )
        return [self.names[at] for at in idle]

    def gradient_check(self, theta: np.ndarray, seed: int) -> GradientCheck | str:
        """At an optimum the gradient is lost in the differences' error, so a point beside it stands in."""
        if not self.free:
            return "there is no free parameter"
        found = self._gradient_at(theta)
        if isinstance(found, GradientCheck) and found.uncertainty > _AGREEMENT:
            beside = theta.copy()
            beside[self.free] += (
                _BESIDE * (self.draw(1, seed)[0] > theta)[self.free].choose([-1, 1]) * self._sizes(theta)
            )
            other = self._gradient_at(beside)
            if isinstance(other, GradientCheck) and other.uncertainty < found.uncertainty:
                found = other._replace(beside=True)
        if isinstance(found, GradientCheck) and found.uncertainty > _TOO_LOOSE:
            return "the value is too rough for differences; try a tighter --rtol"
        return found

    def _sizes(self, theta: np.ndarray) -> np.ndarray:
        widths = [np.ptp(start_quantiles(self.parameters[at], np.array([0.1, 0.9]))) for at in self.free]
        return np.where(theta[self.free] == 0, np.minimum(widths, 1), abs(theta[self.free]))

    def _gradient_at(self, theta: np.ndarray) -> GradientCheck | str:
        try:
            found = self._evaluation(theta[None], gradient=True)
        except InputError as refusal:
            return str(refusal)
        if found.failure[0]:
            return str(found.failure[0])
        names, values = [self.names[at] for at in self.free], theta[self.free]
        sizes = self._sizes(theta)
        exact = np.array([found.gradient[name][0] for name in names]) * sizes
        shifted = values[:, None] + sizes[:, None] * np.r_[_STEPS, -_STEPS]
        up, down = np.split(
            self.evaluate(self._moved(theta, self.free, shifted)).value.reshape(len(names), -1), 2, axis=1
        )
        one_sided = np.where(np.isnan(up), found.value - down, up - found.value)
        differences = np.where(np.isnan(up - down), one_sided, (up - down) / 2) / _STEPS
        # Of two steps whose differences agree best, the longer is least troubled by the solver's error.
        gaps = np.nan_to_num(abs(np.diff(differences, axis=1)), nan=np.inf)
        rows, best = np.arange(len(names)), gaps.argmin(axis=1)
        differences, gaps = differences[rows, best], gaps[rows, best]
        if not np.isfinite(gaps).all():
            return "simulations fail right beside this point"
        norm = max(float(np.linalg.norm([exact, differences], axis=1).max()), 1e-300)
        error, uncertainty = (float(np.linalg.norm(own) / norm) for own in (exact - differences, gaps))
        slopes = dict(zip(names, zip(exact.tolist(), differences.tolist(), strict=True), strict=True))
        return GradientCheck(error <= max(_AGREEMENT, 3 * uncertainty), error, uncertainty, slopes)
