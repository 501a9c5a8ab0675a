"""Refuses to fit problems that have a value at every point, but whose minimum is not a valid estimate."""

from collections.abc import Mapping

from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.likelihood.objectives import LIKELIHOODS, WITHOUT_NOISE
from jaxfit.objective.likelihood.stated_noise import REMEDY, lacks_noise, pulled_by_priors, states_noise


def require_fittable(problem: ProblemDefinition, parameters: Mapping[str, Parameter]) -> None:
    """Raise `InputError` for such a problem. `parameters` are those of the fit, which may fix some more."""
    # The components whose measurements are weighted by their noise.
    parts = {
        label: part
        for label, part in problem.components.items()
        if not (part.has_user_objective or part.objective_name in WITHOUT_NOISE)
    }
    _refuse_growing_noise(problem, parameters)
    _refuse_unused_priors(problem, parameters)
    if len(problem.components) > 1:
        _require_noise_in_all_or_none(parts)
        _require_compatible_objectives(problem, parts, parameters)


def _refuse_growing_noise(problem: ProblemDefinition, parameters: Mapping[str, Parameter]) -> None:
    """Refuse a free noise level, unless the objective is a likelihood or ignores the noise."""
    for part in problem.components.values():
        in_noise = part.objective.only_in_noise
        levels = [name for name, parameter in parameters.items() if name in in_noise and not parameter.fixed]
        if levels and part.objective_name not in (*LIKELIHOODS, *WITHOUT_NOISE):
            raise InputError(
                f"{part.objective_name} falls as the noise grows, so a fit would drive "
                f"{listed(list(map(repr, levels)))} to the bounds. Fix them, or minimise nllh"
            )


def _refuse_unused_priors(problem: ProblemDefinition, parameters: Mapping[str, Parameter]) -> None:
    if problem.counts_priors:
        return
    for part in problem.components.values():
        pulled = [name for name in pulled_by_priors(parameters) if name in part.parameters]
        if pulled and part.arguments.objective is None and part.has_user_objective:
            raise InputError(
                f"a fit of your own function would ignore the prior of {pulled[0]!r}. Add it as a `penalty`, "
                "or state objective='chi2' to fit without it and leave it to `sample`."
            )


def _require_noise_in_all_or_none(parts: Mapping[str, Component]) -> None:
    lacking = [key for key, part in parts.items() if lacks_noise(part.measurements, part.observables).any()]
    stating = [key for key, part in parts.items() if states_noise(part.measurements, part.observables).any()]
    if lacking and stating:
        raise InputError(
            f"the problem {lacking[0]!r} has no noise level and {stating[0]!r} has, so nothing says how to "
            f"weigh them. {REMEDY}."
        )


def _require_compatible_objectives(
    problem: ProblemDefinition, parts: Mapping[str, Component], parameters: Mapping[str, Parameter]
) -> None:
    """Refuse a default of chi2, which a component chose without knowing the others or the joint priors."""
    by_default = [
        label
        for label, part in parts.items()
        if part.arguments.objective is None and part.objective_name not in LIKELIHOODS
    ]
    has_likelihood = any(part.objective_name in LIKELIHOODS for part in parts.values())
    new_priors = [
        name
        for label in by_default
        for name, parameter in parts[label].parameters.items()
        if parameters[name].prior and not parameters[name].fixed and not parameter.prior
    ]
    remedy = "Give the problems one objective, as in joint.replace(objective='posterior')."
    if has_likelihood and any(parts[label].measurements.time.size for label in by_default):
        raise InputError(
            f"the problem {by_default[0]!r} has the objective chi2, which would count twice beside the "
            f"likelihood of another. {remedy}"
        )
    if new_priors and not problem.counts_priors:
        raise InputError(f"the objective chi2 would ignore the prior of {new_priors[0]!r}. {remedy}")
