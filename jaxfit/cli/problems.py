"""From PROBLEM and its options to a `Problem`."""

import contextlib
import functools
import inspect
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import jaxfit
from jaxfit.cli import output, sources
from jaxfit.core import machine
from jaxfit.core.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxfit.api.host import Host
    from jaxfit.objective.problem import Problem


class BuiltIn(NamedTuple):
    function: str  # in `jaxfit.models`
    summary: str
    arguments: tuple[tuple[str, Any], ...] = ()


BUILT_IN = {
    "gap-gene": BuiltIn(
        "gap_gene", "A Drosophila gap-gene circuit: the circuit file in --data, or synthetic data"
    ),
    "gap-gene-file-limits": BuiltIn(
        "gap_gene",
        "The same, within the file's own limits in place of the benchmark's",
        (("limits", "file"),),
    ),
    "gap-gene-6": BuiltIn(
        "gap_gene_6", "Jostins's circuit: 6 genes, 58 nuclei, 66 parameters; synthetic data"
    ),
    "three-step": BuiltIn(
        "three_step", "A pathway of 8 states, 36 parameters and 16 conditions; synthetic data"
    ),
    "circadian": BuiltIn("circadian", "The clock of Arabidopsis: 7 states, 13 parameters; synthetic data"),
    "nfkb": BuiltIn("nfkb", "The NF-kB module: 15 states, 26 parameters; synthetic data"),
    "feedback": BuiltIn(
        "feedback", "A delayed negative feedback loop: 3 states, 7 parameters; synthetic data"
    ),
    "rnap": BuiltIn(
        "rnap", "RNA polymerase, a stochastic hybrid DAE: 5 parameters; stand-in energies, synthetic data"
    ),
    "logic": BuiltIn("logic", "Logic-based ODEs of an invented network: 19 parameters; synthetic data"),
    "signalling": BuiltIn(
        "signalling",
        "Choose a logic network by AIC: 26 states, 86 real and 34 binary unknowns; synthetic data",
    ),
    "robertson": BuiltIn("robertson", "Robertson's stiff reactions as a DAE: 3 parameters; synthetic data"),
    "phosphorelay": BuiltIn("phosphorelay", "Four rate constants, from the Optimus manual"),
}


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


_OPTIONS = (
    click.argument("problem"),
    click.option("--data", metavar="FILE", help="Measurements that replace the problem's own."),
    click.option("--parameters", metavar="FILE", help="For an SBML model: what to estimate, and its bounds."),
    click.option("--observables", metavar="FILE", help="For an SBML model: formulas, and their noise."),
    click.option("--conditions", metavar="FILE", help="For an SBML model: what each condition sets."),
    click.option(
        "--constraints", metavar="FILE", multiple=True, help="Qualitative constraints, as a .prop file."
    ),
    click.option("--objective", metavar="NAME", help="Such as chi2 or nllh; see `jaxfit list objectives`."),
    assignments("--fix", "NAME=VALUE", float, "Fix a parameter."),
    assignments("--bounds", "NAME=LOW:HIGH", _interval, "Give a parameter new bounds."),
    click.option("--solver", metavar="NAME", help="See `jaxfit list solvers`."),
    click.option("--rtol", type=float, metavar="X", help="The relative tolerance of reported values."),
    click.option("--atol", type=float, metavar="X", help="The absolute tolerance of reported values."),
    click.option(
        "--max-steps", type=float, metavar="N", help="A simulation that needs more steps has failed."
    ),
    click.option("--cores", type=click.IntRange(1), metavar="N", help="By default, all that are allowed."),
    click.option(
        "--device", type=click.Choice(machine.DEVICES), help="By default, all GPUs if there are any."
    ),
)
_MODULE = "jaxfit_problem_file"
_TABLES = ("parameters", "observables", "conditions")
_CHANGES = (*_TABLES, *"constraints objective fix bounds solver rtol atol max_steps cores device".split())
_OF_THE_MACHINE = ("cores", "device")
_SUFFIXES = (".yaml", ".yml", ".xml", ".sbml", ".ant", ".antimony", ".txt", ".bngl")


class Loader:
    """Builds the problem when it is called."""

    def __init__(self, problem: str, data: str | None, changes: dict[str, Any]) -> None:
        self._changes, self._directory, self._folder, self._is_strict = changes, Path(), "", False
        kept = {name: own for name, own in changes.items() if name not in _OF_THE_MACHINE}
        self.source: dict[str, Any] = {"problem": problem, "data": data, "changes": kept}

    @classmethod
    def of_run(
        cls, folder: str, manifest: dict, changes: dict[str, Any], advice: str, strict: bool
    ) -> "Loader":
        """If `strict`, files that have changed since the run are refused."""
        source = sources.source_of(folder, manifest, advice)
        stored = {name: _unstored(name, own) for name, own in source["changes"].items()}
        merged = {
            name: stored[name] | changes[name] for name in {"fix", "bounds"} & stored.keys() & changes.keys()
        }
        loader = cls(source["problem"], source["data"], stored | changes | merged)
        loader.source["files"] = source.get("files", {})
        loader._directory, loader._folder, loader._is_strict = (
            sources.directory_of(folder, source),
            folder,
            strict,
        )
        return loader

    @property
    def run(self) -> str | None:
        """The folder that the problem was named by."""
        return self._folder or None

    def stored(self, folder: str) -> dict[str, Any]:
        changes = json.loads(
            json.dumps(self.source["changes"]), parse_constant=str
        )  # a bound may be infinite
        return self.source | {"changes": changes} | sources.place_of(folder, self._directory.absolute())

    def __call__(self, watched: bool = False) -> Any:
        with contextlib.chdir(self._directory), contextlib.ExitStack() as stack:
            if changed := sources.changed_files(self.source):
                if self._is_strict:
                    from jaxfit.api.sameness import refuse

                    refuse(self._folder, changed)
                warnings.warn(f"since the run in {self._folder}, {'; '.join(changed)}", stacklevel=1)
            self.source["files"] = stack.enter_context(sources.files_read()) if watched else {}
            return _load(self.source["problem"], self.source["data"], self._changes)


