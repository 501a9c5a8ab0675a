"""What a user states about a stochastic model. A problem compares the mean over replicates with its data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, as_number, as_positive, unknown
from jaxfit.simulate.models.deterministic import Model, ModelFunction, function_of, named
from jaxfit.simulate.models.inputs import Input


class _Random(Model):
    @property
    def _is_random(self) -> bool:
        return True


class SDE(_Random):
    """The model dy = drift(t, y, p) dt + diffusion(t, y, p) dW, solved by diffrax.

    The default solver is Euler-Maruyama, which gives the Itô solution.

    Args:
        diffusion: Shaped like `y`, for a noise of its own in each state; or with one more axis, along
            which lie noises that the states share.
        dt: The longest step. The other arguments are those of `ODE`.
    """

    def __init__(
        self,
        drift: ModelFunction,
        diffusion: ModelFunction,
        initial: Mapping[str, Any],
        *,
        dt: float,
        observables: Mapping[str, ModelFunction] | None = None,
        inputs: Mapping[str, Input] | None = None,
        t0: float = 0.0,
    ) -> None:
        super().__init__(initial, observables, inputs, t0)
        self.rhs, self.diffusion = function_of("SDE: drift", drift), function_of("SDE: diffusion", diffusion)
        self.dt = as_positive(dt, "SDE: dt")


class Reactions(_Random):
    """A network of reactions between single molecules, simulated exactly by Gillespie's direct method.

    Args:
        reactions: For each name, a pair: the propensity as a function of `(y, p)`, and by how much the
            reaction changes each species, as in `(lambda y, p: p["k"] * y[0], {"A": -1, "B": 1})`.
        initial: The count of each species at `t0`. A fraction is rounded up or down at random, so that
            its mean is kept. The other arguments are those of `ODE`.
    """

    def __init__(
        self,
        reactions: Mapping[str, tuple[Callable[[Any, Any], Any], Mapping[str, float]]],
        initial: Mapping[str, Any],
        *,
        observables: Mapping[str, ModelFunction] | None = None,
        t0: float = 0.0,
    ) -> None:
        super().__init__(initial, observables, None, t0)
        self.reactions, species = named("Reactions: reactions", reactions, Sequence), list(self.initial)
        if not self.reactions:
            raise InputError("Reactions: give at least one reaction")
        self._changes = np.zeros((len(self.reactions), len(species)))
        for row, (name, reaction) in enumerate(self.reactions.items()):
            where = f"reaction {name!r}"
            if len(reaction) != 2:
                raise InputError(f"{where} must be a pair: its propensity, and the change of each species")
            function_of(f"{where}: the propensity", reaction[0], "(y, p)")
            for state, change in named(f"{where}: the changes", reaction[1], object).items():
                if state not in species:
                    raise unknown("species", state, species, where)
                self._changes[row, species.index(state)] = as_number(
                    change, f"{where}: the change of {state!r}"
                )


class Stochastic(_Random):
    """Any simulator that takes a random key.

    Args:
        function: A JAX function of `(times, p, key)` that makes one run. It returns a dictionary with an
            array for each variable, with one number for each of `times`.
        variables: Their names.
    """

    def __init__(
        self, function: Callable[[Any, Any, Any], Any], variables: Sequence[str], *, t0: float = 0.0
    ) -> None:
        if isinstance(variables, str) or not hasattr(variables, "__iter__"):
            raise InputError(f"Stochastic: variables must be a list of names, not {variables!r}")
        super().__init__(dict.fromkeys(variables, 0.0), None, None, t0)
        self.function = function_of("Stochastic: function", function, "(times, p, key)")
