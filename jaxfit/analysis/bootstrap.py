"""The bootstrap (Efron and Tibshirani 1993). Each replicate is a local search, with data of its own."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.analysis.covariance import covariance_within, spread, undetermined_warning
from jaxfit.analysis.findings import AnalysisDetails, Findings, common, common_details
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.likelihood import Likelihood, as_likelihood
from jaxfit.analysis.noise_checks import least_squares, noise_warnings
from jaxfit.analysis.observations import Observations, observed
from jaxfit.analysis.premises import require_optimum, require_settled_integers
from jaxfit.analysis.profile.optima import QUICK, optima_of
from jaxfit.analysis.searches import (
    ProblemTraits,
    Searches,
    SearchRequest,
    iteration,
    persistently,
    require_searchable,
    work_of_searches,
)
from jaxfit.analysis.watch import Watch
from jaxfit.core.device_rule import Work
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.likelihood.objectives import LIKELIHOODS
from jaxfit.objective.likelihood.terms import Data, for_each_model
from jaxfit.objective.protocol import Members, Values
from jaxfit.runtime.mpi.world import World

METHODS = ("parametric", "resample")
_FEWEST = 100  # replicates, for the ends of an interval
_USUAL_ITERATIONS = 10  # of one refit
_MOST_UNSOUND = 0.2  # replicates that failed or did not converge, as a share of those beyond one end
_MOST_PULL = 0.1  # of a penalty, as a share of the information
_MOST_REPLICATES, _MOST_NUMBERS = 10**6, 2**27  # the latter in the data and sets of all replicates


class Unsuited(InputError):
    """A bootstrap would be wrong for this fit, and that sampler is right."""

    def __init__(self, message: str, sampler: str = "am") -> None:
        super().__init__(message)
        self.sampler = sampler


@dataclass(frozen=True, kw_only=True, eq=False)
class BootstrapDetails(AnalysisDetails):
    """The arrays behind a `Bootstrap`.

    Attributes:
        sets: [replicate, free parameter], on linear scale.
        tail: The share of the replicates beyond each end of an interval.
        is_determined: Whether the data determine each parameter.
        least_reach: With too few replicates to reach into a tail, the least distance of the ends from the
            mean, in standard deviations.
        refits: If it was stopped, a row for each refit that has ended: number, value, convergence and point.
    """

    sets: np.ndarray
    tail: float
    is_determined: np.ndarray
    least_reach: float = 0.0
    refits: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bootstrap(Findings):
    """The outcome of `bootstrap`. A parameter that the data do not determine has infinite ends."""

    _TITLE = "Bootstrap"

    method: str
    seed: int
    details: BootstrapDetails

    @property
    def sets(self) -> Any:
        """A DataFrame of the free parameters that each replicate has led to."""
        import pandas

        return pandas.DataFrame(self.details.sets, columns=self.details.names).rename_axis("replicate")

    def _own_columns(self) -> dict[str, Any]:
        sets = (
            self.details.sets if len(self.details.sets) > 1 else np.full((2, len(self.details.names)), np.nan)
        )
        lower, upper = np.quantile(sets, [self.details.tail, 1 - self.details.tail], axis=0, method="weibull")
        if self.details.least_reach:
            x = np.where(self.details.is_log, np.log(np.where(self.details.is_log, sets, 1)), sets)
            ends = x.mean(axis=0) + np.outer([-1, 1], self.details.least_reach * x.std(axis=0, ddof=1))
            with np.errstate(over="ignore"):
                ends = np.where(self.details.is_log, np.exp(ends), ends)
            lower, upper = np.minimum(lower, ends[0]), np.maximum(upper, ends[1])
        columns = {"standard_error": (sets.std(axis=0, ddof=1), 1), "lower": (lower, -1), "upper": (upper, 1)}
        return {
            name: np.where(self.details.is_determined, own, side * np.inf)
            for name, (own, side) in columns.items()
        }

    def facts(self) -> dict[str, Any]:
        return {"method": self.method, "replicates": len(self.details.sets), "seed": self.seed}


def work_of_bootstrap(fitted: Fitted, count: int, ranks: int) -> Work:
    size = getattr(fitted.objective, "count", 0) + len(fitted.free)
    if count > (most := min(_MOST_REPLICATES, _MOST_NUMBERS // max(size, 1))):
        raise InputError(
            f"{count} replicates would not fit into memory; ask for at most {most}. A few thousand are "
            "enough for any interval"
        )
    return work_of_searches(fitted, -(-count // ranks), _USUAL_ITERATIONS)


def bootstrap(
    fitted: Fitted,
    method: str,
    count: int,
    seed: int,
    level: float,
    watch: Watch,
    world: World,
    stopped: Bootstrap | None = None,
) -> Bootstrap:
    """It keeps the refits of a bootstrap of the same fit and options that was `stopped`."""
    began = time.perf_counter()
    for part in fitted.measured_problem("the bootstrap").components.values():
        if part.has_user_objective:
            raise InputError(
                "the bootstrap draws new measurements, so it needs an objective of jaxfit, and no "
                "function of your own"
            )
    fitted.require_smooth("the bootstrap")
    if fitted.counts_priors:
        raise Unsuited(
            "the bootstrap does not go with priors: they pull every replicate to the same place, which would "
            "make the intervals too narrow. Use sample, or fit without the priors (the objective nllh)"
        )
    fitted, likelihood = as_likelihood(fitted, "the bootstrap")
    landscape, problem = Landscape(fitted), fitted.measured_problem("the bootstrap")
    require_searchable(landscape, "the bootstrap")
    local = landscape.local(landscape.best)
    factor = likelihood.factor_at(least_squares(landscape, local))
    _require_suited(fitted, local, factor, likelihood.quantile(level))
    own = observed(problem, fitted.theta)
    noise = math.sqrt(np.mean(own.residuals[own.counts] ** 2)) if likelihood.is_scaled else 1.0
    refits = np.reshape(stopped.details.refits if stopped else [], (-1, 3 + len(landscape.names)))
    numbers = np.setdiff1d(np.arange(count), refits[:, 0])[world.rank :: world.size]
    found = refits[:0]
    if len(numbers):
        data = _drawn(
            problem, own, method, noise, (np.random.default_rng([seed, number]) for number in numbers)
        )
        found = _refit(landscape, data, numbers, local, factor, watch)
    shares = world.allgather((found, landscape.evaluation_counts, watch.reason, watch.signals.stop))
    landscape.evaluation_counts = np.sum([evaluation_counts for _, evaluation_counts, _, _ in shares], axis=0)
    watch.signals.stop = max(stop for *_, stop in shares)
    if stopped and len(refits):
        landscape.count_too(stopped.evaluations, stopped.failures)
        began -= stopped.seconds
    refits = np.concatenate([refits, *(some for some, *_ in shares)])
    refits = refits[np.argsort(refits[:, 0])]
    # The quick ones alone would scatter too little, so none counts after one that is still under way.
    counted = refits[refits[:, 0] == np.arange(len(refits))]
    x, tail = counted[np.isfinite(counted[:, 1]), 3:], _tail(level, likelihood, method, len(landscape.names))
    errors = spread(landscape, factor * local.curvature)[1]
    failed, unconverged = len(counted) - len(x), int(np.sum(counted[:, 2] == 0))
    is_unsound = failed + unconverged > _MOST_UNSOUND * (1 - level) / 2 * len(counted)
    warnings = noise_warnings(fitted, likelihood) + undetermined_warning(landscape, errors)
    warnings += _of_refits(failed, unconverged, len(counted), is_unsound)
    warnings += _of_ends(landscape, x, (1 - level) / 2)
    stop_reason = min((reason for _, _, reason, _ in shares if reason), default="finished")
    return Bootstrap(
        **common(landscape, level, warnings, began, stop_reason),
        method=method,
        seed=seed,
        details=BootstrapDetails(
            **common_details(landscape),
            sets=landscape.linear(x),
            tail=tail,
            is_determined=np.isfinite(errors),
            withheld=is_unsound & np.isfinite(errors),
            least_reach=_least_reach(len(x), tail),
            refits=refits[:0] if stop_reason == "finished" else refits,
        ),
    )


def _require_suited(fitted: Fitted, local: Local, factor: float, quantile: float) -> None:
    """Each refit is a local search from the best fit, and only its data are new."""
    with fitted.computing():
        landscape = Landscape(fitted)
        require_optimum(landscape, local, factor, "the bootstrap")
        require_settled_integers(landscape, local, factor, quantile)
        penalty = landscape.penalty_about(local.x)
    covariance, slope = (
        covariance_within(factor * local.curvature, landscape.space.size),
        factor * penalty.gradient,
    )
    if abs(np.sum(covariance * factor * penalty.curvature)) + slope @ covariance @ slope > _MOST_PULL:
        raise Unsuited(
            "the bootstrap does not go with this penalty: it pulls every replicate to the same place, which "
            "would make the intervals too narrow. Use profile or sample"
        )
    if (optima := optima_of(fitted, enough=QUICK).within(quantile**2)).are_several:
        raise Unsuited(
            f"the bootstrap would see only one optimum. {optima.statement()} Use profile, or sample with the "
            "method pt, or rule the others out with bounds",
            "pt",
        )


def _least_reach(count: int, tail: float) -> float:
    """Student's, for one more draw from a normal distribution. It is 0 if the replicates reach the tail."""
    from scipy import special

    if count < 2 or (count + 1) * tail >= 1:
        return 0.0
    return float(-special.stdtrit(count - 1, tail) * math.sqrt(1 + 1 / count))


