"""`jaxfit evaluate`."""

import time
from collections.abc import Callable
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.problems import takes_problem

points_option = click.option(
    "--points",
    metavar="FILE",
    help="A table with a column for each parameter; by default the nominal values.",
)


@click.command()
@takes_problem
@points_option
@click.option("--simulations", metavar="FILE", help="Write the model's value for each measurement here.")
@output.json_option
def evaluate(load: Callable[[], Any], points: str | None, simulations: str | None, as_json: bool) -> int:
    """Compute the value at given points, even outside the bounds."""
    from jaxfit.tables.write import format_table

    began = time.perf_counter()
    with output.users_output_aside():
        problem = load()
        found = problem._evaluate(points, predictions=simulations is not None)
    if simulations is not None:
        output.write_file(simulations, format_table(*_simulations(problem, found)))
    columns = {"name": found.name, "value": found.value.tolist()}
    columns |= {} if found.chi2 is None else {"chi2": found.chi2.tolist()}
    columns |= {"failure": found.failure} if any(found.failure) else {}
    rows = [list(map(output.number_or_none, row)) for row in zip(*columns.values(), strict=True)]
    if as_json:
        entries = [dict(zip(columns, row, strict=True)) for row in rows]
        entries = [{key: v for key, v in entry.items() if key != "failure" or v} for entry in entries]
        note = {"note": problem.note} if problem.note else {}
        output.show_json({"points": entries, "seconds": time.perf_counter() - began} | note)
    else:
        output.show(format_table(["point", *list(columns)[1:]], rows))
    if all(found.failure):
        output.say(f"Error: no point has a value: {'; '.join(dict.fromkeys(found.failure))}")
    return output.ALL_FAILED if all(found.failure) else 0


def _simulations(problem: Any, found: Any) -> tuple[list[str], list[list[Any]]]:
    measurements = problem._measurement_columns()
    rows = [
        [point, *measurement, output.number_or_none(value)]
        for point, predicted in zip(found.name, found._predicted.tolist(), strict=True)
        for *measurement, value in zip(*measurements.values(), predicted, strict=True)
    ]
    return ["point", *measurements, "simulation"], rows
