"""Logic-based ODEs: the normalised HillCubes of Wittmann et al. (2009), as in Penas (2017), section 4.4.2."""

import collections
import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

import jaxfit

from .selection import SWITCH, NetworkSelection, switch_name
from .sif import Gate, Network, parse_network, read_network, sources_of
from .synthetic import with_synthetic_data

_THRESHOLD = jaxfit.Parameter(0.1, 0.9, nominal=0.5)
_STEEPNESS = jaxfit.Parameter(1, 5, nominal=3)
_LIFETIME = jaxfit.Parameter(0.1, 100, scale="log", nominal=1)

_INVENTED_NETWORK = """
growth   1 receptor
receptor 1 and1
brake   -1 and1
and1     1 kinase
kinase   1 brake
stress   1 sensor
kinase   1 factor
sensor   1 factor
"""
_INVENTED_VALUES = {  # of each kind, in the order of the parameters
    "k": (0.4, 0.6, 0.3, 0.55, 0.45, 0.35, 0.7),
    "n": (2.0, 3.5, 2.5, 4.0, 1.5, 3.0, 2.2),
    "tau": (1.5, 2.0, 8.0, 4.0, 3.0),
}
_INVENTED_CONDITIONS: dict[str, dict[str, float]] = {
    "low_growth": {"growth": 0.3},
    "mid_growth": {"growth": 0.55},
    "growth": {"growth": 1},
    "low_stress": {"stress": 0.3},
    "mid_stress": {"stress": 0.55},
    "both": {"growth": 1, "stress": 1},
    "both_no_kinase": {"growth": 1, "stress": 1, "kinase_inhibition": 1},
    "growth_no_brake": {"growth": 1, "brake_inhibition": 1},
}
_TIMES = (1, 2, 3, 5, 7, 10, 15, 20, 30)


def logic_ode(
    network: str | os.PathLike[str],
    data: Any = None,
    *,
    conditions: Mapping[Any, Mapping[str, float | str]] | None = None,
    select: bool = False,
) -> jaxfit.Problem:
    """Return the problem of fitting a logic network, in which each node's activity x lies between 0 and 1.

    A node follows dx/dt = (B - x) / tau. B is the OR of its incoming edges and AND gates, interpolated
    between the corners of its truth table, at the normalised Hill functions of its regulators. The
    parameters are `k_<source>_<target>` (0.1 to 0.9), `n_<source>_<target>` (1 to 5) and `tau_<node>`
    (0.1 to 100).

    Args:
        network: A SIF file with lines `source 1 target`, or -1 for NOT. The nodes `and1`, `and2` and so on
            are AND gates.
        data: A table of the nodes' activities, as for `Problem`.
        conditions: For each condition, the initial activity of any node, which is otherwise 0. A node without
            regulators keeps it, and so is a stimulus. `<node>_inhibition`, from 0 to 1, is the share of
            that node's B that an inhibitor takes away.
        select: Whether a fit also chooses among the edges and AND gates. Each then has a switch, such as
            `w_a_and_not_b_c`, and the value is the AIC with the parameters that are in use. The problem's
            `selected_gates(result)` and `selected_sif(result)` give the chosen network.

    Returns:
        The problem.

    Raises:
        InputError: The file is no valid network, or the data or conditions name a node that it lacks.

    Example:
        >>> with open("network.sif", "w") as file:
        ...     print("ligand 1 kinase", file=file)
        >>> problem = jaxfit.models.logic_ode("network.sif", conditions={"stimulated": {"ligand": 1}})
        >>> list(problem.parameters)
        ['tau_kinase', 'k_ligand_kinase', 'n_ligand_kinase']
    """
    if not isinstance(select, bool):
        raise jaxfit.InputError(f"select must be True or False, not {select!r:.60}")
    return logic_problem(read_network(network), os.fspath(network), data, conditions, select)


def logic(data: Any = None) -> jaxfit.Problem:
    """Return an invented logic network with 2 stimuli, 5 regulated nodes, 8 conditions and 19 parameters.

    See `logic_ode` for the equations, and for a network of your own.

    Args:
        data: A table of the nodes' activities in the problem's conditions. By default, synthetic data.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.logic()
        <Problem: 19 free parameters, 360 measurements>
    """
    network = parse_network(_INVENTED_NETWORK, "logic")
    problem = logic_problem(network, "logic", data, _INVENTED_CONDITIONS)
    values = {kind: iter(numbers) for kind, numbers in _INVENTED_VALUES.items()}
    problem = problem.replace(
        parameters={
            name: dataclasses.replace(parameter, nominal=next(values[name.partition("_")[0]]))
            for name, parameter in problem.parameters.items()
        }
    )
    regulated = [node for node, gates in network.items() if gates]
    return with_synthetic_data(problem, _TIMES, regulated) if data is None else problem


