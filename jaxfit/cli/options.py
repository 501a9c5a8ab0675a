"""The options that go with PROBLEM."""

import functools
import os
from collections.abc import Callable
from typing import Any

import click

from jaxfit.cli import output
from jaxfit.core import machine
from jaxfit.core.errors import InputError
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import BUILT_IN, TABLES, prepare_machine


class Assignment(click.ParamType):
    """NAME=VALUE."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = name, parse

    def convert(self, value: str, param: Any, ctx: Any) -> tuple[str, Any]:
        key, _, text = value.rpartition("=")
        try:
            if key.strip():
                return key.strip(), self.parse(text.strip())
        except ValueError:
            pass
        self.fail(f"{value!r} is not of the form {self.name}", param, ctx)


def assignments(flag: str, form: str, parse: Callable[[str], Any], text: str, name: str | None = None) -> Any:
    def as_dictionary(context: Any, option: Any, pairs: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
        for key, value in pairs:
            if dict(pairs)[key] != value and value == value:
                raise click.BadParameter(f"{key!r} is given twice")
        return dict(pairs)

    names = [flag, name] if name else [flag]
    return click.option(
        *names, type=Assignment(form, parse), multiple=True, callback=as_dictionary, help=text
    )


def _interval(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high


def _table(flag: str, text: str, remedy: str = "Join them in one table.") -> Any:
    def only_file(context: click.Context, option: click.Parameter, files: tuple[str, ...]) -> str | None:
        if len(set(files)) > 1:
            raise click.UsageError(f"{flag} takes one file, and got {' and '.join(files)}. {remedy}")
        return files[0] if files else None

    return click.option(flag, metavar="FILE", multiple=True, callback=only_file, help=text)


_OPTIONS = (
    click.argument("problem"),
    _table(
        "--data",
        "Measurements that replace the problem's own.",
        "Join them in one table, with a column `condition` if their experiments differ.",
    ),
    _table("--parameters", "For an SBML model: what to estimate, and its bounds."),
    _table("--observables", "For an SBML model: formulas, and their noise."),
    _table("--conditions", "For an SBML model: what each condition sets."),
    click.option(
        "--constraints", metavar="FILE", multiple=True, help="Qualitative constraints, as a .prop file."
    ),
    click.option("--hold-out", metavar="ID", multiple=True, help="A condition whose data do not count."),
    click.option("--objective", metavar="NAME", help="Such as chi2 or nllh; see `jaxfit list objectives`."),
    assignments("--fix", "NAME=VALUE", float, "Fix a parameter."),
    assignments("--bounds", "NAME=LOW:HIGH", _interval, "Give a parameter new bounds."),
    click.option("--solver", metavar="NAME", help="See `jaxfit list solvers`."),
    click.option("--rtol", type=float, metavar="X", help="The relative tolerance of reported values."),
    click.option("--atol", type=float, metavar="X", help="The absolute tolerance of reported values."),
    click.option(
        "--max-steps", type=float, metavar="N", help="A simulation that needs more steps has failed."
    ),
    click.option("--max-step-size", type=float, metavar="X", help="The longest step of the solver."),
    click.option("--cores", type=click.IntRange(1), metavar="N", help="By default, all that are allowed."),
    click.option(
        "--device", type=click.Choice(machine.DEVICES), help="By default, the amount of work decides."
    ),
)
_CHANGES = (
    *TABLES,
    *"constraints hold_out objective fix bounds solver rtol atol max_steps cores device".split(),
    "max_step_size",
)


def machine_options(command: Callable[..., int]) -> Any:
    return functools.reduce(lambda function, option: option(function), reversed(_OPTIONS[-2:]), command)


def speaking(load: Loader) -> Loader:
    """It shows the problem's note."""
    load.say = output.say
    return load


def takes_problem(command: Callable[..., int]) -> Any:
    """The command gets `load`, a `Loader`."""

    @functools.wraps(command)
    def with_problem(problem: str, data: str | None, **options: Any) -> int:
        changes = {name: value for name in _CHANGES if (value := options.pop(name)) not in (None, {}, ())}
        prepare_machine(changes)
        if problem in BUILT_IN or not os.path.isdir(problem):
            return command(speaking(Loader(problem, data, changes)), **options)
        from jaxfit.runtime.store.folder import Folder

        for flag in sorted({*(["data"] if data else []), *changes} & {"data", "constraints", *TABLES}):
            raise InputError(f"--{flag} does not go with a run's folder; name the problem itself")
        flag = "--points" if "points" in options else "--start" if "start" in options else "--out"
        advice = f"Name the problem, with {flag} {problem}"
        load = Loader.of_run(problem, Folder(problem).read().manifest, changes, advice)
        return command(speaking(load), **options)

    return functools.reduce(lambda function, option: option(function), reversed(_OPTIONS), with_problem)
