"""The definition of a problem whose model comes from a file."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxfit.core.errors import unknown
from jaxfit.core.parameters import declare
from jaxfit.formats.network.arguments import BUILT_IN_ARGUMENTS, revised_model
from jaxfit.formats.network.measured_constants import without_constants
from jaxfit.formats.network.model import NetworkModel, revised
from jaxfit.formulas.tree import symbol
from jaxfit.objective.arguments import ProblemArguments
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.definition import Component
from jaxfit.objective.readout.observer import Bindings


class NetworkComponent(Component):
    """A component whose model is built from a network.

    Conditions, observables and the choice of parameters are built into that model, so a change of any of them
    builds it again.

    Attributes:
        network_model: The network with its experiments, from which the model and its conditions come.
    """

    _reads_every_setting = False
    _with_constants: Measurements | None = None  # the data, with the rows that only repeat a constant

    def __init__(self, network_model: NetworkModel, **arguments: Any) -> None:
        self.network_model = network_model
        super().__init__(ProblemArguments(**network_model.arguments() | arguments))

    def _read(self, data: Any) -> tuple[Measurements, Bindings | None]:
        measurements, bindings = super()._read(data)
        if not isinstance(data, Measurements):
            source, settings, self._with_constants = (
                self.network_model,
                self.conditions.settings,
                measurements,
            )
            measurements = without_constants(
                measurements, source.built, source.own, settings, self.parameters
            )
        return measurements, bindings

    def with_measured_constants(self) -> Self:
        if self._with_constants is None:
            return self
        changed = copy.copy(self)
        changed.measurements = self._with_constants.without(self.arguments.hold_out)
        return changed

    @property
    def variables(self) -> list[str]:
        return list(self.observables)

    def conditions_set(self, name: str) -> bool:
        return self.network_model.sets(name)

    def with_settings(self, changes: Mapping[str, float]) -> Self:
        return Component.replace(self.with_network_model(self.network_model.changed(changes)))

    def with_network_model(self, network_model: NetworkModel) -> Self:
        """Return a copy whose arguments come from another model. Only `replace` makes it usable."""
        changed = copy.copy(self)
        changed.network_model = network_model
        changed.arguments = self.arguments.replace(**network_model.arguments())
        return changed

    def replace(self, *, fix: Any = None, bounds: Any = None, **changes: Any) -> Self:
        """Conditions and observables are given as `read_problem` takes them."""
        declared = declare(changes.get("parameters", self.parameters) or {})
        parameters = revised(declared, [self.network_model.network], fix, bounds)
        tables = {name: changes.pop(name) for name in BUILT_IN_ARGUMENTS if name in changes}
        template = self
        if tables or parameters.keys() != self.parameters.keys():
            template = self.with_network_model(revised_model(self.network_model, parameters, tables))
        changed = Component.replace(template, **changes | {"parameters": parameters})
        if "conditions" in tables or "preequilibrate" in tables:
            changed.require_effects()
        return changed

    def require_effects(self) -> None:
        """Refuse a condition's setting that changes nothing which the objective can see."""
        arguments, network_model = self.arguments, self.network_model
        may_read_any_id = (
            arguments.data is None
            or self.has_user_objective
            or arguments.subject_to
            or arguments.penalty
            or arguments.constraints
        )
        measured = set(self.all_measurements.variable.tolist())
        network_model.require_effects(network_model.network.ids if may_read_any_id else measured)

    def _default_times(self, condition: Any) -> np.ndarray:
        """Without those of other conditions that begin earlier."""
        later = self.times[self.times >= self.network_model.starts.get(str(condition), -math.inf)]
        return later if later.size else self.times

    def _shown(self, variables: list[str], amounts: list[str]) -> tuple[list[str], Mapping[str, Observable]]:
        source, observables = self.network_model, dict(self.observables)
        for name in amounts:
            if name not in source.network.ids:
                raise unknown("species", name, source.network.species, "amounts")
        usual, known = (
            dict.fromkeys([*(self.model.file_details.default_variables or ()), *source.own]),
            set(self.variables),
        )
        shown = variables or [name for name in usual if name in known]
        for name in set(source.network.species).intersection(shown) - source.own.keys():
            observables[name] = Observable(
                (source.built.amount if name in amounts else source.built.concentration)(name)
            )
        for name in set(source.network.ids).intersection(shown) - observables.keys():
            observables[name] = Observable(source.built.resolved(symbol(name)))
        return shown, observables
