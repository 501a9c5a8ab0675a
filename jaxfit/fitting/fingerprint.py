"""Whether a stored run is one of this problem. Old and new values must never be mixed.

Parameters, data and files are compared as they are, or by hashes. But no text of a model is stable between
releases of JAX, so a model is known by its values at a few test points.
"""

import hashlib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.space import Space, middling_points
from jaxfit.fitting.host.file_hashes import file_digest
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.host.calls import Call
from jaxfit.runtime.host.placeholders import Text
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.revaluation import value_of
from jaxfit.runtime.store.results import finite_or_none

# The relative differences that another machine or release may make, at a test point and at the best point.
_TOLERANCE_AT_PROBES, _TOLERANCE_AT_BEST = 1e-6, 1e-4


class Declaration(NamedTuple):
    """What a stored run keeps of a parameter. A fixed one has equal bounds, and no scale of its own."""

    lower: float
    upper: float
    scale: str = "linear"
    integer: bool = False

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | str) -> "Declaration":
        """Read what `_stored_declaration` gives, or the text of the release 0.1.0."""
        if not isinstance(stored, str):
            lower = -math.inf if stored["lower"] is None else stored["lower"]
            upper = math.inf if stored["upper"] is None else stored["upper"]
            return cls(lower, upper, stored["scale"], stored["integer"])
        # The text is `fixed at X`, or `from X to Y[ on log scale][, integer]`.
        words = stored.replace(",", "").split()
        if words[0] == "fixed":
            return cls(float(words[2]), float(words[2]))
        scale = "log" if "log" in words else "linear"
        return cls(float(words[1]), float(words[3]), scale, "integer" in words)

    def __str__(self) -> str:
        if self.lower == self.upper:
            return f"fixed at {self.lower!r}"
        text = f"from {self.lower!r} to {self.upper!r}"
        if self.scale == "log":
            text += " on log scale"
        return f"{text}, integer" if self.integer else text


class Fingerprint(NamedTuple):
    """All that identifies a problem without evaluating it."""

    parameters: Mapping[str, Parameter]
    parts: dict[str, str]  # hashes, under names that a message can use, such as "data" or "command"
    host_files: dict[str, str]  # see `file_hashes.digests`
    data_digests: Mapping[str, str] = {}  # see `corrections.data_digests`

    def as_stored(self) -> dict[str, Any]:
        """Return the `problem` of a run's manifest, but for the names of the parameters that are searched."""
        stored = {name: _stored_declaration(parameter) for name, parameter in self.parameters.items()}
        return {"parameters": stored, **self.parts}


def _stored_declaration(parameter: Parameter) -> dict[str, Any]:
    """Return the fields of its `Declaration`. JSON has no infinity, so a missing bound is None."""
    scale = "log" if parameter.scale == "log" and not parameter.fixed else "linear"
    bounds = {"lower": finite_or_none(parameter.lower), "upper": finite_or_none(parameter.upper)}
    return bounds | {"scale": scale, "integer": bool(parameter.integer) and not parameter.fixed}


def _declarations(problem: Mapping[str, Any]) -> dict[str, Declaration]:
    return {name: Declaration.from_stored(stored) for name, stored in problem["parameters"].items()}


