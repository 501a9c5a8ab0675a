"""Experimental conditions: what each one sets, and so the arguments of its jobs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.simulate.model import ODE
from jaxfit.simulate.system import System


class Conditions:
    """A condition maps names to numbers or to parameters. A state's name sets its initial value."""

    def __init__(self, model: ODE, parameters: Sequence[str], given: Mapping[Any, Any] | None) -> None:
        self.parameters = tuple(parameters)
        self.settings = _checked(given or {}, self.parameters)
        keys = list(dict.fromkeys(key for own in self.settings.values() for key in own))
        states = [key for key in keys if key in model.initial and key not in parameters]
        extra = [key for key in keys if key not in (*states, *parameters)]
        self.system = System(model, [*parameters, *extra], states)
        for key in extra:
            if key not in self.system.read:
                known = [*self.system.read, *model.initial]
                raise InputError(
                    f"{unknown('name', key, known, 'conditions')} The model never reads p[{key!r}]."
                )
            for name, own in self.settings.items():
                if key not in own:
                    raise InputError(f"condition {name!r} does not set {key!r}, and that is not a parameter")

    def arguments(self, theta: Array, names: Sequence[str]) -> Array:
        """From parameters [member, parameter], the arguments [member, condition, argument]."""
        keys = (*self.system.names, *self.system.settable)
        if not any(self.settings.values()):
            return jnp.broadcast_to(theta[:, None], (len(theta), len(names), len(keys)))
        values = [
            self.settings[name].get(key, key if key in self.parameters else math.nan)
            for name in names
            for key in keys
        ]
        is_parameter = np.array([isinstance(value, str) for value in values])
        positions = np.array(
            [self.parameters.index(value) if isinstance(value, str) else 0 for value in values]
        )
        numbers = np.array([0.0 if isinstance(value, str) else value for value in values])
        chosen = theta[:, positions] if self.parameters else jnp.zeros((len(theta), len(values)))
        return jnp.where(is_parameter, chosen, numbers).reshape(len(theta), len(names), len(keys))


def _checked(given: Any, parameters: tuple[str, ...]) -> dict[str, dict[str, float | str]]:
    if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
        raise InputError(
            "conditions must map names to settings, as in {'low': {'dose': 1}, 'high': {'dose': 9}}"
        )
    checked: dict[str, dict[str, float | str]] = {}
    for name, own in given.items():
        checked[str(name)] = {}
        for key, value in own.items():
            where = f"condition {name!r}: {key!r}"
            if isinstance(value, str) and value not in parameters:
                raise unknown("parameter", value, parameters, where)
            checked[str(name)][key] = value if isinstance(value, str) else as_number(value, where)
    return checked
