"""A reaction network from a file, built into a model for its experiments."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.parameters import Parameter, revise
from jaxfit.formats.network.experiments import Experiment
from jaxfit.formats.network.idle_settings import refuse_idle_settings
from jaxfit.formats.network.jobs import Jobs
from jaxfit.formats.network.names import Names
from jaxfit.formats.parameter_table import default_scale
from jaxfit.formats.sbml.build import build_model
from jaxfit.formats.sbml.network import Network
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, argument, substitute, symbol
from jaxfit.objective.data.observables import Observable, formulas_of


class NetworkModel:
    """A network, built for its experiments. Every id is an observable, and `own` go before those."""

    def __init__(
        self,
        names: Names,
        experiments: Mapping[str, Experiment],
        own: Mapping[str, Observable],
        version: int,
    ) -> None:
        self.names, self.network, self.own = names, names.network, own
        self.experiments, self.version = experiments, version
        formulas = formulas_of(own.values())
        read = {name for name in tree.names("argument", *formulas) if name.isidentifier()}
        for name, where in names.extra.items():
            if name not in read:
                raise unknown("identifier", name, [*self.network.settable, *read], where)
        self.starts = {name: own.periods[0][0] for name, own in experiments.items()}
        self._jobs = Jobs(experiments, names, version)
        self.built = build_model(self.network, self._jobs.overrides)
        self._extra = {argument(name): value for name, value in self._jobs.extra.items()}

    def sets(self, name: str) -> bool:
        """As `Conditions.sets`."""
        name = self.names.in_model(name) or name
        return name in self.network.species or any(
            name in own.periods[0][1] for own in self.experiments.values()
        )

    def is_always_set(self, name: str) -> bool:
        name = self.names.in_model(name) or name
        return all(name in experiment.periods[0][1] for experiment in self.experiments.values())

    def require_effects(self, measured: Iterable[str], allows_controls: bool = False) -> None:
        """Refuse the settings that change neither the dynamics, nor an observable, nor those ids."""
        ids = [name for name in map(self.names.in_model, measured) if name]
        observed = [*formulas_of(self.own.values()), *map(symbol, ids)]
        refuse_idle_settings(self.names, self.experiments, observed, self.version, allows_controls)

    def changed(self, changes: Mapping[str, float]) -> "NetworkModel":
        """A constant that no experiment sets changes in a pre-equilibration too."""
        names = copy.copy(self.names)
        names.extra = dict(names.extra)
        new = {names.target(name, "changes"): tree.number(value) for name, value in changes.items()}
        lasting = {name: value for name, value in new.items() if not self.sets(name)}
        experiments = {
            name: Experiment(
                None if before is None else {**before, **lasting}, [(start, {**first, **new}), *later]
            )
            for name, (before, ((start, first), *later)) in self.experiments.items()
        }
        return NetworkModel(names, experiments, self.own, self.version)

    def resolved(self, formula: Formula) -> Formula:
        return self.built.resolved(substitute(formula, self._extra))

    def arguments(self) -> dict[str, Any]:
        """Of `Problem`."""
        observables = {}
        for name in (*self.network.ids, *self.names.aliases):
            if (own := self.names.in_model(name)) and name != "time":
                with contextlib.suppress(InputError):  # it has no value, and the model needs none
                    observables[name] = Observable(self.built.resolved(symbol(own)))
        for name, one in self.own.items():
            noise = one.noise and self.resolved(one.noise)
            observables[name] = replace(one, formula=self.resolved(one.formula), noise=noise)
        is_plain = self._jobs.conditions == {"": {}} and not self._jobs.preequilibrate
        return {
            "model": self.built.model,
            "observables": observables,
            "conditions": None if is_plain else self._jobs.conditions,
            "preequilibrate": self._jobs.preequilibrate,
        }


def revised(
    parameters: Mapping[str, Parameter], networks: Sequence[Network], fix: Any, bounds: Any
) -> dict[str, Parameter]:
    """As `revise`. Names that only a model has become parameters too, as if a table had listed them."""
    values = {
        name: declared_values(network).get(name)
        for network in reversed(networks)
        for name in set(network.settable).intersection([*(fix or ()), *(bounds or ())]) - parameters.keys()
    }
    found = revise({**parameters, **dict.fromkeys(sorted(values), Parameter(1, 1))}, fix, bounds)
    for name, value in values.items():
        if not (own := found[name]).fixed:
            found[name] = replace(own, scale=default_scale(own.lower, own.upper), nominal=value)
    return found


@functools.lru_cache(1)
def declared_values(network: Network) -> dict[str, float]:
    """Of the constants, and the initial values that are plain numbers in the units of their symbols."""
    values = {}
    for name in network.settable:
        value, species = network.quantities[name].value, network.species_details.get(name)
        if species and value and species.declares_amount != species.only_substance:
            size = (
                1
                if species.compartment in network.pointlike
                else network.constants.get(species.compartment, math.nan)
            )
            value = value * size if species.only_substance else value / (size or math.nan)
        if value is not None and math.isfinite(value) and name not in network.initial_assignments:
            values[name] = value
    return values
