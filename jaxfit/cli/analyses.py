"""`jaxfit sample`, `profile`, `bootstrap`, `compare` and `report`."""

import functools
import os
import signal
from collections.abc import Callable
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.fit import setting
from jaxfit.cli.options import assignments, machine_options, takes_problem
from jaxfit.cli.ranks import together
from jaxfit.core import display
from jaxfit.core.errors import InputError, NotSaved
from jaxfit.core.launch import launch
from jaxfit.runtime.driver.signals import ignoring_sigusr1
from jaxfit.runtime.store.outputs import DRAWS, require_replaceable
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import prepare_machine, refuse_host

_out = click.option(
    "--out", metavar="DIR", help="The folder of this problem's fit. Without a run there, it is fitted first."
)
_seed = click.option("--seed", type=int, default=0, metavar="N", help="By default 0.")
_value_is = click.option(
    "--value-is", type=click.Choice(["nllh", "chi2"]), help="What an objective of your own stands for."
)


def _analysis(command: Callable[..., int]) -> Any:
    for option in (
        output.json_option,
        click.option(
            "--max-time",
            type=click.FloatRange(0, min_open=True),
            metavar="SECONDS",
            help="Stop after this time.",
        ),
        click.option(
            "--level", type=float, default=0.95, metavar="X", help="Of the intervals; by default 0.95."
        ),
        _out,
    ):
        command = option(command)
    return takes_problem(command)


def _fit_of(load: Loader, out: str | None, is_needed: bool = True) -> Any:
    """A folder stands for its fit. With options that change its problem, that is fitted anew from there."""
    from jaxfit.fitting.fits import fit_problem
    from jaxfit.fitting.options import FitOptions
    from jaxfit.runtime.store.folder import Folder

    if load.folder and not load.is_revised:
        if out is not None and os.path.realpath(out) != os.path.realpath(load.folder):
            raise InputError(f"what is found for {load.folder} is kept there, so it takes no --out")
        return load.result_in(load.folder, load())
    problem = load(watched=out is not None)
    if out is not None and Folder(out).has_checkpoint:
        if load.folder:
            raise InputError(f"{out} holds a run, and these options make another problem; name a new folder")
        return load.result_in(out, problem)
    if is_needed:
        refuse_host(problem, "this analysis")
    output.say("Fitting first.")
    result = fit_problem(
        problem, FitOptions(start=load.points(None), out=out), source=load.stored(out) if out else None
    )
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result


def show_analysis(
    analyse: Callable[[], Any], as_json: bool, afterwards: Callable[[Any], None] | None = None
) -> int:
    from jaxfit.runtime.driver.driver import Terminated

    status, unsaved = 0, None
    with output.users_output_aside():
        try:
            found = analyse()
        except NotSaved as error:
            found, unsaved = error.result, error
            if isinstance(found, jaxfit.Result):  # of the fit that comes first
                raise
        except Terminated as ending:
            if isinstance(ending.result, jaxfit.Result):
                return 128 + signal.SIGTERM
            found, status = ending.result, 128 + signal.SIGTERM
    if launch().rank:
        return 0
    if as_json:
        output.show_json(_as_json(found))
    else:
        output.show(display.as_text(found.summary_lines(), found.to_columns()))
        if isinstance(found, jaxfit.Profiles) and found.details.distinct_optima.are_several:
            output.show(
                display.as_text(["", "Distinct optima"], found.details.distinct_optima.side_by_side())
            )
    if unsaved:
        output.say(f"Error: {unsaved}")
    if afterwards:
        afterwards(found)
    if unsaved:
        return output.NOT_SAVED
    return status or output.INTERRUPTED * (found.stop_reason == "interrupted")


def _rows(columns: Any) -> list[dict[str, Any]]:
    return [
        dict(zip(["name", *list(columns)[1:]], row, strict=True))
        for row in zip(*columns.values(), strict=True)
    ]


def _as_json(found: Any) -> dict[str, Any]:
    keys = "level warnings evaluations failures seconds stop_reason".split()
    note = getattr(found.details.fitted.problem, "note", "")
    content = {
        "parameters": _rows(found.to_columns()),
        **found.facts(),
        **{key: getattr(found, key) for key in keys},
    }
    if isinstance(found, jaxfit.Profiles):
        for row, pieces in zip(content["parameters"], found.intervals.values(), strict=True):
            row["intervals"] = pieces
        content["better_parameters"] = found.better_parameters
        content["optima"] = [
            {
                "value": value,
                "rise": rise,
                "ridge": ridge,
                "parameters": dict(zip(found.details.names, point, strict=True)),
            }
            for value, rise, ridge, *point in found.details.distinct_optima.table().tolist()
        ]
    return content | ({"note": note} if note else {})


