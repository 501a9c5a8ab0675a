"""`jaxfit fit`."""

import contextlib
import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.evaluate import export_option, prepare_export
from jaxfit.cli.options import assignments, takes_problem
from jaxfit.cli.ranks import together
from jaxfit.core.errors import NotSaved
from jaxfit.core.launch import launch
from jaxfit.runtime.driver.signals import ignoring_sigusr1
from jaxfit.sources import provenance
from jaxfit.sources.loader import Loader

_BUDGET = ("max_evals", "max_time", "target")


def setting(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def budget_options(command: Callable[..., int]) -> Callable[..., int]:
    seconds = click.FloatRange(0, min_open=True)
    for option in (
        click.option("--target", type=float, metavar="VALUE", help="Stop at this value or below."),
        click.option("--max-time", type=seconds, metavar="SECONDS", help="Stop after this time."),
        click.option("--max-evals", type=float, metavar="N", help="Stop after this many evaluations."),
    ):
        command = option(command)
    return command


@click.command()
@takes_problem
@click.option(
    "--algorithm", default="auto", metavar="NAME", help="See `jaxfit list algorithms`; by default auto."
)
@assignments("--set", "KEY=VALUE", setting, "A setting of the algorithm.", "settings")
@click.option("--starts", type=int, metavar="N", help="Run this many searches, and list how each went.")
@click.option(
    "--start",
    metavar="FILE|DIR",
    help="Begin at a points file's first row, the output of fit --json, or a run's best.",
)
@click.option(
    "--islands", type=int, metavar="N", help="Populations that cooperate; by default one for each rank."
)
@click.option("--refine", is_flag=True, help="Go on from the result with the simplex method.")
@click.option("--seed", type=int, default=0, metavar="N", help="By default 0.")
@budget_options
@click.option("--out", metavar="DIR", help="Keep the run here as it goes, for `jaxfit resume`.")
@export_option
@output.json_option
def fit(load: Loader, as_json: bool, export: str | None, **options: Any) -> int:
    """Search for the best parameters. Ctrl-C prints the best so far."""
    began = time.perf_counter()
    with ignoring_sigusr1(options["out"] is not None), _planned(load, options), together():
        return run_and_show(load, options, as_json, began, export)


@contextlib.contextmanager
def _planned(load: Loader, options: dict[str, Any]) -> Iterator[None]:
    """Written before the slow imports, so that a run can be resumed however early it is killed."""
    if options["out"] is None or launch().rank:
        yield
        return
    from jaxfit.runtime.store.folder import Folder

    folder, start = Folder(options["out"]), options["start"]
    plan = {
        "options": {
            name: options[name] for name in ("algorithm", "settings", "starts", "refine", "islands", "seed")
        },
        "start": start and os.path.abspath(start),
        "budget": {name: options[name] for name in _BUDGET},
        "source": load.stored(options["out"]),
    }
    with folder.planning(provenance.as_stored(plan)):
        yield


def run_and_show(
    load: Loader, options: dict[str, Any], as_json: bool, began: float, export: str | None = None
) -> int:
    from jaxfit.analysis.concerns import other_answer
    from jaxfit.fitting.fits import fit_problem
    from jaxfit.fitting.options import FitOptions
    from jaxfit.runtime.driver.driver import Terminated

    status, unsaved = 0, None
    with output.users_output_aside():
        problem = load(watched=options["out"] is not None)
        prepare_export(problem, export)
        source = options["out"] and load.stored(options["out"])
        try:
            # The plan now lists all files of the problem.
            with contextlib.nullcontext() if options.get("resume") else _planned(load, options):
                result = fit_problem(problem, FitOptions(**options), began, source)
        except NotSaved as error:
            result, unsaved = error.result, error
        except Terminated as ending:
            result, status = ending.result, 128 + signal.SIGTERM
    if launch().rank:
        return 0
    found = not math.isnan(result.best_value)
    listed = options["starts"] is not None or bool(options["settings"].get("corners"))
    if as_json:
        output.show_json(_as_json(result, found, listed) | ({"note": problem.note} if problem.note else {}))
    else:
        output.show(f"{result}\n\n{_table_of_starts(result)}" if listed else str(result))
        if found and (hint := other_answer(result)):
            output.say(hint)
    if unsaved:
        output.say(f"Error: {unsaved}")
    if export is not None and found:
        jaxfit.export(problem, result, export)
    if unsaved:
        return output.NOT_SAVED
    if status or result.stop_reason == "interrupted":
        return status or output.INTERRUPTED
    if not found:
        output.say(f"Error: {result.message}")
    return 0 if found else output.ALL_FAILED


def _as_json(result: Any, found: bool, listed: bool) -> dict[str, Any]:
    keys = "evaluations failed_evaluations failures sensitivities seconds compile_seconds stop_reason"
    return {
        "best_value": result.best_value,
        **({} if result.standard_error is None else {"standard_error": result.standard_error}),
        **({"value_range": result.value_range} if result.value_range else {}),
        "best_parameters": result.best_parameters if result.has_point else None,
        **({} if found else {"failure": result.message}),
        **{key: getattr(result, key) for key in (*keys.split(), "algorithm", "seed", "islands", "device")},
        "warnings": list(dict.fromkeys([*result.warnings, *output.warnings_so_far()])),
        **({"starts": [start._asdict() for start in result.details.starts]} if listed else {}),
    }


def _table_of_starts(result: Any) -> str:
    rows = [
        f"{number:5}  {'' if math.isnan(start.value) else f'{start.value:.10g}':>16}  "
        f"{start.iterations:10}  {start.stop_reason}"
        for number, start in enumerate(result.details.starts)
    ]
    return "\n".join([f"start  {'value':>16}  iterations  stopped", *rows])