def logic_problem(
    network: Network, origin: str, data: Any, conditions: Any, select: bool = False
) -> jaxfit.Problem:
    """Build the problem of `logic_ode` from a parsed network. `origin` names that in errors."""
    regulated = {node: gates for node, gates in network.items() if gates}
    regulators = {node: sources_of(gates) for node, gates in regulated.items()}
    parameters = []  # as pairs, so that a name which arises twice can be seen
    for node, sources in regulators.items():
        parameters.append((f"tau_{node}", _LIFETIME))
        for source in sources:
            parameters += [(f"k_{source}_{node}", _THRESHOLD), (f"n_{source}_{node}", _STEEPNESS)]
    if select:
        parameters += [(switch_name(gate, node), SWITCH) for node in network for gate in network[node]]
    uninhibited = {f"{node}_inhibition": 0.0 for node in regulated}
    names = collections.Counter([*network, *uninhibited, *(name for name, _ in parameters)])
    for name, count in names.items():
        if count > 1:
            raise jaxfit.InputError(f"{origin}: {name!r} would mean two things. Rename a node in that name.")

    # Conditions of a wrong form pass through, for `Problem` to refuse.
    if isinstance(conditions, Mapping) and all(isinstance(values, Mapping) for values in conditions.values()):
        conditions = {name: {**uninhibited, **values} for name, values in conditions.items()}

    def rhs(t: Any, y: Any, p: Any) -> list[Any]:
        levels = dict(zip(network, y, strict=True))

        def rate(node: str) -> Any:
            signals = {
                source: _hill(levels[source], p[f"k_{source}_{node}"], p[f"n_{source}_{node}"])
                for source in regulators[node]
            }
            activity = 1 - p[f"{node}_inhibition"] if conditions else 1
            gates = network[node]
            if select:  # a switch is one more input of its gate
                signals |= {switch_name(gate, node): p[switch_name(gate, node)] for gate in gates}
                gates = [gate | {(switch_name(gate, node), True)} for gate in gates]
            return (activity * _interpolate(gates, signals) - levels[node]) / p[f"tau_{node}"]

        return [rate(node) if node in regulators else 0.0 for node in network]

    model = jaxfit.ODE(rhs, dict.fromkeys(network, 0.0))
    if select:
        return NetworkSelection(network, model, data, dict(parameters), conditions)
    return jaxfit.Problem(model, data, dict(parameters), conditions=conditions)


def _hill(level: Any, threshold: Any, steepness: Any) -> Any:
    """Return the Hill function, scaled to reach 1 at the level 1 (equation 4.4)."""
    # A solver may step just below 0, where neither the power nor its derivatives exist.
    positive = level > 0
    power = jnp.where(positive, jnp.exp(steepness * jnp.log(jnp.where(positive, level, 1))), 0)
    half = threshold**steepness
    return power * (1 + half) / (power + half)


def _interpolate(gates: list[Gate], signals: Mapping[str, Any]) -> Any:
    """Return the chance that any gate opens, if each input is independently on with the chance `signals`.

    That equals the sum over all corners of the truth table in equation 4.2, and takes far fewer operations.
    """

    @functools.cache
    def any_open(gates: tuple[Gate, ...]) -> Any:
        if not all(gates):  # a gate that has no inputs left is open
            return 1.0
        uses = collections.Counter(source for gate in gates for source, _ in gate)
        shared = min((source for source in uses if uses[source] > 1), default=None)
        if shared is None:
            return 1 - math.prod(
                1 - math.prod(chance(*literal) for literal in sorted(gate)) for gate in gates
            )
        # Gates that share an input are not independent, so that input is taken as on and as off in turn.
        return sum(
            chance(shared, on)
            * any_open(tuple(gate - {(shared, on)} for gate in gates if (shared, not on) not in gate))
            for on in (True, False)
        )

    def chance(source: str, on: bool) -> Any:
        return signals[source] if on else 1 - signals[source]

    return any_open(tuple(gates))
