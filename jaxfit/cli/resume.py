"""`jaxfit resume`."""

import time
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.fit import budget_options, run_and_show
from jaxfit.cli.problems import Loader, machine_options, prepare_machine
from jaxfit.cli.ranks import together


@click.command()
@click.argument("folder", metavar="DIR")
@budget_options
@machine_options
@output.json_option
def resume(folder: str, as_json: bool, cores: int | None, device: str | None, **budget: Any) -> int:
    """Go on with the run in DIR, on any number of ranks. Budgets are totals."""
    began = time.perf_counter()
    machine = {name: own for name, own in (("cores", cores), ("device", device)) if own}
    prepare_machine(machine)
    with together() as world:
        from jaxfit.runtime.store.folder import Folder

        manifest = world.from_first(lambda: Folder(folder).read().manifest)
        load = Loader.of_run(folder, manifest, machine, "Call fit there again, with resume=True", strict=True)
        options = manifest["options"] | {"out": folder, "resume": True}
        if "result" not in manifest:  # it was stopped before its first checkpoint
            given = {name: limit for name, limit in budget.items() if limit is not None}
            options, budget = options | {"start": manifest["start"]}, manifest["budget"] | given
        return run_and_show(load, options | budget, as_json, began)
