"""Fit dynamic models to data by global optimisation."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfit.core import forks as _forks
from jaxfit.core import launch as _launch

if TYPE_CHECKING:
    from jaxfit.analysis.bootstrap import Bootstrap
    from jaxfit.analysis.fisher import Fisher
    from jaxfit.analysis.profile.profiles import Profiles
    from jaxfit.analysis.sampling.samples import Samples
    from jaxfit.api.annealing import anneal
    from jaxfit.api.assessment import compare, predict, sensitivities, synthetic, validate
    from jaxfit.api.fitting import fit, minimize
    from jaxfit.api.uncertainty import bootstrap, fisher, optima, profile, sample
    from jaxfit.core.distributions import LogNormal, LogUniform, Normal, Uniform
    from jaxfit.core.errors import InputError, NotSaved
    from jaxfit.core.parameters import Parameter
    from jaxfit.core.priors import Prior
    from jaxfit.core.result import Result
    from jaxfit.fitting.host.problem import Host
    from jaxfit.formats.export import export
    from jaxfit.formats.problems import read_problem
    from jaxfit.objective.data.observables import Observable
    from jaxfit.objective.joint import Joint
    from jaxfit.objective.problem import Problem
    from jaxfit.reporting.report import report
    from jaxfit.runtime.store.results import load
    from jaxfit.simulate.models.deterministic import DAE, ODE, Stage
    from jaxfit.simulate.models.events import Event
    from jaxfit.simulate.models.inputs import Input
    from jaxfit.simulate.models.stochastic import SDE, Reactions, Stochastic
    from jaxfit.simulate.solvers.rosenbrock_solvers import Rodas4, Rodas5P

__version__ = "0.1.0"
__all__ = [
    "DAE",
    "ODE",
    "SDE",
    "Bootstrap",
    "Event",
    "Fisher",
    "Host",
    "Input",
    "InputError",
    "Joint",
    "LogNormal",
    "LogUniform",
    "Normal",
    "NotSaved",
    "Observable",
    "Parameter",
    "Prior",
    "Problem",
    "Profiles",
    "Reactions",
    "Result",
    "Rodas4",
    "Rodas5P",
    "Samples",
    "Stage",
    "Stochastic",
    "Uniform",
    "anneal",
    "bootstrap",
    "compare",
    "export",
    "fisher",
    "fit",
    "load",
    "minimize",
    "optima",
    "predict",
    "profile",
    "read_problem",
    "report",
    "sample",
    "sensitivities",
    "synthetic",
    "validate",
]

# A name's module is imported when the name is first used, so that `jaxfit --help` does not wait for JAX.
_HOMES = {
    "analysis.bootstrap": ("Bootstrap",),
    "analysis.fisher": ("Fisher",),
    "analysis.profile.profiles": ("Profiles",),
    "analysis.sampling.samples": ("Samples",),
    "api.annealing": ("anneal",),
    "api.fitting": ("fit", "minimize"),
    "fitting.host.problem": ("Host",),
    "core.distributions": ("LogNormal", "LogUniform", "Normal", "Uniform"),
    "core.errors": ("InputError", "NotSaved"),
    "core.parameters": ("Parameter",),
    "core.priors": ("Prior",),
    "core.result": ("Result",),
    "formats.export": ("export",),
    "formats.problems": ("read_problem",),
    "objective.joint": ("Joint",),
    "objective.data.observables": ("Observable",),
    "objective.problem": ("Problem",),
    "reporting.report": ("report",),
    "runtime.store.results": ("load",),
    "simulate.models.inputs": ("Input",),
    "simulate.models.events": ("Event",),
    "simulate.models.deterministic": ("DAE", "ODE", "Stage"),
    "simulate.solvers.rosenbrock_solvers": ("Rodas4", "Rodas5P"),
    "simulate.models.stochastic": ("SDE", "Reactions", "Stochastic"),
    "api.assessment": ("compare", "predict", "sensitivities", "synthetic", "validate"),
    "api.uncertainty": ("bootstrap", "fisher", "optima", "profile", "sample"),
}
_launch.end_job_on_error()
_forks.watch()


def __getattr__(name: str) -> Any:
    if name in ("models", "plot"):
        return importlib.import_module(f"jaxfit.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxfit.{module}"), name)
    raise AttributeError(f"module 'jaxfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "models", "plot"]
