"""Experimental conditions: what each one sets, and so the arguments of its jobs."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.objective.picking import take
from jaxfit.simulate.engines.registry import check_functions
from jaxfit.simulate.models.deterministic import Model
from jaxfit.simulate.models.stochastic import Stochastic
from jaxfit.simulate.models.system import System

Setup = dict[str, float | str]
_AS_INITIAL_VALUE = "To make it the initial value, write initial={{{0!r}: {0!r}}} in the model."


class Conditions:
    """A condition maps names to numbers or to parameters. A state's name sets its initial value.

    Attributes:
        before: For each condition that begins at a steady state, the settings that lead there. The
            name None stands for all.
    """

    def __init__(
        self,
        model: Model,
        parameters: Sequence[str],
        given: Any,
        preequilibrate: Any,
        observed: Collection[str] | None,
    ) -> None:
        """`observed` has the names that the formulas of observables read; None allows any."""
        self.parameters, self._known = tuple(parameters), set(parameters)
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
            raise InputError(
                "conditions must map names to settings, as in {'low': {'dose': 1}, 'high': {'dose': 9}}"
            )
        self.settings = {str(name): self._checked(f"condition {name!r}", own) for name, own in given.items()}
        self.before = self._steady_starts(preequilibrate)
        setups = {f"condition {name!r}": own for name, own in self.settings.items()}
        setups |= {
            "the pre-equilibration" + (f" of {name!r}" if name else ""): own
            for name, own in self.before.items()
        }
        keys = list(dict.fromkeys(key for own in setups.values() for key in own))
        states = [key for key in keys if _sets_state(model, key, parameters)]
        extra = [key for key in keys if key not in (*states, *parameters)]
        self.system = System(model, [*parameters, *extra], states)
        check_functions(self.system)
        if isinstance(model, Stochastic):  # what it reads shows only once the times are known
            self.system.read.update(self.system.names)
        for key in extra:
            if observed is not None and key not in self.system.read and key not in observed:
                known = [*self.system.read, *model.initial]
                raise InputError(
                    f"{unknown('name', key, known, 'conditions')} The model never reads p[{key!r}]."
                )
            for where, own in (setups if self.settings else {"the problem": {}}).items():
                if key not in own:
                    raise InputError(f"{where} does not set {key!r}, and that is not a parameter")
        self.are_alike = not any(self.settings.values()) and not (self.settings and self.before)
        # The names that a simulation depends on. A formula looks a condition's values up by itself.
        read = self.system.read | set(states)
        given = (value for own in setups.values() for key, value in own.items() if key in read)
        self.used = read | {value for value in given if isinstance(value, str)}
        if observed is not None:
            self._refuse_idle_settings([key for key in keys if key not in (*states, *observed)])

    def _refuse_idle_settings(self, keys: Sequence[str]) -> None:
        """`keys` are names in `p` that only the model could read."""
        for key in (key for key in keys if key not in self.system.read):
            is_state = key in self.system.model.initial
            raise InputError(
                f"conditions: setting {key!r} changes nothing, as the model never reads p[{key!r}]. "
                + (_AS_INITIAL_VALUE.format(key) if is_state else "Use it in the model, or remove it.")
            )
        changed = [
            (name, key)
            for name, before in self.before.items()
            for key in keys
            if name and self.settings[name].get(key, key) != before.get(key, key)
        ]
        if not changed or isinstance(self.system.model, Stochastic):
            return
        later = _AfterTheStart(self.system.model, self.system.names, self.system.settable)
        check_functions(later)
        for name, key in changed:
            states = [state for state, value in self.system.model.initial.items() if _is(value, key)]
            if key not in later.read and not (states and self.settings[name].keys() >= set(states)):
                raise InputError(
                    f"condition {name!r}: setting {key!r} changes nothing. Only an initial value reads it, "
                    "and after a pre-equilibration the states go on from where they are. Set the state "
                    f"itself{f', {states[0]!r},' if states else ''} in this condition."
                )

    def refuse_shadowed_states(self, read_elsewhere: Collection[str]) -> None:
        """A parameter with the name of a state is not its initial value unless the model says so."""
        for name in self.parameters:
            if name in self.system.model.initial and name not in self.used and name not in read_elsewhere:
                raise InputError(
                    f"the parameter {name!r} has the name of a state, but nothing reads it. "
                    + _AS_INITIAL_VALUE.format(name)
                )

    def _checked(self, where: str, own: Mapping[str, Any]) -> Setup:
        for key, value in own.items():
            if isinstance(value, str) and value not in self._known:
                raise unknown("parameter", value, self.parameters, f"{where}: {key!r}")
        return {
            key: value if isinstance(value, str) else as_number(value, f"{where}: {key!r}")
            for key, value in own.items()
        }

    def _steady_starts(self, given: Any) -> dict[str | None, Setup]:
        def resolved(setup: Any) -> Setup:
            if isinstance(setup, Mapping):
                return self._checked("preequilibrate", setup)
            if str(setup) not in self.settings:
                raise unknown("condition", setup, self.settings, "preequilibrate")
            return self.settings[str(setup)]

        if given is None:
            return {}
        if isinstance(given, Mapping) and given and all(str(name) in self.settings for name in given):
            return {str(name): resolved(setup) for name, setup in given.items()}
        if not isinstance(given, str | Mapping) and str(given) not in self.settings:
            raise InputError(
                "preequilibrate must be a condition's name or settings, or give those for each condition"
            )
        names: list[str | None] = [*self.settings] or [None]
        return dict.fromkeys(names, resolved(given))

    def sets(self, name: str) -> bool:
        """Whether it is a state, or something that a condition sets."""
        is_state = _sets_state(self.system.model, name, self.parameters)
        return is_state or any(name in own for own in self.settings.values())

    def changed(self, changes: Mapping[str, float], names: Sequence[str]) -> dict[str, Any]:
        """Arguments of `Problem`. A pre-equilibration stays as it is."""
        before = {name: self.before.get(name, self.before.get(None)) for name in names}
        return {
            "conditions": {name: self.settings.get(name, {}) | dict(changes) for name in names},
            "preequilibrate": {name: own for name, own in before.items() if own is not None} or None,
        }

    def arguments(self, theta: Array, names: Sequence[str]) -> Array:
        """From parameters [member, parameter], the arguments [member, condition, argument].

        In a problem with a pre-equilibration, its arguments follow, and a flag for whether there is one.
        """
        if not any(self.settings.values()) and not self.before:
            return jnp.broadcast_to(theta[:, None], (len(theta), len(names), len(self.system.names)))
        values = self._values(names)
        places = {name: position for position, name in enumerate(self.parameters)}
        positions = np.array([places[value] if isinstance(value, str) else 0 for value in values], int)
        numbers = np.array([0.0 if isinstance(value, str) else value for value in values], float)
        chosen = take(theta, positions) if self.parameters else jnp.zeros((len(theta), len(values)))
        return jnp.where(self.varied(names).ravel(), chosen, numbers).reshape(len(theta), len(names), -1)

    def varied(self, names: Sequence[str]) -> np.ndarray:
        """[condition, argument]: which of the `arguments` are parameters."""
        return np.array([isinstance(value, str) for value in self._values(names)], bool).reshape(
            len(names), -1
        )

    @property
    def simulated(self) -> np.ndarray:
        """[argument]: which of the `arguments` a simulation depends on."""
        own = [name in self.system.read for name in self.system.names] + [True] * len(self.system.settable)
        return np.array([*own, *own, True] if self.before else own, bool)

    def _values(self, names: Sequence[str]) -> list[float | str]:
        keys, states = self.system.names, self.system.settable

        def row(own: Setup) -> list[float | str]:
            return [*(own.get(key, key) for key in keys), *(own.get(state, math.nan) for state in states)]

        values = []
        for name in names:
            own, before = self.settings.get(name, {}), self.before.get(name, self.before.get(None))
            values += row(own) + (
                [*row(own if before is None else before), before is not None] if self.before else []
            )
        return values


def _sets_state(model: Model, key: str, parameters: Sequence[str]) -> bool:
    """A parameter goes before a state of the same name, unless it is that state's initial value."""
    if key not in model.initial or isinstance(model, Stochastic):
        return False
    return key not in parameters or _is(model.initial[key], key)


def _is(initial_value: Any, name: str) -> bool:
    return isinstance(initial_value, str) and initial_value == name


class _AfterTheStart(System):
    """Its `read` lacks the names that only initial values read."""

    def initial_state(self, args: Array, inherited: Array | None = None) -> Array:
        read = set(self.read)
        state = super().initial_state(args, inherited)
        self.read.intersection_update(read)
        return state
