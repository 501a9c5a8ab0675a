"""Stochastic models, as a user states them. A problem compares their mean over replicates with its data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError, as_number, as_positive, unknown
from jaxfit.simulate.models.base import Model, ModelFunction, checked_dict, checked_function
from jaxfit.simulate.models.inputs import Input


class SDE(Model):
    """The model dy = drift(t, y, p) dt + diffusion(t, y, p) dW, solved by diffrax.

    The default solver is Euler-Maruyama, which gives the Itô solution. A problem takes the mean over its
    `replicates`.

    Args:
        drift: A JAX function of `(t, y, p)` that returns an array or a list shaped like `y`.
        diffusion: A JAX function of `(t, y, p)`. A result shaped like `y` gives each state a noise of its
            own. One with a further axis has noises along that axis, which the states share.
        initial: Each state's value at `t0`: a number, a parameter's name or a function of `p`.
        dt: The longest step.
        observables: Named functions of `(t, y, p)` that can be measured, beside the states.
        inputs: Named `Input` tables.
        t0: The time at which the initial values hold.

    Raises:
        InputError: If an argument has the wrong type, or a name is used twice.

    Example:
        >>> model = jaxfit.SDE(lambda t, y, p: -p["k"] * y, lambda t, y, p: 0.05 * y, {"y": 2.0}, dt=0.01)
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[1, 4])["y"].round(1).tolist()
        [1.2, 0.3]
    """

    is_random = True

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
        self.rhs = checked_function("SDE: drift", drift)
        self.diffusion = checked_function("SDE: diffusion", diffusion)
        self.dt = as_positive(dt, "SDE: dt")


class Reactions(Model):
    """A network of reactions between single molecules, simulated exactly by Gillespie's direct method.

    A problem takes the mean over its `replicates`.

    Args:
        reactions: For each name, a pair: the propensity as a function of `(y, p)`, and by how much the
            reaction changes each species, as in `(lambda y, p: p["k"] * y[0], {"A": -1, "B": 1})`.
        initial: The count of each species at `t0`: a number, a parameter's name or a function of `p`. A
            fraction is rounded up or down at random, so that its mean is kept.
        observables: Named functions of `(t, y, p)` that can be measured, beside the species.
        t0: The time at which the initial counts hold.

    Attributes:
        stoichiometry: The change of each count, as an array [reaction, species].

    Raises:
        InputError: If there is no reaction, or one is not such a pair or changes an unknown species.

    Example:
        >>> model = jaxfit.Reactions({"decay": (lambda y, p: p["k"] * y[0], {"A": -1})}, {"A": 100})
        >>> jaxfit.Problem(model, parameters={"k": 0.5}).simulate(times=[1, 3])["A"].round(-1).tolist()
        [60.0, 20.0]
    """

    is_random = True
    default_max_steps = 10**7  # each reaction that fires is a step

    def __init__(
        self,
        reactions: Mapping[str, tuple[Callable[[Any, Any], Any], Mapping[str, float]]],
        initial: Mapping[str, Any],
        *,
        observables: Mapping[str, ModelFunction] | None = None,
        t0: float = 0.0,
    ) -> None:
        super().__init__(initial, observables, t0=t0)
        self.reactions = checked_dict("Reactions: reactions", reactions, Sequence)
        if not self.reactions:
            raise InputError("Reactions: give at least one reaction")
        species = list(self.initial)
        self.stoichiometry = np.zeros((len(self.reactions), len(species)))
        for row, (name, reaction) in enumerate(self.reactions.items()):
            label = f"reaction {name!r}"
            if len(reaction) != 2:
                raise InputError(f"{label} must be a pair: its propensity, and the change of each species")
            propensity, changes = reaction
            checked_function(f"{label}: the propensity", propensity, "(y, p)")
            for state, change in checked_dict(f"{label}: the changes", changes).items():
                if state not in species:
                    raise unknown("species", state, species, label)
                number = as_number(change, f"{label}: the change of {state!r}")
                self.stoichiometry[row, species.index(state)] = number


class Stochastic(Model):
    """Any simulator that is written in JAX and takes a random key.

    A problem takes the mean over its `replicates`.

    Args:
        function: A JAX function of `(times, p, key)` that makes one run. It returns a dictionary with an
            array for each variable, with one number for each of `times`.
        variables: The names of those variables.
        t0: The earliest time that may be measured.

    Raises:
        InputError: If `function` is no function, or `variables` is no list of names.

    Example:
        >>> def growth(times, p, key):
        ...     return {"size": p["rate"] * times + 0.1 * jax.random.normal(key, times.shape)}
        >>> model = jaxfit.Stochastic(growth, ["size"])
        >>> jaxfit.Problem(model, parameters={"rate": 2.0}).simulate(times=[1, 2])["size"].round(1).tolist()
        [2.0, 4.0]
    """

    is_random = True
    has_initial_values = False
    shows_what_it_reads = False  # its function cannot be called until the times are known

    def __init__(
        self, function: Callable[[Any, Any, Any], Any], variables: Sequence[str], *, t0: float = 0.0
    ) -> None:
        if isinstance(variables, str) or not isinstance(variables, Iterable):
            raise InputError(f"Stochastic: variables must be a list of names, not {variables!r}")
        super().__init__(dict.fromkeys(variables, 0.0), t0=t0)
        self.function = checked_function("Stochastic: function", function, "(times, p, key)")
