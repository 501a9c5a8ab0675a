"""`jaxfit evaluate`."""

import time
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.options import takes_problem
from jaxfit.core.errors import InputError
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import is_host, refuse_host
from jaxfit.sources.provenance import is_same_file
from jaxfit.tables.write import format_table

points_option = click.option(
    "--points",
    metavar="FILE|DIR",
    help="A table with a column for each parameter, or a run's folder; by default the nominal values.",
)
export_option = click.option(
    "--export",
    metavar="DIR",
    help="Write PEtab's parameter and simulation tables, and the SBML, with these values.",
)


def prepare_export(problem: Any, folder: str | None) -> None:
    """So that a wrong folder shows before the work, and not after it."""
    from jaxfit.formats.export import prepare

    if folder is not None:
        refuse_host(problem, "--export")
        prepare(problem.definition, folder)


@click.command()
@takes_problem
@points_option
@click.option("--gradient", is_flag=True, help="Also the derivative by each parameter, on linear scale.")
@click.option("--simulations", metavar="FILE", help="Write the model's value for each measurement here.")
@export_option
@output.json_option
def evaluate(
    load: Loader,
    points: str | None,
    gradient: bool,
    simulations: str | None,
    export: str | None,
    as_json: bool,
) -> int:
    """Compute the value at given points, even outside the bounds."""
    from jaxfit.formats.export import require_one_point, simulation_table
    from jaxfit.objective.data.points import read_points
    from jaxfit.runtime.store.outputs import SIMULATIONS, require_replaceable

    began = time.perf_counter()
    with output.users_output_aside():
        problem = load(watched=simulations is not None)
        if simulations is not None:
            if load.has_read(simulations) or (points and is_same_file(points, simulations)):
                raise InputError(
                    f"--simulations: {simulations} is an input of this command. Name another file"
                )
            require_replaceable(simulations, SIMULATIONS)
        given = read_points(load.points(points), problem.parameters)
        if export is not None:
            require_one_point(given)
        prepare_export(problem, export)
        if gradient or simulations is not None:
            refuse_host(problem, "--gradient" if gradient else "--simulations")
        if is_host(problem):
            found = problem._evaluate(given)  # HANDOVER
        else:
            details = simulations is not None
            found = problem.definition.evaluate_points(given, details=details, gradient=gradient, checks=True)
    try:
        if export is not None:
            with output.users_output_aside():
                jaxfit.export(problem, given, export)
        if simulations is not None:
            require_replaceable(simulations, SIMULATIONS)  # the export may have taken its name
            output.write_table(simulations, format_table(*simulation_table(problem.definition, found)))
    finally:  # the values are printed even if a file cannot be written
        _show(found, problem.note, time.perf_counter() - began, as_json)
    if all(found.failure):
        output.say(f"Error: no point has a value: {'; '.join(dict.fromkeys(found.failure))}")
    return output.ALL_FAILED if all(found.failure) else 0


def _show(found: Any, note: str, seconds: float, as_json: bool) -> None:
    entries = [_entry(found, row) for row in range(len(found.name))]
    if as_json:
        remark = {"note": note} if note else {}
        totals = {"seconds": seconds, "device": found.device}
        output.show_json({"points": entries} | totals | {"warnings": output.warnings_so_far()} | remark)
    else:
        output.show_table(format_table(*_flattened(entries, list(found.gradient or ()))))


def _entry(found: Any, row: int) -> dict[str, Any]:
    entry = {"name": found.name[row], "value": float(found.value[row])}
    entry |= {
        key: float(total[row]) for key in ("chi2", "nllh") if (total := getattr(found, key)) is not None
    }
    if found.value_range and found.value_range[row]:
        entry["value_range"] = found.value_range[row]
    if found.gradient is not None:
        derivatives = {name: float(column[row]) for name, column in found.gradient.items()}
        entry["gradient"] = None if found.failure[row] else derivatives
    return entry | ({"failure": found.failure[row]} if found.failure[row] else {})


def _flattened(entries: list[dict[str, Any]], parameters: list[str]) -> tuple[list[str], list[list[Any]]]:
    keys = [
        key for key in ("name", "value", "chi2", "nllh", "failure") if any(key in entry for entry in entries)
    ]
    rows = [[*map(entry.get, keys), *map((entry.get("gradient") or {}).get, parameters)] for entry in entries]
    header = ["point", *keys[1:], *(f"gradient_{name}" for name in parameters)]
    return header, [list(map(output.number_or_none, row)) for row in rows]
