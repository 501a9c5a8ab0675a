"""Profiles and samples a PEtab problem with pyPESTO and AMICI. It runs in the peers' environment.

A request holds `problem`, `models` and the `best` parameters (linear scale), and either the `optimiser` of
profiles or a number of `samples`. Replies are on the estimation scale. Their `seconds` leave out the import.
"""

import functools
import time
from pathlib import Path
from typing import Any

import amici
import numpy as np
import pypesto
from pypesto import optimize, profile, sample
from pypesto.petab import PetabImporter
from serving import serve

OPTIMISERS = {"fides": lambda: optimize.FidesOptimizer(verbose=0), "L-BFGS-B": optimize.ScipyOptimizer}


def model_options(path: str, models: str) -> dict[str, str]:
    """The options of an importer that keep the problem's compiled model in the folder `models`."""
    folder = Path(models, amici.__version__, f"pypesto_{Path(path).stem}")
    return {"output_folder": str(folder), "model_name": Path(path).stem}


@functools.cache
def import_problem(path: str, models: str) -> pypesto.Problem:
    return PetabImporter.from_yaml(path, **model_options(path, models)).create_problem(verbose=False)


def answer(
    problem: str,
    models: str,
    best: dict[str, float],
    optimiser: str = "fides",
    samples: int = 0,
    seed: int = 0,
) -> dict[str, Any]:
    pypesto_problem = import_problem(problem, models)
    names = [pypesto_problem.x_names[index] for index in pypesto_problem.x_free_indices]
    to_scale = {"lin": float, "log": np.log, "log10": np.log10}
    x = [
        to_scale[pypesto_problem.x_scales[index]](best[pypesto_problem.x_names[index]])
        for index in pypesto_problem.x_free_indices
    ]
    pypesto_problem.set_x_guesses(
        np.array([pypesto_problem.get_full_vector(np.clip(x, pypesto_problem.lb, pypesto_problem.ub))])
    )
    result = optimize.minimize(pypesto_problem, OPTIMISERS[optimiser](), n_starts=1, progress_bar=False)
    reply, began = {"names": names, "value": result.optimize_result.fval[0]}, time.perf_counter()
    if samples:
        np.random.seed(seed)
        sampler = sample.AdaptiveMetropolisSampler({"show_progress": False})
        draws = sample.sample(pypesto_problem, samples, sampler, result=result).sample_result.trace_x[0]
        return reply | {"seconds": time.perf_counter() - began, "draws": draws.tolist()}
    paths = profile.parameter_profile(
        pypesto_problem, result, OPTIMISERS[optimiser](), progress_bar=False
    ).profile_result.list[0]
    ratio = profile.chi2_quantile_to_ratio(0.95)
    ends = [
        profile.calculate_approximate_ci(paths[index].x_path[index], paths[index].ratio_path, ratio)
        for index in pypesto_problem.x_free_indices
    ]
    return reply | {"seconds": time.perf_counter() - began, "ends": np.array(ends).tolist()}


if __name__ == "__main__":
    serve(answer)
