"""The settings that an expert of pyPESTO would add: hierarchical optimisation, and adjoint sensitivities.

It runs in the peers' environment. An expert chooses them once, by hand, so no race counts this time.
"""

import copy
import re
import time

import numpy as np
import petab.v1 as petab
import pypesto
from amici.sim.sundials import SensitivityMethod
from pypesto.hierarchical.petab import validate_hierarchical_petab_problem
from pypesto.petab import PetabImporter
from pypesto_worker import import_problem, model_options

_MIN_ADJOINT_GAIN = 3  # as an adjoint gives fides no Fisher information, and so costs iterations
_FORMULA_COLUMNS = ["observableId", "observableParameters", "noiseParameters"]


def expert_problem(path: str, models: str) -> pypesto.Problem | None:
    """Return the problem with those of the settings that apply to it, or None if neither does."""
    problem, importer = import_problem(path, models), PetabImporter.from_yaml(path)
    tables = importer.petab_problem
    is_version_1 = isinstance(tables, petab.Problem)
    kinds = _inner_parameters(tables) if is_version_1 else {}
    if kinds:
        importer = PetabImporter(_marked(tables, kinds), hierarchical=True, **model_options(path, models))
        problem = importer.create_problem(verbose=False)
    gain = _adjoint_gain(problem)
    method = SensitivityMethod.adjoint if gain > _MIN_ADJOINT_GAIN else SensitivityMethod.forward
    problem.objective.amici_solver.set_sensitivity_method(method)
    print(f"{path}: the inner parameters are {kinds}, and an adjoint is {gain:.2g} times as quick")
    return problem if kinds or gain > _MIN_ADJOINT_GAIN else None


def _adjoint_gain(problem: pypesto.Problem) -> float:
    """Return the median time of a forward gradient over an adjoint one, at points where both succeed."""
    shares = np.random.default_rng(0).uniform(0.3, 0.7, (5, problem.dim))
    ratios = [
        _gradient_seconds(problem, x, SensitivityMethod.forward)
        / _gradient_seconds(problem, x, SensitivityMethod.adjoint)
        for x in problem.lb + shares * (problem.ub - problem.lb)
    ]
    return float(np.nanmedian(ratios))


def _gradient_seconds(problem: pypesto.Problem, x: np.ndarray, method: SensitivityMethod) -> float:
    problem.objective.amici_solver.set_sensitivity_method(method)
    began = time.perf_counter()
    gradient = problem.objective.get_grad(x)
    return time.perf_counter() - began if np.isfinite(gradient).all() else np.nan


def _inner_parameters(tables: petab.Problem) -> dict[str, str]:
    """Return the kind of each noise level, scale factor and offset that pyPESTO agrees to solve for."""
    few_rows = copy.copy(tables)
    columns = [column for column in _FORMULA_COLUMNS if column in tables.measurement_df]
    few_rows.measurement_df = tables.measurement_df.drop_duplicates(columns)

    def names_in(formula: str, overrides: str) -> set[str]:
        cells = [*tables.observable_df[formula], *few_rows.measurement_df.get(overrides, [])]
        return set(re.findall(r"\w+", " ".join(map(str, cells))))

    in_noise = names_in("noiseFormula", "noiseParameters")
    in_values = names_in("observableFormula", "observableParameters")
    in_simulations = {*tables.condition_df.to_numpy().ravel(), *tables.condition_df.columns}
    kinds: dict[str, str] = {}
    for name in tables.x_free_ids:
        is_in_one_formula = (name in in_noise) != (name in in_values)
        if not is_in_one_formula or name in in_simulations or tables.model.has_entity_with_id(name):
            continue
        for kind in ["sigma"] if name in in_noise else ["scaling", "offset"]:
            try:
                validate_hierarchical_petab_problem(_marked(few_rows, kinds | {name: kind}))
            except (ValueError, NotImplementedError):
                continue
            kinds[name] = kind
            break
    return kinds


def _marked(tables: petab.Problem, kinds: dict[str, str]) -> petab.Problem:
    """Return the problem with these inner parameters, which pyPESTO wants on linear scale."""
    marked, bounds = copy.copy(tables), ["lowerBound", "upperBound"]
    parameters = tables.parameter_df.astype(dict.fromkeys(bounds, float))
    parameters["parameterType"] = parameters.index.map(kinds)
    parameters.loc[list(kinds), "parameterScale"] = "lin"
    levels = [name for name, kind in kinds.items() if kind == "sigma"]
    parameters.loc[levels, bounds] = 0, np.inf  # pyPESTO allows them no others
    marked.parameter_df = parameters
    if "observableParameters" not in tables.measurement_df:  # pyPESTO needs this optional column
        marked.measurement_df = tables.measurement_df.assign(observableParameters=np.nan)
    return marked
