"""How an objective's value becomes a negative log-likelihood."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.objective.data.row_formulas import PARAMETER, SIMULATED
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.fittable import require_fittable
from jaxfit.objective.likelihood.objectives import CRITERIA, LIKELIHOODS, WITHOUT_NOISE
from jaxfit.objective.likelihood.stated_noise import lacks_noise

_FACTORS = {"nllh": 1.0, "chi2": 0.5}
_NOISE_MODEL = (
    "Give each measurement an SD (a column <name>_SD), or each observable a noise model, as in "
    "Observable(noise='sd') with a parameter 'sd', and use the objective nllh"
)
_OWN = (
    "If its value is a negative log-likelihood or a chi2, tell profile, sample or fisher so, with "
    "value_is or --value-is (nllh or chi2)"
)


class Likelihood(NamedTuple):
    """Up to a constant, it is `factor` times the value."""

    factor: float  # NaN where all noise has one unknown factor, which the least sum of squares estimates
    degrees: float  # measurements, less parameters; NaN where there are none
    estimates_noise: bool

    @property
    def is_scaled(self) -> bool:
        return math.isnan(self.factor)

    def factor_at(self, least: float) -> float:
        return self.degrees / (2 * least) if self.is_scaled else self.factor

    def quantile(self, level: float) -> float:
        """The half width of an interval, in standard errors."""
        from scipy import special

        share = (1 + level) / 2
        return float(special.stdtrit(self.degrees, share) if self.is_scaled else special.ndtri(share))


def as_level(level: Any) -> float:
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must be between 0 and 1, as in 0.95, not {level!r}")
    return float(level)


def as_likelihood(
    fitted: Fitted, purpose: str, value_is: str | None = None, needs_noise: bool = False
) -> tuple[Fitted, Likelihood]:
    """The fit may come back with another objective that has the same optimum."""
    objective, problem = fitted.objective, fitted.problem
    if value_is is not None:
        if not isinstance(value_is, str) or value_is not in _FACTORS:
            raise unknown("value_is", value_is, _FACTORS)
        return fitted, Likelihood(_FACTORS[value_is], _degrees(fitted), False)
    if problem is None or not objective.traits.has_residuals:
        raise InputError(f"{purpose} needs a likelihood, and the cost is your own function. {_OWN}")
    require_fittable(problem, fitted.parameters)
    if any(
        part.objective_name in LIKELIHOODS and without_noise(part) for part in problem.components.values()
    ):
        with fitted.computing():
            problem = _as_squares(problem, purpose)
        fitted = fitted._replace(problem=problem)
    parts = list(problem.components.values())
    factors = [_factor(part, fitted, purpose, needs_noise) for part in parts]
    if len(np.unique(factors)) > 1:
        if len({part.objective_name for part in parts}) > 1:
            raise InputError(
                f"{purpose} needs a likelihood, and the joint problems have unlike objectives. {_NOISE_MODEL}"
            )
        factors = [math.nan]  # only some of them have weights
    if any(part.objective_name in ("rmsd", *CRITERIA) for part in parts):
        if len(parts) > 1:
            raise InputError(
                f"{purpose} needs a likelihood, and this is a sum of roots or logarithms. {_NOISE_MODEL}"
            )
        with fitted.computing():
            fitted = fitted._replace(problem=problem.replace_quietly(objective="chi2"))
    is_scaled = math.isnan(factors[0])
    found = Likelihood(factors[0], _degrees(fitted), is_scaled or any(_varies(own, fitted) for own in parts))
    if is_scaled and not found.degrees > 0:
        raise InputError(
            f"{purpose} needs the noise level, and there are too few measurements to estimate it beside "
            f"{len(fitted.free)} parameters. {_NOISE_MODEL}"
        )
    return fitted, found


def _as_squares(problem: ProblemDefinition, purpose: str) -> ProblemDefinition:
    """A likelihood without noise levels has the optimum of chi2, whose residuals give a common level."""
    parts = problem.components.values()
    has_other_terms = any(part.arguments.penalty or part.arguments.constraints for part in parts)
    if has_other_terms or any(part.objective_name not in LIKELIHOODS for part in parts):
        lacking = [name for part in parts for name in without_noise(part)]
        raise InputError(f"{purpose} needs the noise level of {listed(lacking)}. {_NOISE_MODEL}")
    return problem.replace_quietly(objective="chi2")


def _factor(part: Component, fitted: Fitted, purpose: str, needs_noise: bool) -> float:
    objective = part.objective
    name, goal, noise = part.objective_name, objective.goal, objective.noise

    def refuse(cause: str, advice: str = _NOISE_MODEL) -> InputError:
        return InputError(f"{purpose} needs a likelihood, and {cause}. {advice}")

    if name in LIKELIHOODS:
        return 1.0
    if name == "sod":
        raise refuse("sod is none", f"{_NOISE_MODEL}; the distribution laplace matches sod")
    if name in ("rmsd", *CRITERIA) and (goal.penalty or objective.constraints):
        raise refuse(f"{name} with a penalty is none")
    if name not in WITHOUT_NOISE and (_varies(part, fitted) or not all(law.is_normal for law in noise.laws)):
        raise refuse(f"{name} is one only for normal noise of a fixed size", "Use the objective nllh")
    if goal.residuals and needs_noise:
        raise refuse("the residuals are your own function", _OWN)
    if needs_noise and name not in ("chi2", "chi_sq"):
        raise refuse(f"{name} is none")
    if needs_noise and (lacking := without_noise(part)):
        raise refuse(f"{name} is none without the noise level of {listed(lacking)}")
    if goal.residuals or name in (*WITHOUT_NOISE, *CRITERIA) or without_noise(part):
        return math.nan
    return 1.0 if name == "chi_sq" else 0.5


def without_noise(part: Component) -> list[str]:
    """The variables that have a measurement whose noise level nothing states."""
    data = part.measurements
    return list(dict.fromkeys(data.variable[lacks_noise(data, part.observables)].tolist()))


def _varies(part: Component, fitted: Fitted) -> bool:
    """Whether a noise level depends on what was fitted."""
    objective = part.objective
    is_free = np.array([not fitted.parameters[name].fixed for name in objective.names])
    return any(
        (group.kinds == SIMULATED).any() or is_free[group.positions[group.kinds == PARAMETER]].any()
        for group in objective.observer.noise_levels.groups
    )


def _degrees(fitted: Fitted) -> float:
    count = 0
    for part in fitted.problem.components.values() if fitted.problem else ():
        objective = part.objective
        if objective.goal.cost:
            return math.nan
        count += (
            objective.residual_count if objective.goal.residuals else (part.measurements.weight > 0).sum()
        )
    return float(count - len(fitted.free)) if count else math.nan
