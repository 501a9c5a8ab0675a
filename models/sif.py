"""Reads a logic network in the simple interaction format (SIF), as CellNOpt uses it."""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import jaxfit

from .text import read_text

Gate = frozenset[tuple[str, bool]]  # an AND of nodes, each with whether it must be on or off
Network = dict[str, list[Gate]]  # every node, with the gates of which any one turns it on

_AND = re.compile(r"and\d+", re.IGNORECASE)
_NAME = re.compile(r"(?=.*[^\W\d_])\w[\w .:/+()'-]*")
_SIGN = re.compile(r"(?:\+|(?P<minus>[-\N{MINUS SIGN}]))?1(?:\.0*)?(?:[eE][+-]?0+)?")


class _Edge(NamedTuple):
    source: str
    activates: bool
    target: str
    where: str  # its file and line, for errors


def sources_of(gates: Iterable[Gate]) -> list[str]:
    """Return the nodes that are inputs of any of these gates, in alphabetical order."""
    return sorted({source for gate in gates for source, _ in gate})


def read_network(path: str | os.PathLike[str]) -> Network:
    if not isinstance(path, str | os.PathLike):
        raise jaxfit.InputError(f"the network must be the name of a SIF file, not {path!r:.60}")
    return parse_network(read_text(os.fspath(path), "network", max_megabytes=1), os.fspath(path))


def parse_network(text: str, origin: str) -> Network:
    """Parse the text of a SIF file. `origin` names it in errors."""
    lines = enumerate(re.split(r"\r*\n|\r", text), 1)
    edges = [edge for number, line in lines for edge in _edges(line, f"{origin}, line {number}")]
    if not edges:
        raise jaxfit.InputError(f"{origin}: there is no interaction in it. Write one a line, as in 'A 1 B'.")
    and_gates = _and_gates(edges)
    network: Network = {
        node: [] for edge in edges for node in (edge.source, edge.target) if node not in and_gates
    }
    for source, activates, target, _ in edges:
        gate = and_gates.get(source, frozenset({(source, activates)}))
        if target in network and gate not in network[target]:
            network[target].append(gate)
    return network


def _edges(line: str, where: str) -> list[_Edge]:
    """Parse `source sign target...`, which may have several targets."""
    line = re.sub(r"(^|\s)#.*", "", unicodedata.normalize("NFC", line)).strip()
    if not line:
        return []
    # Names may hold spaces where tabs separate them.
    fields = re.split(r"\s*\t\s*", line)
    fields = [field.strip('"') for field in (fields if len(fields) >= 3 else line.split())]
    if len(fields) < 3:
        raise jaxfit.InputError(
            f"{where}: expected a source, 1 or -1, and a target, with spaces or tabs between them, "
            f"not {line[:60]!r}."
        )
    source, sign, *targets = fields
    if not (signed := _SIGN.fullmatch(sign)):
        raise jaxfit.InputError(
            f"{where}: the sign must be 1 (activates) or -1 (inhibits), not {sign[:60]!r}."
        )
    for name in (source, *targets):
        if not _NAME.fullmatch(name):
            raise jaxfit.InputError(
                f"{where}: {name[:60]!r} cannot name a node. A name has a letter, and may have digits "
                "and any of _ . : / + - ( ) '."
            )
        if name.lower() in ("time", "condition"):
            raise jaxfit.InputError(f"{where}: {name!r} names a column of the data. Call the node otherwise.")
        if name.lower() == "and":
            raise jaxfit.InputError(f"{where}: an AND node needs a number, as in 'and1'.")
    source, *targets = (name.lower() if _AND.fullmatch(name) else name for name in (source, *targets))
    return [_Edge(source, not signed["minus"], target, where) for target in targets]


def _and_gates(edges: list[_Edge]) -> dict[str, Gate]:
    """Return the gate that each AND node, such as `and1`, stands for."""
    sources, targets = {edge.source for edge in edges}, {edge.target for edge in edges}
    gates: dict[str, Gate] = {}
    for source, activates, target, where in edges:
        if _AND.fullmatch(source):
            if _AND.fullmatch(target):
                raise jaxfit.InputError(f"{where}: one AND node leads to another. Join their inputs in one.")
            if source not in targets:
                raise jaxfit.InputError(f"{where}: the AND node {source!r} has no input.")
            if not activates:
                raise jaxfit.InputError(f"{where}: the output of {source!r} must be 1. Put -1 on its inputs.")
        elif _AND.fullmatch(target):
            if target not in sources:
                raise jaxfit.InputError(f"{where}: the AND node {target!r} has no output.")
            gates[target] = gates.get(target, frozenset()) | {(source, activates)}
            if (source, not activates) in gates[target]:
                raise jaxfit.InputError(f"{where}: {target!r} needs {source!r} both on and off.")
    return gates
