"""Synthetic stiff networks of reversible mass-action reactions, of any size."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

import jaxfit

TIMES = np.logspace(-2, 1, 7)
REACH = 8  # a reaction joins species whose numbers differ by less than this


class ReactionNetwork:
    """A ring of conversions A <-> B, and half as many bindings A + B <-> C. The rates span six decades.

    Each of the `parameters` multiplies an equal share of the rate constants, so their number changes
    neither the equations nor the work of a simulation.
    """

    def __init__(self, states: int, parameters: int) -> None:
        rng = np.random.default_rng(0)
        self.species = [f"x{number}" for number in range(states)]
        self.parameters = [f"k{number}" for number in range(parameters)]
        self.initial = rng.uniform(0.1, 1, states)
        conversions = [([a], [(a + 1) % states]) for a in range(states)]
        triples = [(first + rng.permutation(REACH)[:3]) % states for first in range(0, states, 2)]
        forward = conversions + [([a, b], [c]) for a, b, c in triples]
        self.reactions = forward + [(products, reactants) for reactants, products in forward]
        # A reaction's two directions have rate constants of about the same size.
        self.constants = np.tile(10 ** rng.uniform(-1, 5, len(forward)), 2)
        self.constants *= rng.uniform(0.5, 2, len(self.reactions))

    def rhs(self, t: Any, y: Any, p: Any) -> list[Any]:
        levels, rates = list(y), [0.0] * len(self.species)
        for number, (reactants, products) in enumerate(self.reactions):
            flux = self.constants[number] * p[self.parameters[number % len(self.parameters)]]
            for species in reactants:
                flux = flux * levels[species]
            for species in reactants:
                rates[species] -= flux
            for species in products:
                rates[species] += flux
        return rates

    def solve_with_scipy(self) -> np.ndarray:
        """The levels [species, time] with all parameters at 1, from the stoichiometric matrices."""
        consumed, produced = np.zeros((2, len(self.reactions), len(self.species)))
        for number, (reactants, products) in enumerate(self.reactions):
            consumed[number, reactants], produced[number, products] = 1, 1
        orders, changes = csr_array(consumed), csr_array((produced - consumed).T)

        def rhs(t: float, y: np.ndarray) -> np.ndarray:
            return changes @ (self.constants * np.exp(orders @ np.log(y)))

        options = {"jac_sparsity": abs(changes) @ orders, "rtol": 1e-8, "atol": 1e-10}
        return solve_ivp(rhs, (0, TIMES[-1]), self.initial, "BDF", TIMES, **options).y

    def problem(self) -> jaxfit.Problem:
        """A problem whose data are SciPy's levels of ten of the species, without noise."""
        courses = list(zip(self.species, self.solve_with_scipy(), strict=True))
        data = {"time": TIMES} | dict(courses[:: max(len(courses) // 10, 1)])
        model = jaxfit.ODE(self.rhs, dict(zip(self.species, self.initial, strict=True)))
        factor = jaxfit.Parameter(0.1, 10, scale="log", nominal=1)
        return jaxfit.Problem(model, data, dict.fromkeys(self.parameters, factor), rtol=1e-6, atol=1e-8)

    def population(self, members: int) -> dict[str, np.ndarray]:
        """Random parameters. The first member's made the data, so its chi2 is the solver's error."""
        rng = np.random.default_rng(0)
        return {name: 10 ** np.r_[0, rng.normal(0, 0.3, members - 1)] for name in self.parameters}