def as_declared(problem: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return the parameters of a manifest's `problem`, with their bounds, scales and integrality."""
    return {
        name: Parameter(lower, upper, scale=scale, integer=integer)
        for name, (lower, upper, scale, integer) in _declarations(problem).items()
    }


def digest(columns: Mapping[str, list]) -> str:
    return hashlib.sha256(repr(list(columns.values())).encode()).hexdigest()


def host_parts(call: Call) -> dict[str, str]:
    """Return a `Host`'s `parts`. They leave out its program and folders, which differ between machines."""

    def filled(text: Text) -> str:
        return text.filled(dict.fromkeys(text.names, 1))

    templates = call.inputs.templates.items()
    parts = {f"template {name}": digest({name: [filled(text)]}) for name, text in templates}
    for name, path in call.inputs.copies.items():
        if os.path.isfile(path):  # a folder may also hold logs
            parts[f"file {name}"] = file_digest(Path(path))
    arguments = [os.path.basename(filled(word)) for word in call.command_words[1:]]
    return parts | {"command": digest({"": arguments})}


def require_same_options(folder: str, stored: dict[str, Any], manifest: dict[str, Any]) -> None:
    """Raise unless the algorithm, its settings, the seed and the islands are those of the stored run."""

    def flattened(options: dict[str, Any]) -> dict[str, Any]:
        return {**options, **options["settings"], "settings": None}

    old, new = flattened(stored["options"]), flattened(manifest["options"])
    old["islands"] = stored["decided"]["islands"]
    new["islands"] = new["islands"] or old["islands"]  # unless the user names a number, the stored one holds
    if changes := _changes(old, new):
        raise InputError(f"{folder} holds a run with other options: {'; '.join(changes)}")


def changes_of_problem(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return the differences between the `problem` of two manifests, as phrases."""
    changes = [f"the parameter {change}" for change in _changes(_declarations(old), _declarations(new))]
    if not changes and list(old["parameters"]) != list(new["parameters"]):
        changes = ["the parameters have another order"]
    # A function has no command, whether it is compiled or runs in workers.
    old_parts, new_parts = ({"command": digest({"": []})} | problem for problem in (old, new))
    changes += [
        f"the {part} changed"
        for part in (old_parts | new_parts).keys() - {"parameters", "searched"}
        if old_parts.get(part) != new_parts.get(part)
    ]
    if not changes and (names := set(old["searched"]) ^ set(new["searched"])):
        changes = [f"{name!r} has a closed form in only one of the two" for name in names]
    return changes


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        return "not given" if value is None else str(value)

    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return [f"{name!r} was {shown(old.get(name))}, and is {shown(new.get(name))}" for name in names]


def refuse(folder: str, changes: list[str]) -> NoReturn:
    listed = "; ".join(sorted(changes)[:5])
    if len(changes) > 5:
        listed += f"; and {len(changes) - 5} more"
    raise InputError(
        f"{folder} cannot go on, as its problem has changed: {listed}. Undo that, or begin a new run at its "
        "best values with --start or start="
    )


def probes(evaluator: Evaluator, space: Space, count: int) -> list[dict[str, Any]]:
    """Return test points with their values at the problem's own tolerances, as a manifest keeps them."""
    untightened = evaluator.at(Accuracy())
    return [{"x": x.tolist(), "value": value_or_none(untightened, x)} for x in middling_points(space, count)]


def value_or_none(evaluator: Evaluator, x: Any) -> float | None:
    """Return the value at a point, or None if its evaluation fails."""
    return finite_or_none(value_of(evaluator, x))


class RepeatedValue(NamedTuple):
    """The value that a run has stored for a point, and the value that it has now. None is a failure."""

    where: str
    x: Any
    old: float | None
    new: float | None

    def __str__(self) -> str:
        old, new = ("none" if value is None else f"{value:.10g}" for value in (self.old, self.new))
        return f"the model or the objective gave {old} at {self.where}, and now gives {new}"

    def has_moved(self, rel_tol: float, abs_tol: float = 0) -> bool:
        if self.old is None or self.new is None:
            return (self.old is None) != (self.new is None)
        return not math.isclose(self.old, self.new, rel_tol=rel_tol, abs_tol=abs_tol)


def moved_values(stored: dict[str, Any], best: Point | None, evaluator: Evaluator) -> list[RepeatedValue]:
    """Return the test points and the best point, as far as their values are no longer the stored ones.

    `evaluator` has the tolerances at which the run goes on. The test points have the problem's own.
    """
    untightened = evaluator.at(Accuracy())
    tested = [
        RepeatedValue("a test point", probe["x"], probe["value"], value_or_none(untightened, probe["x"]))
        for probe in stored["probes"]
    ]
    sizes = [abs(point.old) for point in tested if point.old is not None]
    moved = [point for point in tested if point.has_moved(_TOLERANCE_AT_PROBES)]
    if 2 * len(moved) < len(sizes):  # a minority does not count, as the model may be chaotic at those points
        moved = []
    if best and not stored["result"].get("value_range"):
        point = RepeatedValue("the best point", best.x, float(best.value), value_or_none(evaluator, best.x))
        if point.has_moved(_TOLERANCE_AT_BEST, abs_tol=1e-9 * min(sizes, default=0)):
            moved.append(point)
    return moved
