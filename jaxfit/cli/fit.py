"""`jaxfit fit`."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.evaluate import export_option, prepare_export
from jaxfit.cli.problems import assignments, takes_problem


def _setting(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


@click.command()
@takes_problem
@click.option(
    "--algorithm", default="auto", metavar="NAME", help="See `jaxfit list algorithms`; by default auto."
)
@assignments("--set", "KEY=VALUE", _setting, "A setting of the algorithm.", "settings")
@click.option("--starts", type=int, metavar="N", help="Run this many searches, and list how each went.")
@click.option(
    "--start", metavar="FILE", help="Begin at a points file's first row, or at the output of fit --json."
)
@click.option("--refine", is_flag=True, help="Go on from the result with the simplex method.")
@click.option("--seed", type=int, default=0, metavar="N", help="By default 0.")
@click.option("--max-evals", type=float, metavar="N", help="Stop after this many evaluations.")
@click.option(
    "--max-time", type=click.FloatRange(0, min_open=True), metavar="SECONDS", help="Stop after this time."
)
@click.option("--target", type=float, metavar="VALUE", help="Stop at this value or below.")
@export_option
@output.json_option
def fit(
    load: Callable[[], Any], as_json: bool, max_time: float | None, export: str | None, **options: Any
) -> int:
    """Search for the best parameters. Ctrl-C prints the best so far."""
    began = time.perf_counter()
    with output.users_output_aside():
        problem = load()
        prepare_export(problem, export)
        search, loading = jaxfit.fit, time.perf_counter() - began
        result = search(problem, max_time=max_time and max(max_time - loading, 1e-9), **options)
    result = replace(
        result, seconds=result.seconds + loading, compile_seconds=result.compile_seconds + loading
    )
    found, listed = not math.isnan(result.best_value), options["starts"] is not None
    if as_json:
        output.show_json(_as_json(result, found, listed) | ({"note": problem.note} if problem.note else {}))
    else:
        output.show(f"{result}\n\n{_table_of_starts(result)}" if listed else str(result))
    if export is not None and found:
        jaxfit.export(problem, result, export)
    if result.stop_reason == "interrupted":
        return output.INTERRUPTED
    if not found:
        output.say(f"Error: {result.message}")
    return 0 if found else output.ALL_FAILED


def _as_json(result: Any, found: bool, listed: bool) -> dict[str, Any]:
    keys = "evaluations failed_evaluations failures sensitivities seconds compile_seconds stop_reason"
    return {
        "best_value": result.best_value,
        **({} if result.standard_error is None else {"standard_error": result.standard_error}),
        "best_parameters": result.best_parameters if found else None,
        **({} if found else {"failure": result.message}),
        **{key: getattr(result, key) for key in (*keys.split(), "algorithm", "seed")},
        **({"starts": [start._asdict() for start in result._starts]} if listed else {}),
    }


def _table_of_starts(result: Any) -> str:
    rows = [
        f"{number:5}  {'' if math.isnan(start.value) else f'{start.value:.10g}':>16}  "
        f"{start.iterations:10}  {start.stop_reason}"
        for number, start in enumerate(result._starts)
    ]
    return "\n".join([f"start  {'value':>16}  iterations  stopped", *rows])