def _tail(level: float, likelihood: Likelihood, method: str, parameters: int) -> float:
    """Residuals understate the noise, so intervals that rest on them are expanded (Hesterberg 2015)."""
    from scipy import special

    degrees, tail = likelihood.degrees, (1 - level) / 2
    if not (degrees > 0 and (method == "resample" or likelihood.estimates_noise)):
        return tail
    return float(special.ndtr(special.stdtrit(degrees, tail) * math.sqrt(1 + parameters / degrees)))


def _of_refits(failed: int, unconverged: int, count: int, is_unsound: bool) -> list[Caveat]:
    consequence = "That is too few to move an end."
    if is_unsound:
        consequence = "They may be those at the ends, so no interval is given. Use profile or sample."
    warnings = []
    if failed:
        text = f"{failed} of {count} replicates have no value. {consequence}"
        warnings.append(Caveat(Topic.REPLICATES_FAILED, text))
    if unconverged:
        text = f"{unconverged} of {count} refits did not converge. {consequence}"
        warnings.append(Caveat(Topic.REPLICATES_UNCONVERGED, text))
    return warnings


def _of_ends(landscape: Landscape, x: np.ndarray, tail: float) -> list[Caveat]:
    warnings = []
    if len(x) < _FEWEST:
        text = f"{len(x)} replicates are too few for the ends of an interval."
        warnings.append(Caveat(Topic.FEW_REPLICATES, text))
    on_bound = abs(landscape.sides(x)).sum(axis=0) > tail * len(x)
    if names := [name for name, is_held in zip(landscape.names, on_bound, strict=True) if is_held]:
        text = f"Bounds, and not the data, end the intervals of {listed(names)}."
        warnings.append(Caveat(Topic.ENDED_BY_BOUNDS, text))
    return warnings


