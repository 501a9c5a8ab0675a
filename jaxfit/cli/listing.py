"""`jaxfit list`."""

from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.problems import BUILT_IN


def _problems() -> list[dict[str, Any]]:
    return [{"name": name, "summary": entry.summary} for name, entry in BUILT_IN.items()]


def _algorithms() -> list[dict[str, Any]]:
    from jaxfit.api.algorithms import ALGORITHMS, default_settings, summary

    return [
        {"name": name, "summary": summary(name), "settings": default_settings(name)} for name in ALGORITHMS
    ]


def _solvers() -> list[dict[str, Any]]:
    from jaxfit.simulate.settings import SOLVERS

    return [{"name": name, "summary": entry.summary} for name, entry in SOLVERS.items()]


def _objectives() -> list[dict[str, Any]]:
    from jaxfit.objective.objectives import OBJECTIVES

    return [{"name": name, "summary": summary} for name, summary in OBJECTIVES.items()]


_KINDS = {"problems": _problems, "algorithms": _algorithms, "solvers": _solvers, "objectives": _objectives}


@click.command("list")
@click.argument("kind", type=click.Choice(list(_KINDS)), required=False)
@output.json_option
def list_command(kind: str | None, as_json: bool) -> None:
    """Name the built-in problems, the algorithms, the solvers and the objectives."""
    listed = {name: entries() for name, entries in _KINDS.items() if kind in (None, name)}
    if as_json:
        return output.show_json(listed)
    output.show("\n\n".join(f"{name}\n{_described(entries)}" for name, entries in listed.items()))


def _described(entries: list[dict[str, Any]]) -> str:
    width, lines = max(len(entry["name"]) for entry in entries), []
    for entry in entries:
        lines.append(f"  {entry['name']:{width}}  {entry['summary']}")
        if entry.get("settings"):
            lines.append(
                " " * (width + 6) + " ".join(f"{key}={value}" for key, value in entry["settings"].items())
            )
    return "\n".join(lines)
