"""`jaxfit simulate`."""

import math
import re
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.options import points_option, takes_problem
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import require_problem
from jaxfit.tables.write import format_table

_MAX_TIMES = 10**6


def _parse_times(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    import numpy as np

    if text is None:
        return None
    try:
        start, stop, count = map(float, text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not of the form START:STOP:COUNT") from None
    if not (math.isfinite(stop - start) and start <= stop):
        raise click.BadParameter(f"in {text!r}, START and STOP must be finite and in that order")
    if not (count.is_integer() and (2 if start < stop else 1) <= count <= _MAX_TIMES):
        raise click.BadParameter(
            f"in {text!r}, COUNT must be whole, include both ends, and be at most {_MAX_TIMES}"
        )
    return np.linspace(start, stop, int(count))


def _parse_names(context: click.Context, option: click.Parameter, text: str | None) -> list[str]:
    """Split at commas, but not at those within an index such as `v[0, 1]`."""
    return [name.strip() for name in re.split(r",(?![\d, ]*\])", text)] if text and text.strip() else []


@click.command()
@takes_problem
@points_option
@click.option("--condition", metavar="ID", help="Simulate only this condition.")
@click.option("--times", metavar="START:STOP:COUNT", callback=_parse_times, help="Give evenly spaced times.")
@click.option(
    "--variables", metavar="A,B", callback=_parse_names, help="Give these states, observables or parameters."
)
@click.option("--amounts", metavar="A,B", callback=_parse_names, help="Give these SBML species as amounts.")
def simulate(loader: Loader, points: str | None, **selection: Any) -> int:
    """Print time courses as a tab-separated table.

    By default the table has all states and observables, in all conditions, at the times of the data. The
    species of an SBML model are concentrations.
    """
    from jaxfit.api.opening import opened

    with output.stdout_to_stderr():
        problem = require_problem(loader.build(), "simulate")
        if loader.is_unchanged_run and points is None:
            opened(loader.result(loader.folder, problem))  # refuses a model that has changed by other means
        table = problem.definition.time_courses(loader.points(points), **selection)
    # NaN becomes an empty cell where it may mark a failure, or an array's element that a stage lacks.
    # Elsewhere it is the model's own value, and is printed.
    has_gaps = [bool(table.failures) or "[" in column for column in table.columns]
    rows = (
        [None if gaps and cell != cell else cell for cell, gaps in zip(row, has_gaps, strict=True)]
        for row in table.rows
    )
    output.show_table(format_table(table.columns, rows))
    for failure in table.failures:
        output.say(f"The simulation failed for {failure}")
    return output.ALL_FAILED if len(table.failures) == table.simulations else 0