def _drawn(
    problem: ProblemDefinition,
    own: Observations,
    method: str,
    noise: float,
    randoms: Iterable[np.random.Generator],
) -> Any:
    """The problem's data, with a row of measurements for each replicate."""
    if method == "parametric":
        rows = np.array([own.redrawn(random, noise) for random in randoms])
    else:
        rows = np.array(
            [random.multinomial(own.counts.sum(), own.counts / own.counts.sum()) for random in randoms]
        )
    parts = list(problem.components.values())
    ends = np.cumsum([len(part.measurements.time) for part in parts])
    shares = zip(parts, np.split(rows.astype(float), ends[:-1], axis=1), strict=True)

    def replaced(data: Data) -> Data:
        part, some = next(shares)
        if method == "parametric":
            return data._replace(measured=some)
        if part.objective_name in LIKELIHOODS:
            return data._replace(counts=some)
        weights = {
            name: own * np.sqrt(some)
            for name, own in data.columns.items()
            if "weights" in name and own is not None
        }
        return data._replace(**weights)

    return for_each_model(replaced, problem.evaluator.data)


def _refit(
    landscape: Landscape, data: Any, numbers: np.ndarray, best: Local, factor: float, watch: Watch
) -> np.ndarray:
    """The rows of `BootstrapDetails.refits`. `data` has a row for each of the replicates' `numbers`."""
    setting = landscape.with_one_more(Parameter(0, 2**40, integer=True))._replace(data=jax.device_put(data))
    searches, rows = Searches(landscape, len(numbers), _iteration, setting), []
    searches.aim_at(factor * best.value)

    def refit(row: int) -> ProblemTraits:
        found = yield from persistently(SearchRequest([np.append(best.x, row)], pinned=len(best.x)))
        rows.append(np.r_[numbers[row], found.local.value, found.converged, found.local.x[:-1]])

    searches.work(map(refit, range(len(numbers))), lambda: watch.stops(len(rows) / len(numbers), landscape))
    return np.reshape(rows, (-1, 3 + len(best.x)))


class _Replicated:
    """An objective whose last parameter, and last feature, is the number of a member's data."""

    def __init__(self, objective: Any) -> None:
        self._objective, self.traits = objective, objective.traits

    def values(self, data: Any, members: Members, stiff: bool) -> Values:
        theta, number = members.theta[:, :-1], members.theta[:, -1:]
        found = self._objective.values(_chosen(data, number[:, 0]), members._replace(theta=theta), stiff)
        return found._replace(residuals=jnp.concatenate([found.residuals, number], axis=1))

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        derivatives, bends = self._objective.local_model(_chosen(data, features[-1]), features[:-1])
        return jnp.append(derivatives, 0), jnp.append(bends, 0)


def _chosen(data: Any, number: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[number.astype(int)] if jnp.ndim(leaf) == 2 else leaf, data)


def _iteration(objective: Any, *args: Any) -> Any:
    return iteration(_Replicated(objective), *args)