@click.command()
@_analysis
@click.option("--method", default="am", metavar="NAME", help="am (the default), mh, pt or nuts.")
@assignments("--set", "KEY=VALUE", setting, "A setting of the sampler.", "settings")
@click.option(
    "--chains", type=int, metavar="N", help="By default 16 for each rank, or 8 for pt; more on a GPU."
)
@click.option("--draws", type=int, metavar="N", help="Of each chain. By default, until they have converged.")
@click.option(
    "--warmup", type=int, metavar="N", help="Draws that tune the steps, and are dropped; by default 250."
)
@click.option("--arviz", metavar="FILE", help="Also write the draws for ArviZ, as netCDF.")
@_seed
@_value_is
def sample(load: Loader, out: str | None, as_json: bool, arviz: str | None, **options: Any) -> int:
    """Sample the posterior of a run. The same command goes on where it was stopped."""
    if arviz:
        from jaxfit.analysis.sampling.to_arviz import require_writable

        require_replaceable(arviz, DRAWS)
        require_writable(arviz)
    with ignoring_sigusr1(bool(load.folder or out)), together():
        export = functools.partial(_write_arviz, arviz) if arviz else None
        return show_analysis(lambda: jaxfit.sample(_fit_of(load, out), **options), as_json, export)


def _write_arviz(path: str, samples: Any) -> None:
    if not len(samples.details.sets):
        output.say(f"There are no draws yet, so {path} is not written.")
        return
    try:
        samples.to_arviz().to_netcdf(path)
    except InputError:
        raise
    except (ImportError, OSError, ValueError) as error:
        raise InputError(f"{path}: it cannot be written ({error})") from None


@click.command()
@_analysis
@click.option("--parameter", "names", metavar="NAME", multiple=True, help="By default, all that are free.")
@_value_is
def profile(load: Loader, out: str | None, as_json: bool, names: tuple[str, ...], **options: Any) -> int:
    """Profile likelihoods of a run: which parameters do the data determine?"""
    with together():
        return show_analysis(
            lambda: jaxfit.profile(_fit_of(load, out), names, **options), as_json, _point_to_better
        )


def _point_to_better(profiles: Any) -> None:
    from jaxfit.analysis.store.analysis_store import BETTER

    if profiles.better_parameters and (folder := profiles.details.fitted.folder):
        output.say(f"The better optimum is in {os.path.join(folder, BETTER)}, for fit --start.")


@click.command()
@_analysis
@click.option("--method", default="parametric", metavar="NAME", help="parametric (the default) or resample.")
@click.option("--replicates", type=int, default=500, metavar="N", help="By default 500.")
@_seed
def bootstrap(load: Loader, out: str | None, as_json: bool, **options: Any) -> int:
    """Fit many data sets like those of a run, and see how the parameters scatter."""
    with together():
        return show_analysis(lambda: jaxfit.bootstrap(_fit_of(load, out), **options), as_json)


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@machine_options
@output.json_option
def compare(folders: tuple[str, ...], as_json: bool, **machine: Any) -> int:
    """Rank the models of several runs on the same data by AIC and BIC."""
    prepare_machine(machine)
    with output.users_output_aside():
        table = jaxfit.compare(list(folders)).reset_index().to_dict("list")
    if as_json:
        output.show_json({"runs": _rows(table)})
    else:
        output.show(display.as_text([], table))
    return 0


@click.command()
@takes_problem
@_out
@output.json_option
def report(load: Loader, out: str | None, as_json: bool) -> int:
    """Write report.html in a run's folder: one page, with all that has been found for it."""
    from jaxfit.runtime.driver.driver import Terminated

    if out is None and (load.is_revised or not load.folder):
        raise InputError("a report goes into a run's folder; name that, or one for a new fit with --out")
    with together(), output.users_output_aside():
        try:
            path = jaxfit.report(_fit_of(load, out, is_needed=False) if out else load.folder)
        except Terminated:
            return 128 + signal.SIGTERM
    if as_json:
        output.show_json({"report": str(path)})
    else:
        output.show(str(path))
    return 0
