"""`jaxfit resume`."""

import time
from typing import Any

import click

import jaxfit
from jaxfit.cli import output
from jaxfit.cli.analyses import show_analysis
from jaxfit.cli.fit import budget_options, run_and_show
from jaxfit.cli.options import machine_options, speaking
from jaxfit.cli.ranks import together
from jaxfit.runtime.driver.signals import ignoring_sigusr1
from jaxfit.sources import provenance
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import prepare_machine


@click.command()
@click.argument("folder", metavar="DIR")
@budget_options
@machine_options
@output.json_option
def resume(folder: str, as_json: bool, cores: int | None, device: str | None, **budget: Any) -> int:
    """Go on with the run in DIR, on any number of ranks. Budgets are totals.

    Without a budget, if the fit has ended and its sampling has not, that goes on.
    """
    began = time.perf_counter()
    machine = {name: own for name, own in (("cores", cores), ("device", device)) if own}
    prepare_machine(machine)
    with ignoring_sigusr1(True), together() as world:
        from jaxfit.runtime.store.folder import Folder

        manifest = world.broadcast(lambda: Folder(folder).read().manifest)
        advice = "Call fit there again, with resume=True"
        load = Loader.of_run(folder, manifest, machine, advice, resumes=True)
        if not any(own is not None for own in budget.values()) and (
            plan := world.broadcast(lambda: _unfinished_sampling(folder, manifest))
        ):
            return show_analysis(
                lambda: jaxfit.sample(load.result_in(folder, speaking(load)()), **plan), as_json
            )
        settings = provenance.with_infinities(manifest["options"]["settings"])
        options = manifest["options"] | {"settings": settings, "out": folder, "resume": True}
        if "result" not in manifest:  # it was stopped before its first checkpoint
            given = {name: limit for name, limit in budget.items() if limit is not None}
            options["start"], budget = (
                manifest["start"],
                provenance.with_infinities(manifest["budget"]) | given,
            )
        return run_and_show(speaking(load), options | budget, as_json, began)


def _unfinished_sampling(folder: str, manifest: dict[str, Any]) -> dict[str, Any] | None:
    if manifest.get("result", {}).get("stop_reason", "running") in ("running", "interrupted"):
        return None
    from jaxfit.analysis.store import analysis_store

    return analysis_store.unfinished_sampling(folder)
