"""`jaxfit simulate`."""

import math
import re
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.evaluate import points_option
from jaxfit.cli.options import takes_problem
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import refuse_host

_MOST_TIMES = 10**6


def _times(context: Any, option: Any, text: str | None) -> Any:
    import numpy as np

    if text is None:
        return None
    try:
        start, stop, count = map(float, text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not of the form START:STOP:COUNT") from None
    if not (math.isfinite(stop - start) and start <= stop):
        raise click.BadParameter(f"in {text!r}, START and STOP must be finite and in that order")
    if not (count.is_integer() and (2 if start < stop else 1) <= count <= _MOST_TIMES):
        raise click.BadParameter(
            f"in {text!r}, COUNT must be whole, include both ends, and be at most {_MOST_TIMES}"
        )
    return np.linspace(start, stop, int(count))


def _names(text: str | None) -> list[str]:
    """A comma within brackets belongs to an index."""
    return [name.strip() for name in re.split(r",(?![\d, ]*\])", text)] if text and text.strip() else []


@click.command()
@takes_problem
@points_option
@click.option("--condition", metavar="ID", help="By default, all conditions.")
@click.option(
    "--times", metavar="START:STOP:COUNT", callback=_times, help="By default, the times of the data."
)
@click.option(
    "--variables", metavar="A,B", help="States, observables or parameters; by default the first two kinds."
)
@click.option("--amounts", metavar="A,B", help="The species of an SBML model to give as amounts.")
def simulate(
    load: Loader,
    points: str | None,
    condition: str | None,
    times: Any,
    variables: str | None,
    amounts: str | None,
) -> int:
    """Write time courses as a tab-separated table."""
    from jaxfit.api.opening import opened
    from jaxfit.tables.write import format_table

    with output.users_output_aside():
        problem = load()
        refuse_host(problem, "simulate")
        if load.folder and points is None and not load.is_revised:
            opened(load.result_in(load.folder, problem))  # refuses a model that has changed by other means
        table = problem.definition.time_courses(
            load.points(points), times, condition, _names(variables), _names(amounts)
        )
    # A model's own value may be NaN. An empty cell is for a failure, or an element that a stage lacks.
    has_gaps = [bool(table.failures) or "[" in column for column in table.columns]
    rows = (
        [None if gaps and cell != cell else cell for cell, gaps in zip(row, has_gaps, strict=True)]
        for row in table.rows
    )
    output.show_table(format_table(table.columns, rows))
    for failure in table.failures:
        output.say(f"The simulation failed for {failure}")
    return output.ALL_FAILED if len(table.failures) == table.simulations else 0
