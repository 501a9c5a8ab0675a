"""Evaluates the negative log-likelihood of PEtab problems with AMICI. It runs in the peers' environment.

A request holds `problem` (a PEtab YAML file) and `models` (the folder of compiled models). With no more than
that, the model is only imported. Otherwise it holds `points` (name to values, linear scale), the arguments of
`Likelihood.solver`, and perhaps a `budget` of seconds. The reply holds `nllh` and `gradient` (estimation
scale) for each point, NaN where AMICI failed, and the `seconds` of them all.
"""

import functools
import math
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

NEWTON_STEPS = 20


@functools.cache
def import_model(path: Path, models: Path) -> tuple[petab.Problem, Any]:
    problem = petab.Problem.from_yaml(path)
    folder = models / amici.__version__ / path.stem
    unfinished = not any(folder.glob(f"{path.stem}/*.so"))  # AMICI refuses what an interrupted import left
    model = import_petab_problem(
        problem, folder, model_name=path.stem, compile_=unfinished or None, verbose=False
    )
    return problem, model


class Likelihood:
    def __init__(self, path: Path, models: Path) -> None:
        self.problem, self.model = import_model(path, models)
        conditions = self.problem.get_simulation_conditions_from_measurement_df()
        self.mapping = create_parameter_mapping(self.problem, conditions, True, self.model)
        self.data = create_edatas(self.model, self.problem, conditions)
        self.nominal = dict(zip(self.problem.x_ids, self.problem.x_nominal_scaled, strict=True))
        self.conditions_at = functools.lru_cache(512)(self.conditions_at)

    def solver(
        self,
        mode: str,
        rtol: float,
        atol: float,
        max_steps: int = 200_000,
        steady: float = 100,
        dense: bool = False,
        newton: bool = False,
    ) -> Any:
        """`mode` is value, forward or adjoint. A steady state's tolerances are `steady` times the others."""
        solver = self.model.create_solver()
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        solver.set_linear_solver(sundials.LinearSolver.dense if dense else sundials.LinearSolver.KLU)
        solver.set_max_steps(max_steps)
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(atol)
        solver.set_steady_state_tolerance_factor(steady)
        solver.set_newton_max_steps(NEWTON_STEPS if newton else 0)
        modes = sundials.SteadyStateComputationMode
        self.model.set_steady_state_computation_mode(
            modes.integrateIfNewtonFails if newton else modes.integrationOnly
        )
        if mode != "value":
            solver.set_sensitivity_order(sundials.SensitivityOrder.first)
            solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, mode))
            # The other modes need a regular Jacobian, which a conserved total rules out.
            self.model.set_steady_state_sensitivity_mode(sundials.SteadyStateSensitivityMode.integrationOnly)
        return solver

    def conditions_at(self, point: tuple[tuple[str, float], ...], gradient: bool) -> list[Any]:
        """The conditions with this point filled in. That is slower than simulating, so they are kept."""
        conditions = [compiled.ExpData(data) for data in self.data]
        scaled = self.nominal | self.problem.scale_parameters(dict(point))
        fill_in_parameters(conditions, scaled, True, self.mapping, self.model, warn_unused=False)
        if not gradient:
            for data in conditions:
                data.plist = [0]  # or every output time would allocate unused sensitivities
        return conditions

    def evaluate(self, point: dict[str, float], solver: Any) -> tuple[float, list[float], float]:
        """The value, its gradient, and AMICI's own count of CPU seconds, which has no Python in it."""
        with_gradient = solver.get_sensitivity_order() != sundials.SensitivityOrder.none
        nllh, gradient, seconds = 0.0, dict.fromkeys(point, 0.0), 0.0
        names = self.model.get_free_parameter_ids()
        for data, mapping in zip(
            self.conditions_at(tuple(point.items()), with_gradient), self.mapping, strict=True
        ):
            result = compiled.run_simulation(solver.get(), data, self.model.get())
            seconds += result.cpu_time_total / 1000
            if result.status != sundials.AMICI_SUCCESS:
                return math.nan, [math.nan] * len(point), seconds
            nllh -= result.llh
            for index, slope in zip(data.plist, result.sllh, strict=False):
                if (name := mapping.map_sim_var[names[index]]) in gradient:
                    gradient[name] -= slope
        return nllh, list(gradient.values()), seconds


load = functools.lru_cache(1)(Likelihood)


def answer(
    problem: str,
    models: str,
    points: dict[str, list[float]] | None = None,
    budget: float = math.inf,
    **settings: Any,
) -> dict[str, Any]:
    if points is None:
        _, model = import_model(Path(problem), Path(models))
        return {"states": model.nx_rdata}
    likelihood = load(Path(problem), Path(models))
    solver = likelihood.solver(**settings)
    solver.set_max_time(0 if math.isinf(budget) else budget)
    rows = list(zip(*points.values(), strict=True))
    nllh, gradients, total = np.full(len(rows), np.nan), np.full((len(rows), len(points)), np.nan), 0.0
    for member, row in enumerate(rows):
        nllh[member], gradients[member], seconds = likelihood.evaluate(
            dict(zip(points, row, strict=True)), solver
        )
        total += seconds
        if total > budget:
            break
    return {"nllh": nllh.tolist(), "gradient": gradients.tolist(), "seconds": total}


if __name__ == "__main__":
    serve(answer)
