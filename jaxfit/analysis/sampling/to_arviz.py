"""Hands draws to ArviZ, whose versions 0 and 1 take them in different ways."""

import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.objective.likelihood.objectives import LIKELIHOODS

_INSTALL = "In jaxfit's clone, run: pip install '.[sampling]'"
_BATCH = 512  # draws that are simulated at once


def as_inference_data(
    names: list[str], draws: np.ndarray, statistics: Mapping[str, np.ndarray], fitted: Fitted | None
) -> Any:
    """Convert draws [chain, draw, parameter]. Without the fit, there is no log-likelihood."""
    try:
        import arviz
    except ImportError:
        raise InputError(f"this needs ArviZ. {_INSTALL}") from None
    # `chain` and `draw` are ArviZ's dimensions, and in netCDF a slash separates groups.
    keys = [f"{name}_" if name in ("chain", "draw") else name.replace("/", "_per_") for name in names]
    groups = {
        "posterior": dict(zip(keys, np.moveaxis(draws, 2, 0), strict=True)),
        "sample_stats": dict(statistics),
    }
    if fitted and draws.size and _has_pointwise_likelihood(fitted):
        groups["log_likelihood"] = {"measurements": _log_likelihoods(fitted, draws)}
    api: Any = arviz  # the type checker knows only the signature of the installed version
    return api.from_dict(**groups) if arviz.__version__.startswith("0.") else api.from_dict(groups)


def require_writable(path: str) -> None:
    """Write a trial file, so that nothing turns out to be missing only after the sampling."""
    trial = as_inference_data(["x"], np.zeros((1, 2, 1)), {"nllh": np.zeros((1, 2))}, None)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a file for the draws")
    try:
        with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".") as folder:
            trial.to_netcdf(os.path.join(folder, "trial.nc"))
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror})") from None
    except (ImportError, ValueError):
        raise InputError(f"ArviZ needs h5netcdf and h5py to write {path}. {_INSTALL}") from None


def _has_pointwise_likelihood(fitted: Fitted) -> bool:
    return fitted.has_measurements and all(
        part.objective_name in (*LIKELIHOODS, "chi2", "chi_sq") and not part.has_user_objective
        for part in fitted.components
    )


def _log_likelihoods(fitted: Fitted, draws: np.ndarray) -> np.ndarray:
    """Return [chain, draw, measurement] with all constants, for the measurements that the fit has used."""
    problem = fitted.measured_problem("the log-likelihood")
    observations = observed(problem, fitted.theta)
    used, is_used = observations.only(observations.is_fitted), observations.is_fitted
    # A problem that was fitted by chi2 has no costs of a likelihood. Its noise is normal.
    labels = [label for label, part in problem.components.items() if part.objective_name not in LIKELIHOODS]
    is_chi2 = np.isin(used.component, labels)
    theta = fitted.with_fixed_parameters(draws.reshape(-1, draws.shape[2]))
    costs = np.empty((len(theta), len(used.time)))
    with fitted.computing():
        for first in range(0, len(theta), _BATCH):
            rows = theta[first : first + _BATCH]
            details = problem.evaluator([""] * len(rows), rows, details=True, batch=_BATCH).details
            residuals, precisions = details.residuals[:, is_used], details.precisions[:, is_used]
            normal = (residuals**2 + math.log(2 * math.pi)) / 2 - np.log(precisions) + np.log(used.jacobians)
            costs[first : first + _BATCH] = np.where(is_chi2, normal, details.costs[:, is_used])
    return -costs.reshape(*draws.shape[:2], -1)
