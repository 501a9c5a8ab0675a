"""`jaxfit list`."""

import textwrap
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.sources.problems import BUILT_IN


def _problems() -> list[dict[str, Any]]:
    return [{"name": name, "summary": entry.summary} for name, entry in BUILT_IN.items()]


def _algorithms() -> list[dict[str, Any]]:
    from jaxfit.algorithms import registry
    from jaxfit.algorithms.parallel_methods import PARALLEL

    entries: dict[str, Any] = {
        name: {
            "name": name,
            "summary": registry.summary(name),
            "settings": registry.default_settings(name),
            "meanings": registry.explanations(home),
            "needs": registry.abilities(name).needs,
            "supports": [what for what, has in registry.abilities(name)._asdict().items() if has is True],
        }
        for name, home in registry.ALGORITHMS.items()
    }
    for name, (summary, method, policy, settings, of_policy) in PARALLEL.items():
        own = entries[method] | {"name": name, "summary": summary, "method": method}
        defaults = {**registry.defaults_of(registry.imported(policy)), **of_policy} if policy else {}
        meanings = registry.explanations(policy) if policy else {}
        for part, common, more in (("settings", settings, defaults), ("meanings", {}, meanings)):
            own[part] = {**own[part], **common, **{f"islands.{key}": value for key, value in more.items()}}
        entries[name] = own | {"own_settings": [*settings, *(f"islands.{key}" for key in defaults)]}
    return list(entries.values())


def _solvers() -> list[dict[str, Any]]:
    from jaxfit.simulate.settings import SOLVERS

    return [{"name": name, "summary": entry.summary} for name, entry in SOLVERS.items()]


def _objectives() -> list[dict[str, Any]]:
    from jaxfit.objective.likelihood.objectives import OBJECTIVES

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
        lines += _particulars(entry, " " * (width + 4)) if "needs" in entry else []
    return "\n".join(lines).rstrip()


def _particulars(algorithm: dict[str, Any], indent: str) -> list[str]:
    supports = f"; supports {', '.join(algorithm['supports'])}" if algorithm["supports"] else ""
    settings = [
        textwrap.fill(
            f"{key}={value}: {algorithm['meanings'][key]}",
            110,
            initial_indent=indent,
            subsequent_indent=indent + "    ",
        )
        for key, value in algorithm["settings"].items()
        if key in algorithm.get("own_settings", [key])
    ]
    base = f" It also has the settings of {algorithm['method']}." if "method" in algorithm else ""
    return [f"{indent}Needs {algorithm['needs']}{supports}.{base}", *settings, ""]
