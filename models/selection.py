"""The choice of a logic network's gates by Akaike's criterion (Penas 2017, section 4.4.3)."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jaxfit

from .sif import Gate, Network

# Nine in ten begin on. At even odds hardly any long path would be whole, and a broken one gives no hint.
SWITCH = jaxfit.Parameter(0, 1, integer=True, nominal=1, distribution=jaxfit.Normal(1, 0.38))


def switch_name(gate: Gate, node: str) -> str:
    return f"w_{'_and_'.join(source if on else f'not_{source}' for source, on in sorted(gate))}_{node}"


class NetworkSelection(jaxfit.Problem):
    """A logic model in which each gate has a switch. Its value is the AIC."""

    def __init__(self, network: Network, model: Any, data: Any, parameters: Any, conditions: Any) -> None:
        self._network = network
        settings = conditions.values() if isinstance(conditions, Mapping) else ()
        given = (own for own in settings if isinstance(own, Mapping))
        self._begin_active = {name for own in given for name, level in own.items() if level != 0}
        options: dict[str, Any] = {"conditions": conditions, "objective": "aic", "penalty": self._charge}
        super().__init__(model, data, parameters, **options)

    def _in_use(self, node: str, p: Mapping[str, Any]) -> dict[Gate, Any]:
        """1 or 0 for each gate. Beside `a`, the gate `a AND b` changes nothing, and so is not in use."""
        on = {gate: p[switch_name(gate, node)] for gate in self._network[node]}
        return {gate: on[gate] * math.prod(1 - on[other] for other in on if other < gate) for gate in on}

    def _charge(self, p: Mapping[str, Any]) -> Any:
        """2 for each parameter in use: k and n of each regulator, and tau of each node that can change."""
        count = 0
        for node in filter(self._network.get, self._network):
            unused = {gate: 1 - used for gate, used in self._in_use(node, p).items()}
            count += 1 if node in self._begin_active else 1 - math.prod(unused.values())
            for source in sorted({source for gate in unused for source, _ in gate}):
                count += 2 * (1 - math.prod(off for gate, off in unused.items() if source in dict(gate)))
        return 2 * count

    def _selected(self, point: Any) -> list[tuple[Gate, str]]:
        given = {} if point is None else getattr(point, "best_parameters", point)
        if not isinstance(given, Mapping):
            raise jaxfit.InputError(f"give a result, or a mapping of parameters, not {point!r:.60}")
        for name in given.keys() - self.parameters.keys():
            raise jaxfit.InputError(f"{name!r} is no parameter of this problem")
        p = {name: own.lower if own.fixed else own.nominal for name, own in self.parameters.items()}
        p.update(given)
        for node, gates in self._network.items():
            for name in (switch_name(gate, node) for gate in gates):
                if p[name] not in (0, 1):
                    raise jaxfit.InputError(f"the switch {name!r} must be 0 or 1, not {p[name]!r}")
        return [
            (gate, node) for node in self._network for gate, used in self._in_use(node, p).items() if used
        ]

    def selected_gates(self, point: Any = None) -> list[str]:
        """Those in use, such as `"a AND NOT b -> c"`, for a result, a mapping or the nominal values."""
        return [
            f"{' AND '.join(source if on else f'NOT {source}' for source, on in sorted(gate))} -> {node}"
            for gate, node in self._selected(point)
        ]

    def selected_sif(self, point: Any = None) -> str:
        """The same gates as the text of a SIF file."""
        lines, numbers = [], itertools.count(1)
        for gate, node in self._selected(point):
            target = node if len(gate) == 1 else f"and{next(numbers)}"
            lines += [f"{source}\t{1 if on else -1}\t{target}\n" for source, on in sorted(gate)]
            lines += [f"{target}\t1\t{node}\n"] * (target != node)
        return "".join(lines)
