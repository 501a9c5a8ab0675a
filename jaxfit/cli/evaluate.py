"""`jaxfit evaluate`."""

import time
from pathlib import Path
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.options import export_option, json_option, points_option, takes_problem
from jaxfit.core.errors import InputError, NotSaved
from jaxfit.core.recording import so_far
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import require_problem
from jaxfit.sources.provenance import is_same_file
from jaxfit.tables.write import encoded_table, format_table


def prepare_export(problem: Any, folder: str | None) -> None:
    """Check the folder of `--export`, so that a wrong one shows before the work and not after it."""
    from jaxfit.formats.export import prepare

    if folder is not None:
        prepare(require_problem(problem, "--export").definition, folder)


@click.command()
@takes_problem
@points_option
@click.option("--gradient", is_flag=True, help="Also give the derivative by each parameter, on linear scale.")
@click.option("--simulations", metavar="FILE", help="Write the model's value for each measurement here.")
@export_option
@json_option
def evaluate(
    loader: Loader,
    points: str | None,
    gradient: bool,
    simulations: str | None,
    export: str | None,
    as_json: bool,
) -> int:
    """Compute the objective at given parameter values.

    The table of --points has a column for each parameter and a row for each point. Points may lie outside
    the bounds.
    """
    from jaxfit.formats.export import require_one_point, simulation_table
    from jaxfit.objective.data.points import read_points
    from jaxfit.runtime.store.outputs import SIMULATIONS, require_replaceable

    began = time.perf_counter()
    with output.stdout_to_stderr():
        problem = loader.build(records_files=simulations is not None)
        if simulations is not None:
            if loader.has_read(simulations) or (points and is_same_file(points, simulations)):
                raise InputError(
                    f"--simulations: {simulations} is an input of this command. Name another file"
                )
            require_replaceable(simulations, SIMULATIONS)
        table = read_points(loader.points(points), problem.parameters)
        if export is not None:
            require_one_point(table)
        prepare_export(problem, export)
        if isinstance(problem, jaxfit.Host) and not gradient and simulations is None:
            evaluation = problem.definition.evaluate_points(table)
        else:
            definition = require_problem(problem, "--gradient" if gradient else "--simulations").definition
            details = simulations is not None
            evaluation = definition.evaluate_points(table, details=details, gradient=gradient, checks=True)
    try:
        if export is not None:
            with output.stdout_to_stderr():
                jaxfit.export(require_problem(problem, "--export"), table, export)
        if simulations is not None:
            require_replaceable(simulations, SIMULATIONS)  # the export may have taken its name
            _write_table(simulations, format_table(*simulation_table(definition, evaluation)))
    finally:  # the values are printed even if a file cannot be written
        records = [_as_record(evaluation, row) for row in range(len(evaluation.name))]
        if as_json:
            totals = {"seconds": time.perf_counter() - began, "device": evaluation.device}
            output.show_json({"points": records, **totals, "warnings": list(so_far())}, problem.note)
        else:
            output.show_table(_as_table(records, list(evaluation.gradient or ())))
    if all(evaluation.failure):
        output.say(f"Error: no point has a value: {'; '.join(dict.fromkeys(evaluation.failure))}")
        return output.ALL_FAILED
    return 0


def _write_table(path: str, text: str) -> None:
    try:
        Path(path).write_bytes(encoded_table(text))
    except OSError as error:
        raise NotSaved(f"{path}: it cannot be written ({error.strerror})") from None


def _as_record(evaluation: "jaxfit.Evaluation", row: int) -> dict[str, Any]:
    """Return what is known of one point, as it stands in the JSON."""
    record, failure = {"name": evaluation.name[row]}, evaluation.failure[row]
    totals = {"value": evaluation.value, "chi2": evaluation.chi2, "nllh": evaluation.nllh}
    record |= {key: float(column[row]) for key, column in totals.items() if column is not None}
    if evaluation.value_range and evaluation.value_range[row]:
        record["value_range"] = evaluation.value_range[row]
    if evaluation.gradient is not None:
        derivatives = {name: float(column[row]) for name, column in evaluation.gradient.items()}
        record["gradient"] = None if failure else derivatives
    return record | {"failure": failure} if failure else record


def _as_table(records: list[dict[str, Any]], parameters: list[str]) -> str:
    """Return a row for each record, with a column for the derivative by each of the `parameters`."""
    keys = [key for key in ("value", "chi2", "nllh", "failure") if any(key in record for record in records)]
    rows = []
    for record in records:
        gradient = record.get("gradient") or {}
        rows.append([record["name"], *map(record.get, keys), *map(gradient.get, parameters)])
    header = ["point", *keys, *(f"gradient_{name}" for name in parameters)]
    return format_table(header, output.finite_or_none(rows))
