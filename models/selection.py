"""The choice of a logic network's gates by Akaike's criterion (Penas 2017, section 4.4.3)."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jaxfit

from .sif import Gate, Network, sources_of

# A search begins with nine in ten switches on. At even odds hardly any long path through the network would
# be whole, and the value of a broken path gives no hint of what it lacks.
SWITCH = jaxfit.Parameter(0, 1, integer=True, nominal=1, distribution=jaxfit.Normal(1, 0.38))


def switch_name(gate: Gate, node: str) -> str:
    """Return the name of the parameter that turns a gate on or off, such as `w_a_and_not_b_c`."""
    return f"w_{'_and_'.join(source if on else f'not_{source}' for source, on in sorted(gate))}_{node}"


class NetworkSelection(jaxfit.Problem):
    """A logic model in which each gate has a switch. Its value is the AIC.

    `logic_ode` returns one if `select` is true, and so does `signalling`.
    """

    def __init__(self, network: Network, model: Any, data: Any, parameters: Any, conditions: Any) -> None:
        self._network = network
        # Conditions of a wrong form are passed over here, and `Problem` refuses them.
        all_settings = conditions.values() if isinstance(conditions, Mapping) else ()
        self._initially_active = {
            node
            for settings in all_settings
            if isinstance(settings, Mapping)
            for node, level in settings.items()
            if level != 0
        }
        super().__init__(
            model, data, parameters, conditions=conditions, objective="aic", penalty=self._aic_penalty
        )

    def _in_use(self, node: str, p: Mapping[str, Any]) -> dict[Gate, Any]:
        """Return 1 for each gate in use, or else 0. While the gate `a` is on, `a AND b` is not in use."""
        on = {gate: p[switch_name(gate, node)] for gate in self._network[node]}
        return {gate: on[gate] * math.prod(1 - on[other] for other in on if other < gate) for gate in on}

    def _aic_penalty(self, p: Mapping[str, Any]) -> Any:
        """Return 2 for each parameter in use: k and n of each regulator, and tau of each node that changes.

        JAX traces this, so `1 - prod(unused)` stands for "any is in use".
        """
        count = 0
        for node in filter(self._network.get, self._network):
            unused = {gate: 1 - used for gate, used in self._in_use(node, p).items()}
            count += 1 if node in self._initially_active else 1 - math.prod(unused.values())
            for source in sources_of(unused):
                count += 2 * (1 - math.prod(off for gate, off in unused.items() if source in dict(gate)))
        return 2 * count

    def _selected(self, point: Any) -> list[tuple[Gate, str]]:
        """Return each gate that is in use, with its node."""
        values = {} if point is None else point
        if isinstance(point, jaxfit.Result):
            values = point.best_parameters
        if not isinstance(values, Mapping):
            raise jaxfit.InputError(f"give a result, or a mapping of parameters, not {point!r:.60}")
        if unknown_names := values.keys() - self.parameters.keys():
            raise jaxfit.InputError(f"{unknown_names.pop()!r} is no parameter of this problem")
        switches = {}
        for name in (switch_name(gate, node) for node, gates in self._network.items() for gate in gates):
            parameter = self.parameters[name]
            switches[name] = values.get(name, parameter.lower if parameter.fixed else parameter.nominal)
            if switches[name] not in (0, 1):
                raise jaxfit.InputError(f"the switch {name!r} must be 0 or 1, not {switches[name]!r}")
        in_use = {node: self._in_use(node, switches) for node in self._network}
        return [(gate, node) for node, gates in in_use.items() for gate, used in gates.items() if used]

    def selected_gates(self, point: Any = None) -> list[str]:
        """List the gates that are in use.

        Args:
            point: A result, or a mapping of parameter values. What it lacks takes its nominal value.

        Returns:
            A text for each gate, such as `"a AND NOT b -> c"`.

        Raises:
            InputError: A name is no parameter of this problem, or a switch is neither 0 nor 1.

        Example:
            >>> jaxfit.models.signalling().selected_gates()[0]
            'growth -> g_receptor'
        """
        return [
            f"{' AND '.join(source if on else f'NOT {source}' for source, on in sorted(gate))} -> {node}"
            for gate, node in self._selected(point)
        ]

    def selected_sif(self, point: Any = None) -> str:
        """Write the gates that are in use as a network, which `logic_ode` can read again.

        Args:
            point: A result, or a mapping of parameter values. What it lacks takes its nominal value.

        Returns:
            The text of a SIF file.

        Raises:
            InputError: A name is no parameter of this problem, or a switch is neither 0 nor 1.

        Example:
            >>> jaxfit.models.signalling().selected_sif().split()[:3]
            ['growth', '1', 'g_receptor']
        """
        lines, numbers = [], itertools.count(1)
        for gate, node in self._selected(point):
            target = node if len(gate) == 1 else f"and{next(numbers)}"
            lines += [f"{source}\t{1 if on else -1}\t{target}\n" for source, on in sorted(gate)]
            if target != node:
                lines.append(f"{target}\t1\t{node}\n")
        return "".join(lines)
