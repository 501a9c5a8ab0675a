"""Evaluates chi2 of PEtab problems with AMICI. It runs in the peers' environment.

Each line of standard input is a JSON request, and gets one line of reply. A request holds `problem` (a
PEtab YAML file), `points` (name to values, linear scale), `mode`, `rtol`, `atol` and `max_steps`. A reply
holds `chi2`, `gradient` (linear scale) and `failed` for each point, and the `seconds` of them all.
With a `budget`, it gives up after so many seconds.
"""

import functools
import math
import sys
from pathlib import Path
from typing import Any

import amici
import numpy as np
import petab.v1 as petab
from amici._installation import amici as compiled
from amici.importers.petab.v1 import import_petab_problem
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import create_edatas, fill_in_parameters
from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping
from serving import serve

MODELS = Path(sys.prefix, "compiled_models", amici.__version__)


def with_known_noise(problem: petab.Problem) -> petab.Problem:
    """Estimated SDs take their nominal values, so that the likelihood is chi2 up to constants."""
    nominal, noise = problem.parameter_df.nominalValue, problem.measurement_df.noiseParameters
    problem.parameter_df = problem.parameter_df[~nominal.index.isin(noise)]
    problem.measurement_df["noiseParameters"] = [float(nominal.get(entry, entry)) for entry in noise]
    return problem


class Objective:
    def __init__(self, path: Path) -> None:
        problem, name = with_known_noise(petab.Problem.from_yaml(path)), path.parent.name
        self.model = import_petab_problem(problem, MODELS / name, model_name=name, verbose=False)
        conditions = problem.get_simulation_conditions_from_measurement_df()
        self.mapping = create_parameter_mapping(problem, conditions, True, self.model)
        self.data = create_edatas(self.model, problem, conditions)
        self.problem = problem
        self.constant = np.log(2 * np.pi * problem.measurement_df.noiseParameters**2).sum()
        self.solvers: dict[str, Any] = {}

    def solver(self, mode: str, rtol: float, atol: float, max_steps: int) -> Any:
        """A solver is kept, because a new one allocates its memory again, which is much for an adjoint."""
        if mode not in self.solvers:
            solver = self.solvers[mode] = self.model.create_solver()
            solver.set_linear_solver(sundials.LinearSolver.KLU)
            solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
            if mode != "value":
                solver.set_sensitivity_order(sundials.SensitivityOrder.first)
                methods = sundials.SensitivityMethod
                solver.set_sensitivity_method(methods.adjoint if mode == "adjoint" else methods.forward)
            if mode == "staggered":
                solver.set_internal_sensitivity_method(sundials.InternalSensitivityMethod.staggered)
        solver = self.solvers[mode]
        solver.set_max_steps(max_steps)
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(atol)
        # These alone do not follow the two above, and their tight defaults would slow the adjoint.
        solver.set_relative_tolerance_quadratures(rtol)
        solver.set_absolute_tolerance_quadratures(atol)
        return solver

    def evaluate(self, point: dict[str, float], solver: Any) -> tuple[float, dict[str, float], float]:
        """Chi2, its gradient, and AMICI's own count of CPU seconds, which has no Python in it."""
        nominal = self.problem.parameter_df.nominalValue.to_dict()
        scaled = self.problem.scale_parameters(nominal | point)
        fill_in_parameters(self.data, scaled, True, self.mapping, self.model, warn_unused=False)
        chi2, gradient, seconds = -self.constant, dict.fromkeys(point, 0.0), 0.0
        names = self.model.get_free_parameter_ids()
        for data, mapping in zip(self.data, self.mapping, strict=True):
            if solver.get_sensitivity_order() == sundials.SensitivityOrder.none:
                data.plist = [0]  # or every output time would allocate unused sensitivities
            result = compiled.run_simulation(solver.get(), data, self.model.get())
            seconds += result.cpu_time_total / 1000
            if result.status != sundials.AMICI_SUCCESS:
                return np.nan, dict.fromkeys(point, np.nan), seconds
            chi2 -= 2 * result.llh
            for index, slope in zip(data.plist, result.sllh, strict=False):
                name = mapping.map_sim_var[names[index]]
                on_log_scale = mapping.scale_map_sim_var[names[index]] == petab.LOG10
                gradient[name] -= 2 * slope / (point[name] * np.log(10) if on_log_scale else 1)
        return chi2, gradient, seconds


load = functools.cache(Objective)


def answer(
    problem: str, points: dict[str, list[float]], budget: float = math.inf, **settings: Any
) -> dict[str, Any]:
    objective = load(Path(problem))
    solver = objective.solver(**settings)
    solver.set_max_time(0 if math.isinf(budget) else budget)
    rows = list(zip(*points.values(), strict=True))
    chi2, gradients, total = np.full(len(rows), np.nan), np.full((len(rows), len(points)), np.nan), 0.0
    for member, row in enumerate(rows):
        chi2[member], gradient, seconds = objective.evaluate(dict(zip(points, row, strict=True)), solver)
        gradients[member] = list(gradient.values())
        total += seconds
        if total > budget:
            break
    failed = ~np.isfinite(np.column_stack([chi2, gradients])).all(axis=1)
    return {
        "chi2": chi2.tolist(),
        "gradient": gradients.tolist(),
        "failed": failed.tolist(),
        "seconds": total,
    }


if __name__ == "__main__":
    serve(answer)
