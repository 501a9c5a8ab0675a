"""Makes the synthetic data of a built-in problem, from its own simulation plus noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxfit


def with_synthetic_data(
    problem: jaxfit.Problem,
    times: Any,
    variables: Sequence[str] | None = None,
    *,
    noise: float = 0.02,
    seed: int = 0,
) -> jaxfit.Problem:
    """Return a copy whose data are its simulation at the nominal values, and whose note says so.

    Args:
        times: The sampling times of all conditions, or a mapping from each condition to its own.
        variables: What is measured. By default, all states and observables.
        noise: The SD of the normal noise, as a share of each time course's highest level. It is also
            the data's `_SD`, so chi2 at the nominal values is near the number of measurements. With 0
            the data are exact and unweighted.
    """
    import pandas

    if isinstance(times, Mapping):
        table = pandas.concat(
            [
                problem.simulate(times=sampled, condition=name, variables=variables).assign(condition=name)
                for name, sampled in times.items()
            ],
            ignore_index=True,
        )
    else:
        table = problem.simulate(times=times, variables=variables)
    note = "The data are synthetic: the model at its nominal values"
    if not noise:
        return problem.replace(data=table, note=f"{note}, without noise.")

    measured = [column for column in table if column not in ("time", "condition")]
    courses = table[measured].abs().groupby(table.get("condition", np.zeros(len(table))))
    sd = noise * courses.transform("max").replace(0, 1)  # a course that stays at 0 has no size of its own
    table[measured] += sd * np.random.default_rng(seed).standard_normal(sd.shape)
    note += f", plus noise of {100 * noise:g}% of each time course's highest level."
    return problem.replace(data=table.join(sd.add_suffix("_SD")), note=note)
