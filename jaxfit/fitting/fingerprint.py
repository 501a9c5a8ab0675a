"""Whether a stored run is one of this problem. Old and new values must never be mixed.

No text of a model is stable between releases of JAX. So a model is known by its values at a few points.
"""

import hashlib
import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.space import Space, middling_points
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.host.calls import Call
from jaxfit.runtime.host.placeholders import Text
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.revaluation import value_of

_AT_PROBES, _AT_BEST = 1e-6, 1e-4  # by which another machine or release may differ


def described(parameters: Mapping[str, Parameter], **parts: Any) -> dict[str, Any]:
    """`parts` are whatever else can be named when it changes."""

    def declaration(own: Parameter) -> str:
        if own.fixed:
            return f"fixed at {own.lower!r}"
        return (
            f"from {own.lower!r} to {own.upper!r}"
            + " on log scale" * (own.scale == "log")
            + ", integer" * own.integer
        )

    return {"parameters": {name: declaration(own) for name, own in parameters.items()}, **parts}


def as_declared(described: Mapping[str, Any]) -> dict[str, Parameter]:
    """The bounds, scales and integers that `described` tells of."""

    def parameter(text: str) -> Parameter:
        numbers = [float(word) for word in re.findall(r"(?:at|from|to) ([^ ,]+)", text)]
        scale = "log" if " on log scale" in text else "linear"
        return Parameter(numbers[0], numbers[-1], scale=scale, integer=text.endswith("integer"))

    return {name: parameter(text) for name, text in described["parameters"].items()}


def digest(columns: Mapping[str, list]) -> str:
    return hashlib.sha256(repr(list(columns.values())).encode()).hexdigest()


def host_parts(call: Call) -> dict[str, str]:
    """Without what may differ from one machine to the next: the program, and where its files lie."""

    def filled(text: Text) -> str:
        return text.filled(dict.fromkeys(text.names, 1))

    parts = {f"template {name}": digest({name: [filled(own)]}) for name, own in call.inputs.templates.items()}
    for name, path in call.inputs.copies.items():
        if os.path.isfile(path):  # a folder may also hold logs
            with open(path, "rb") as file:
                parts[f"file {name}"] = hashlib.file_digest(file, "sha256").hexdigest()
    words = getattr(call.objective, "words", ())
    return parts | {"command": digest({"": [os.path.basename(filled(word)) for word in words[1:]]})}


def require_same_options(folder: str, old: dict[str, Any], new: dict[str, Any]) -> None:
    options = [{**own["options"], **own["options"]["settings"], "settings": None} for own in (old, new)]
    options[0]["islands"] = old["decided"]["islands"]
    options[1]["islands"] = options[1]["islands"] or options[0]["islands"]
    if changes := _changes(*options):
        raise InputError(f"{folder} holds a run with other options: {'; '.join(changes)}")


def changes_of_problem(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Between two of what `described` gives."""
    changes = [f"the parameter {one}" for one in _changes(before["parameters"], now["parameters"])]
    if not changes and list(before["parameters"]) != list(now["parameters"]):
        changes = ["the parameters have another order"]
    # A function has no command, whether it is compiled or runs in workers.
    old_parts, new_parts = ({"command": digest({"": []})} | problem for problem in (before, now))
    changes += [
        f"the {part} changed"
        for part in (old_parts | new_parts).keys() - {"parameters", "searched"}
        if old_parts.get(part) != new_parts.get(part)
    ]
    if not changes and (names := set(before["searched"]) ^ set(now["searched"])):
        changes = [f"{name!r} has a closed form in only one of the two" for name in names]
    return changes


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def shown(own: Mapping[str, Any], name: str) -> str:
        return "not given" if own.get(name) is None else str(own[name])

    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return [f"{name!r} was {shown(old, name)}, and is {shown(new, name)}" for name in names]


def refuse(folder: str, changes: list[str]) -> NoReturn:
    listed = "; ".join(sorted(changes)[:5]) + (f"; and {len(changes) - 5} more" if changes[5:] else "")
    raise InputError(
        f"{folder} cannot go on, as its problem has changed: {listed}. Undo that, or begin a new run at its "
        "best values with --start or start="
    )


def probes(evaluator: Evaluator, space: Space, count: int) -> list[dict[str, Any]]:
    as_given = evaluator.at(Accuracy())
    return [{"x": x.tolist(), "value": _value(as_given, x)} for x in middling_points(space, count)]


def _value(evaluator: Evaluator, x: Any) -> float | None:
    value = value_of(evaluator, x)
    return value if math.isfinite(value) else None


class Moved(NamedTuple):
    """A value that is no longer what the run has stored."""

    where: str
    x: Any
    old: float | None
    new: float | None

    def __str__(self) -> str:
        old, new = ("none" if value is None else f"{value:.10g}" for value in (self.old, self.new))
        return f"the model or the objective gave {old} at {self.where}, and now gives {new}"

    def value_with(self, evaluator: Evaluator) -> float | None:
        return _value(evaluator, self.x)


def moved_values(stored: dict[str, Any], best: Point | None, evaluator: Evaluator) -> list[Moved]:
    """`evaluator` has the tolerances at which the run goes on; the test points have the problem's own."""

    def differs(moved: Moved, tolerance: float, floor: float = 0) -> bool:
        return (moved.old is None) != (moved.new is None) or not math.isclose(
            moved.old or 0, moved.new or 0, rel_tol=tolerance, abs_tol=floor
        )

    as_given = evaluator.at(Accuracy())
    tested = [
        Moved("a test point", one["x"], one["value"], _value(as_given, one["x"])) for one in stored["probes"]
    ]
    sizes = [abs(point.old) for point in tested if point.old is not None]
    changed = [point for point in tested if differs(point, _AT_PROBES)]
    changed = changed if 2 * len(changed) >= len(sizes) else []  # one of several may be chaotic
    if best and not stored["result"].get("value_range"):
        point = Moved("the best point", best.x, float(best.value), _value(evaluator, best.x))
        changed += [point] if differs(point, _AT_BEST, 1e-9 * min(sizes, default=0)) else []
    return changed
