"""`jaxfit list`."""

import textwrap
from collections.abc import Iterator
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.options import json_option
from jaxfit.sources.problems import BUILT_IN

Entry = dict[str, Any]  # it has a `name` and a `summary`, and is printed as it is by `--json`


def _problems() -> list[Entry]:
    return [{"name": name, "summary": summary} for name, summary in BUILT_IN.items()]


def _algorithms() -> list[Entry]:
    from jaxfit.algorithms import registry
    from jaxfit.algorithms.parallel_methods import PARALLEL

    entries: dict[str, Entry] = {}
    for name, location in registry.ALGORITHMS.items():
        abilities = registry.abilities(name)
        entries[name] = {
            "name": name,
            "summary": registry.summary(name),
            "settings": registry.default_settings(name),
            "meanings": registry.explanations(location),
            "needs": abilities.needs,
            "supports": [feature for feature, value in abilities._asdict().items() if value is True],
        }
    # A parallel method is one of those algorithms with other defaults, and a policy for its islands.
    for name, (summary, method, policy, settings, policy_settings) in PARALLEL.items():
        entry = entries[name] = entries[method] | {"name": name, "summary": summary, "method": method}
        if policy:
            defaults = {**registry.defaults_of(registry.imported(policy)), **policy_settings}
            settings = {**settings, **_for_islands(defaults)}
            entry["meanings"] = entry["meanings"] | _for_islands(registry.explanations(policy))
        entry |= {"settings": {**entry["settings"], **settings}, "own_settings": list(settings)}
    return list(entries.values())


def _for_islands(by_setting: dict[str, Any]) -> dict[str, Any]:
    return {f"islands.{key}": value for key, value in by_setting.items()}


def _solvers() -> list[Entry]:
    from jaxfit.simulate.settings import SOLVERS

    return [{"name": name, "summary": summary} for name, summary in SOLVERS.items()]


def _objectives() -> list[Entry]:
    from jaxfit.objective.likelihood.objectives import OBJECTIVES

    return [{"name": name, "summary": summary} for name, summary in OBJECTIVES.items()]


_KINDS = {"problems": _problems, "algorithms": _algorithms, "solvers": _solvers, "objectives": _objectives}


@click.command("list")
@click.argument("kind", type=click.Choice(list(_KINDS)), required=False)
@json_option
def listing(kind: str | None, as_json: bool) -> None:
    """List the problems, algorithms, solvers and objectives.

    Name one of these kinds to see only that. An algorithm is shown with its settings and their defaults.
    """
    lists = {name: entries_of() for name, entries_of in _KINDS.items() if kind in (None, name)}
    if as_json:
        output.show_json(lists)
    else:
        output.show("\n\n".join(f"{name}\n{_describe(entries)}" for name, entries in lists.items()))


def _describe(entries: list[Entry]) -> str:
    width, lines = max(len(entry["name"]) for entry in entries), []
    for entry in entries:
        lines.append(f"  {entry['name']:{width}}  {entry['summary']}")
        if "settings" in entry:
            lines += _describe_algorithm(entry, indent=" " * (width + 4))
    return "\n".join(lines).rstrip()


def _describe_algorithm(entry: Entry, indent: str) -> Iterator[str]:
    supports = f"; supports {', '.join(entry['supports'])}" if entry["supports"] else ""
    inherited = f" It also has the settings of {entry['method']}." if "method" in entry else ""
    yield f"{indent}Needs {entry['needs']}{supports}.{inherited}"
    for key, default in entry["settings"].items():
        if "method" not in entry or key in entry["own_settings"]:
            text = f"{key}={default}: {entry['meanings'][key]}"
            yield textwrap.fill(text, 110, initial_indent=indent, subsequent_indent=indent + "    ")
    yield ""
