"""Whether the residuals bear out the noise that the intervals rest on."""

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.likelihood import Likelihood, without_noise
from jaxfit.analysis.observations import observed
from jaxfit.core.display import listed
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.likelihood.objectives import LIKELIHOODS

_UNLIKELY = 1e-3  # the level of each side of the test of chi2
_SOLVER_NOISE = 1e-11  # in the variance of a residual, as a share of what the parameters can change


def least_squares(landscape: Landscape, at: Local) -> float:
    """Return the value without a penalty, or for exact data the least that the solver can tell from 0."""
    resolved = _SOLVER_NOISE * float(np.diag(at.curvature) @ landscape.resolution(at.x) ** 2)
    return max(at.value - landscape.penalty_about(at.x).value, resolved, 1e-300)


def noise_warnings(fitted: Fitted, likelihood: Likelihood) -> list[Caveat]:
    """Say what the intervals assume about the noise, and whether the residuals contradict it."""
    if likelihood.is_scaled:
        text = (
            "No noise level is given, so one is estimated from the residuals. It takes the noise to be "
            "normal, and alike for all measurements as they are weighted."
        )
        return [Caveat(Topic.NOISE_ESTIMATED, text)]
    parts = fitted.problem.components.values() if fitted.problem else ()
    lacking = [name for part in parts if part.objective_name in LIKELIHOODS for name in without_noise(part)]
    warnings = []
    if lacking:
        text = f"No noise level is given for {listed(lacking)}, so it is taken to be 1."
        warnings.append(Caveat(Topic.NOISE_ASSUMED, text))
    return warnings + _test_chi2(fitted, likelihood)


def _test_chi2(fitted: Fitted, likelihood: Likelihood) -> list[Caveat]:
    """Compare chi2 with its degrees of freedom. That holds only for normal noise of a stated size."""
    from scipy import special

    problem, degrees = fitted.problem, likelihood.degrees
    if problem is None or likelihood.estimates_noise or not degrees > 0:
        return []
    if any(part.arguments.residuals for part in problem.components.values()):
        return []
    observations = observed(problem, fitted.theta)
    if not all(law.is_normal for law in observations.law) or observations.censored.any():
        return []
    chi2 = float(np.sum(observations.residuals[observations.counts] ** 2))
    stated = f"chi2 is {chi2:.4g} for {degrees:.0f} degrees of freedom."
    if special.chdtrc(degrees, chi2) < _UNLIKELY:
        verdict = (
            "The model misses the data by more than their stated noise. If that noise is understated, "
            f"intervals are too narrow, by a factor of about {(chi2 / degrees) ** 0.5:.2g}; then make its "
            "level a parameter."
        )
        return [Caveat(Topic.CHI2_HIGH, f"{stated} {verdict}")]
    if special.chdtr(degrees, chi2) < _UNLIKELY:
        verdict = "The data scatter less than their stated noise, so intervals may be too wide."
        return [Caveat(Topic.CHI2_LOW, f"{stated} {verdict}")]
    return []