def _unstored(name: str, change: Any) -> Any:
    if name == "bounds":
        return {key: tuple(map(float, pair)) for key, pair in change.items()}
    return change


def machine_options(command: Callable[..., int]) -> Any:
    return functools.reduce(lambda function, option: option(function), reversed(_OPTIONS[-2:]), command)


def prepare_machine(changes: dict[str, Any]) -> None:
    if "jax" not in sys.modules:
        machine.limit_libraries(changes.get("cores") or machine.available_cores())
        machine.share_the_gpu()
        if changes.get("device") == "cpu":
            os.environ.setdefault("JAX_PLATFORMS", "cpu")


def takes_problem(command: Callable[..., int]) -> Any:
    """The command gets `load`, a `Loader`."""

    @functools.wraps(command)
    def with_problem(problem: str, data: str | None, **options: Any) -> int:
        changes = {name: value for name in _CHANGES if (value := options.pop(name)) not in (None, {}, ())}
        prepare_machine(changes)
        if problem in BUILT_IN or not os.path.isdir(problem):
            return command(Loader(problem, data, changes), **options)
        from jaxfit.runtime.store.folder import Folder

        for flag in sorted({*(["data"] if data else []), *changes} & {"data", "constraints", *_TABLES}):
            raise InputError(f"--{flag} does not go with a run's folder; name the problem itself")
        advice = f"Name the problem, with --points {problem} or --start {problem}"
        return command(
            Loader.of_run(problem, Folder(problem).read().manifest, changes, advice, False), **options
        )

    return functools.reduce(lambda function, option: option(function), reversed(_OPTIONS), with_problem)


def points_of(points: str | None, load: Loader) -> Any:
    """A run's folder stands for its best values."""
    points = load.run if points is None else points
    return jaxfit.load(points) if points is not None and os.path.isdir(points) else points


def _load(name: str, data: str | None, changes: dict[str, Any]) -> "Problem | Host":
    if name.lower().endswith(_SUFFIXES):
        return jaxfit.read_problem(name, data, **changes)
    for table in changes.keys() & set(_TABLES):
        raise InputError(f"--{table} goes with a model in SBML or Antimony; {name} declares its own")
    if name in BUILT_IN:
        problem = getattr(jaxfit.models, BUILT_IN[name].function)(data, **dict(BUILT_IN[name].arguments))
    else:
        problem = _from_file(name)
        changes = changes if data is None else changes | {"data": data}
    if is_host(problem):
        for flag in sorted(changes.keys() - {"fix", "bounds", "cores"}):
            refuse_host(problem, f"--{flag.replace('_', '-')}")
        changes = {"workers" if key == "cores" else key: value for key, value in changes.items()}
    if problem.note:
        output.say(problem.note)
    return problem.replace(**changes) if changes else problem


def is_host(problem: Any) -> bool:
    from jaxfit.api.host import Host

    return isinstance(problem, Host)


def refuse_host(problem: Any, what: str) -> None:
    if is_host(problem):
        raise InputError(
            f"{what} does not apply to a Host, of which jaxfit knows only the parameters and the value"
        )


def _from_file(reference: str) -> "Problem | Host":
    file, _, name = (reference, "", "") if reference.endswith(".py") else reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(
            f"{unknown('problem', reference, BUILT_IN)} A problem of your own is a PEtab .yaml file, an SBML "
            ".xml file or file.py[:name]."
        )
    path, name = Path(file), name or "problem"
    if not path.is_file():
        raise InputError(f"{file}: there is no such file")
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.absolute())
    sys.path.insert(0, str(path.resolve().parent))  # as for a script
    # An import would keep bytecode, and miss an edit of the same length within the same second.
    _run_users_code(path, lambda: exec(compile(path.read_bytes(), path, "exec"), vars(module)))
    if not hasattr(module, name):
        known = [
            key
            for key, value in vars(module).items()
            if isinstance(value, jaxfit.Problem) or is_host(value) or inspect.isfunction(value)
        ]
        raise InputError(f"{unknown('name', name, known, file)} Name the problem as in {file}:NAME.")
    found = getattr(module, name)
    problem = _run_users_code(path, found) if callable(found) else found
    if not (isinstance(problem, jaxfit.Problem) or is_host(problem)):
        raise InputError(
            f"{file}: {name!r} must be a jaxfit.Problem or return one, not {type(problem).__name__}"
        )
    return problem


def _run_users_code(path: Path, function: Callable[..., Any], *args: Any) -> Any:
    from jaxfit.core.compilation import float64
    from jaxfit.tables.decode import also_in

    try:
        with float64(), also_in(path.parent):
            return function(*args)
    except SyntaxError as error:
        raise InputError(f"{error.filename or path}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == path.resolve()]
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}") from None
