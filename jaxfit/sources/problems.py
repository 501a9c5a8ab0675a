"""Makes what PROBLEM names: a built-in problem, one in a model's file, or one in a user's Python file."""

import inspect
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxfit
from jaxfit.core import machine
from jaxfit.core.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxfit.fitting.host.problem import Host
    from jaxfit.objective.joint import Joint
    from jaxfit.objective.problem import Problem

TABLES = ("parameters", "observables", "conditions")
_MODULE = "jaxfit_problem_file"
_SUFFIXES = (".yaml", ".yml", ".xml", ".sbml", ".ant", ".antimony", ".txt", ".bngl")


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


def prepare_machine(changes: dict[str, Any]) -> None:
    if "jax" not in sys.modules:
        machine.limit_libraries(changes.get("cores") or machine.available_cores())
        machine.share_the_gpu()
        if changes.get("device") == "cpu":
            os.environ.setdefault("JAX_PLATFORMS", "cpu")


def make_problem(name: str, data: str | None, changes: dict[str, Any]) -> "Problem | Joint | Host":
    if name.lower().endswith(_SUFFIXES):
        return jaxfit.read_problem(name, data, **changes)
    for table in changes.keys() & set(TABLES):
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
    return problem.replace(**changes) if changes else problem


def python_file(problem: str) -> str | None:
    """The file that is run for `file.py[:name]`. None for any other PROBLEM, which runs no code."""
    file = problem if problem.endswith(".py") else problem.rpartition(":")[0]
    return file if file.endswith(".py") and not problem.lower().endswith(_SUFFIXES) else None


def is_host(problem: Any) -> bool:
    from jaxfit.fitting.host.problem import Host

    return isinstance(problem, Host)


def refuse_host(problem: Any, what: str) -> None:
    if is_host(problem):
        raise InputError(
            f"{what} does not apply to a Host, of which jaxfit knows only the parameters and the value"
        )


def _from_file(reference: str) -> "Problem | Joint | Host":
    file, _, name = (reference, "", "") if reference.endswith(".py") else reference.rpartition(":")
    if reference.lower().endswith(".conf"):
        raise InputError(
            f"{reference}: a PyBNF job file is not read. Name its model as SBML, with its .exp file as "
            "--data, its variables as --parameters, and its .prop files as --constraints."
        )
    if not file.endswith(".py"):
        cause = str(unknown("problem", reference, BUILT_IN))
        if Path(reference).is_file():
            cause = f"{reference}: a file with this ending is not read as a problem."
        raise InputError(
            f"{cause} A problem of your own is a PEtab .yaml file, an SBML .xml file or file.py[:name]."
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
            if isinstance(value, jaxfit.Problem | jaxfit.Joint) or is_host(value) or inspect.isfunction(value)
        ]
        raise InputError(f"{unknown('name', name, known, file)} Name the problem as in {file}:NAME.")
    found = getattr(module, name)
    problem = _run_users_code(path, found) if callable(found) else found
    if not (isinstance(problem, jaxfit.Problem | jaxfit.Joint) or is_host(problem)):
        raise InputError(
            f"{file}: {name!r} must be a jaxfit.Problem or return one, not {type(problem).__name__}"
        )
    return problem


def _run_users_code(path: Path, function: Callable[[], Any]) -> Any:
    from jaxfit.core.compilation import float64
    from jaxfit.tables.decode import also_in

    try:
        with float64(), also_in(path.parent):
            return function()
    except SyntaxError as error:
        raise InputError(f"{error.filename or path}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == path.resolve()]
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}") from None
