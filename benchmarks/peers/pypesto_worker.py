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


@functools.cache
def imported(path: str, models: str) -> pypesto.Problem:
    folder = Path(models, amici.__version__, f"pypesto_{Path(path).stem}")
    return PetabImporter.from_yaml(
        path, output_folder=str(folder), model_name=Path(path).stem
    ).create_problem(verbose=False)


def answer(
    problem: str,
    models: str,
    best: dict[str, float],
    optimiser: str = "fides",
    samples: int = 0,
    seed: int = 0,
) -> dict[str, Any]:
    own = imported(problem, models)
    names = [own.x_names[index] for index in own.x_free_indices]
    scaled = {"lin": float, "log": np.log, "log10": np.log10}
    x = [scaled[own.x_scales[index]](best[own.x_names[index]]) for index in own.x_free_indices]
    own.set_x_guesses(np.array([own.get_full_vector(np.clip(x, own.lb, own.ub))]))
    result = optimize.minimize(own, OPTIMISERS[optimiser](), n_starts=1, progress_bar=False)
    reply, began = {"names": names, "value": result.optimize_result.fval[0]}, time.perf_counter()
    if samples:
        np.random.seed(seed)
        sampler = sample.AdaptiveMetropolisSampler({"show_progress": False})
        drawn = sample.sample(own, samples, sampler, result=result).sample_result.trace_x[0]
        return reply | {"seconds": time.perf_counter() - began, "draws": drawn.tolist()}
    paths = profile.parameter_profile(
        own, result, OPTIMISERS[optimiser](), progress_bar=False
    ).profile_result.list[0]
    ratio = profile.chi2_quantile_to_ratio(0.95)
    ends = [
        profile.calculate_approximate_ci(paths[at].x_path[at], paths[at].ratio_path, ratio)
        for at in own.x_free_indices
    ]
    return reply | {"seconds": time.perf_counter() - began, "ends": np.array(ends).tolist()}


if __name__ == "__main__":
    serve(answer)
