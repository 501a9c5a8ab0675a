"""Runs the conformance cases of PEtab: `python benchmarks/petab_suite.py [v2.0.0/0016 ...]`."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas
import yaml

import jaxfit
from harness import SHARED


def cases(suite):
    return sorted(path.parent.relative_to(suite).as_posix() for path in suite.glob("*/*/_*_solution.yaml"))


def differences(folder):
    """Each as a share of what the case allows."""
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing reads")
        found = jaxfit.read_problem(folder / f"_{folder.name}.yaml")._evaluate(None, details=True)
    expected = pandas.read_csv(folder / solution["simulation_files"][0], sep="\t")["simulation"].to_numpy()
    pairs = {
        "chi2": (found.chi2[0], solution.get("chi2")),
        "llh": (-found.nllh[0], solution.get("llh")),
        "simulations": (found._details.predicted[0], expected),
        "unnorm_log_posterior": (-found.value[0], solution.get("unnorm_log_posterior")),
    }
    return {
        name: float(np.max(abs(ours - theirs))) / solution[f"tol_{name}"]
        for name, (ours, theirs) in pairs.items()
        if theirs is not None
    }


if __name__ == "__main__":
    suite, passed = Path(SHARED, "petab_test_suite"), 0
    chosen = sys.argv[1:] or cases(suite)
    for case in chosen:
        try:
            wrong = {name: share for name, share in differences(suite / case).items() if not share <= 1}
        except jaxfit.InputError as error:
            wrong = str(error)
        passed += not wrong
        print(case, wrong or "passed", flush=True)
    print(f"{passed} of {len(chosen)} passed")
