"""How an objective's value becomes a negative log-likelihood."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.objective.data.row_formulas import SIMULATED
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.fittable import require_fittable
from jaxfit.objective.likelihood.objectives import CRITERIA, LIKELIHOODS, WITHOUT_NOISE
from jaxfit.objective.likelihood.stated_noise import lacks_noise

_FACTORS = {"nllh": 1.0, "chi2": 0.5}  # for each choice of `value_is`
# The remedies that messages name.
_NOISE_MODEL = (
    "Give each measurement an SD (a column <name>_SD), or each observable a noise model, as in "
    "Observable(noise='sd') with a parameter 'sd', and use the objective nllh"
)
_OWN = (
    "If its value is a negative log-likelihood or a chi2, tell profile, sample or fisher so, with "
    "value_is or --value-is (nllh or chi2)"
)


class Likelihood(NamedTuple):
    """Up to a constant, the negative log-likelihood is `factor` times the objective's value."""

    factor: float  # NaN if all noise has one unknown factor, which the least sum of squares estimates
    degrees: float  # the number of measurements less that of free parameters; NaN without measurements
    estimates_noise: bool  # whether a noise level is fitted, or estimated from the residuals

    @property
    def is_scaled(self) -> bool:
        """Whether the noise is known only up to a common factor."""
        return math.isnan(self.factor)

    def factor_at(self, least: float) -> float:
        """Return the factor, given the least sum of squares."""
        return self.degrees / (2 * least) if self.is_scaled else self.factor

    def quantile(self, level: float) -> float:
        """Return the half width of an interval at that confidence level, in standard errors."""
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
    """Interpret a fit's objective as a likelihood, or raise `InputError` if it is none.

    Args:
        purpose: The name of the analysis, for messages.
        value_is: The user's word that the value is `"nllh"` or `"chi2"`.
        needs_noise: Whether to refuse noise that is known only up to a common factor.

    Returns:
        The fit, perhaps with another objective that has the same optimum, and its `Likelihood`.
    """
    objective, problem = fitted.objective, fitted.problem
    if value_is is not None:
        if not isinstance(value_is, str) or value_is not in _FACTORS:
            raise unknown("value_is", value_is, _FACTORS)
        return fitted, Likelihood(_FACTORS[value_is], _degrees(fitted), False)
    if problem is None or not objective.traits.has_residuals:
        raise InputError(f"{purpose} needs a likelihood, and the cost is your own function. {_OWN}")
    require_fittable(problem, fitted.parameters)
    components = problem.components.values()
    if any(part.objective_name in LIKELIHOODS and without_noise(part) for part in components):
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
    estimates_noise = is_scaled or any(_has_fitted_noise(part, fitted) for part in parts)
    likelihood = Likelihood(factors[0], _degrees(fitted), estimates_noise)
    if is_scaled and not likelihood.degrees > 0:
        raise InputError(
            f"{purpose} needs the noise level, and there are too few measurements to estimate it beside "
            f"{len(fitted.free)} parameters. {_NOISE_MODEL}"
        )
    return fitted, likelihood


def _as_squares(problem: ProblemDefinition, purpose: str) -> ProblemDefinition:
    """A likelihood without noise levels has the optimum of chi2, whose residuals give a common level."""
    parts = problem.components.values()
    has_other_terms = any(part.arguments.penalty or part.arguments.constraints for part in parts)
    if has_other_terms or any(part.objective_name not in LIKELIHOODS for part in parts):
        lacking = [name for part in parts for name in without_noise(part)]
        raise InputError(f"{purpose} needs the noise level of {listed(lacking)}. {_NOISE_MODEL}")
    return problem.replace_quietly(objective="chi2")


def _factor(part: Component, fitted: Fitted, purpose: str, needs_noise: bool) -> float:
    """Return `Likelihood.factor` for one component."""
    objective = part.objective
    name, spec = part.objective_name, objective.spec

    def refuse(cause: str, advice: str = _NOISE_MODEL) -> InputError:
        return InputError(f"{purpose} needs a likelihood, and {cause}. {advice}")

    if name in LIKELIHOODS:
        return 1.0
    if name == "sod":
        raise refuse("sod is none", f"{_NOISE_MODEL}; the distribution laplace matches sod")
    if name in ("rmsd", *CRITERIA) and (spec.penalty or objective.constraints):
        raise refuse(f"{name} with a penalty is none")
    is_normal = all(law.is_normal for law in objective.noise.laws)
    if name not in WITHOUT_NOISE and (_has_fitted_noise(part, fitted) or not is_normal):
        raise refuse(f"{name} is one only for normal noise of a fixed size", "Use the objective nllh")
    if spec.residuals and needs_noise:
        raise refuse("the residuals are your own function", _OWN)
    if needs_noise and name not in ("chi2", "chi_sq"):
        raise refuse(f"{name} is none")
    if needs_noise and (lacking := without_noise(part)):
        raise refuse(f"{name} is none without the noise level of {listed(lacking)}")
    if spec.residuals or name in (*WITHOUT_NOISE, *CRITERIA) or without_noise(part):
        return math.nan
    return 1.0 if name == "chi_sq" else 0.5


def without_noise(part: Component) -> list[str]:
    """Return the variables that have a measurement whose noise level nothing states."""
    data = part.measurements
    return list(dict.fromkeys(data.variable[lacks_noise(data, part.observables)].tolist()))


def _has_fitted_noise(part: Component, fitted: Fitted) -> bool:
    """Whether a noise level depends on a free parameter or on the simulation."""
    names, levels = part.objective.names, part.objective.observer.noise_levels
    reads_simulation = any((group.kinds == SIMULATED).any() for group in levels.groups)
    return reads_simulation or any(not fitted.parameters[names[at]].fixed for at in levels.parameters)


def _degrees(fitted: Fitted) -> float:
    """Return `Likelihood.degrees`."""
    parts = fitted.problem.components.values() if fitted.problem else ()
    if any(part.arguments.cost for part in parts):
        return math.nan
    count = sum(
        part.objective.residual_count if part.arguments.residuals else (part.measurements.weight > 0).sum()
        for part in parts
    )
    return float(count - len(fitted.free)) if count else math.nan
