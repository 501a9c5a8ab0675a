"""Synthetic SBML files of the networks that rule-based models expand to, with mass action throughout."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

LEVELS = 5  # a site is bare, phosphorylated, or holds a chain of one to three adaptors
ADAPTORS = 25


class RuleNetwork:
    """Scaffolds whose sites change independently of each other, and compete for the same adaptors.

    Each combination of the sites' levels is a species. A rule moves one site a level up or down whatever the
    others hold, so all its reactions share one rate constant. The constants span four decades.
    """

    def __init__(self, scaffolds: int, sites: int) -> None:
        rng = np.random.default_rng(0)
        self.initial = {f"A{number}": rng.uniform(0.5, 2) for number in range(ADAPTORS)}
        self.constants: dict[str, float] = {}
        self.reactions: list[tuple[str, list[str], list[str]]] = []  # the constant, reactants and products
        adaptors = itertools.cycle(list(self.initial))
        combinations = list(itertools.product(range(LEVELS), repeat=sites))
        for scaffold in range(scaffolds):
            species = {levels: f"S{scaffold}_{''.join(map(str, levels))}" for levels in combinations}
            self.initial |= {name: 0.0 if any(levels) else 1.0 for levels, name in species.items()}
            for site, level in itertools.product(range(sites), range(LEVELS - 1)):
                up, down = (f"{direction}_{scaffold}_{site}_{level}" for direction in ("up", "down"))
                speed, partners = 10 ** rng.uniform(-1, 3), [next(adaptors)] if level else []
                self.constants |= {up: speed * rng.uniform(0.5, 2), down: speed * rng.uniform(0.5, 2)}
                for levels in (levels for levels in combinations if levels[site] == level):
                    lower = [species[levels], *partners]
                    upper = [species[(*levels[:site], level + 1, *levels[site + 1 :])]]
                    self.reactions += [(up, lower, upper), (down, upper, lower)]

    def sbml(self) -> str:
        species = [
            f'<species id="{name}" compartment="cell" initialConcentration="{value!r}"/>'
            for name, value in self.initial.items()
        ]
        parameters = [f'<parameter id="{name}" value="{value!r}"/>' for name, value in self.constants.items()]
        reactions = [_reaction(f"R{number}", *reaction) for number, reaction in enumerate(self.reactions)]
        return "\n".join(
            [
                '<?xml version="1.0" encoding="UTF-8"?>',
                '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>',
                '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>',
                *("<listOfSpecies>", *species, "</listOfSpecies>"),
                *("<listOfParameters>", *parameters, "</listOfParameters>"),
                *("<listOfReactions>", *reactions, "</listOfReactions>"),
                "</model></sbml>",
            ]
        )

    def solve_with_scipy(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """The level of each species at those times, from the stoichiometric matrix."""
        numbers = {name: number for number, name in enumerate(self.initial)}
        changes = np.zeros((len(numbers), len(self.reactions)))
        factors = np.full((2, len(self.reactions)), len(numbers))  # beyond the species lies the factor 1
        for column, (_, reactants, products) in enumerate(self.reactions):
            factors[: len(reactants), column] = [numbers[name] for name in reactants]
            changes[[numbers[name] for name in reactants], column] = -1
            changes[[numbers[name] for name in products], column] = 1
        constants = np.array([self.constants[name] for name, _, _ in self.reactions])
        stoichiometry, rows = csr_array(changes), np.tile(np.arange(len(constants)), 2)

        def rhs(t: float, y: np.ndarray) -> np.ndarray:
            return stoichiometry @ (constants * np.append(y, 1)[factors].prod(axis=0))

        def jacobian(t: float, y: np.ndarray) -> csr_array:
            slopes = constants * np.append(y, 1)[factors[::-1]]
            return stoichiometry @ csr_array((slopes.ravel(), (rows, factors.ravel())))[:, : len(y)]

        initial = list(self.initial.values())
        solution = solve_ivp(rhs, (0, times[-1]), initial, "BDF", times, jac=jacobian, rtol=1e-8, atol=1e-10)
        return dict(zip(self.initial, solution.y, strict=True))


def _reaction(name: str, constant: str, reactants: list[str], products: list[str]) -> str:
    def references(names: list[str]) -> str:
        return "".join(f'<speciesReference species="{name}"/>' for name in names)

    factors = "".join(f"<ci>{factor}</ci>" for factor in (constant, *reactants))
    return (
        f'<reaction id="{name}" reversible="false"><listOfReactants>{references(reactants)}</listOfReactants>'
        f"<listOfProducts>{references(products)}</listOfProducts><kineticLaw>"
        f'<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/>{factors}</apply></math>'
        "</kineticLaw></reaction>"
    )
