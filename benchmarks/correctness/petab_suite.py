"""The conformance cases of PEtab. The status is 1 if one of them fails."""

import warnings
from pathlib import Path

import numpy as np
import pandas
import yaml

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report


def case_names(suite: Path) -> list[str]:
    return sorted(path.parent.relative_to(suite).as_posix() for path in suite.glob("*/*/_*_solution.yaml"))


def differences(folder: Path) -> dict[str, float]:
    """The error of each quantity that the case states, as a share of the error that it allows."""
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing reads")
        problem = jaxfit.read_problem(folder / f"_{folder.name}.yaml")
        evaluation = problem.definition.evaluate_points(None, details=True)
    expected = pandas.read_csv(folder / solution["simulation_files"][0], sep="\t")["simulation"].to_numpy()
    pairs = {
        "chi2": (evaluation.chi2[0], solution.get("chi2")),
        "llh": (-evaluation.nllh[0], solution.get("llh")),
        "simulations": (evaluation.details.predicted[0], expected),
        "unnorm_log_posterior": (-evaluation.value[0], solution.get("unnorm_log_posterior")),
    }
    return {
        name: float(np.max(abs(actual - reference))) / solution[f"tol_{name}"]
        for name, (actual, reference) in pairs.items()
        if reference is not None
    }


def main() -> bool:
    parser = harness.make_parser(__doc__)
    parser.add_argument("cases", nargs="*", help="such as v2.0.0/0016; by default all")
    options = harness.start(parser)
    suite = harness.SHARED / "petab_test_suite"
    names = options.cases or case_names(suite)
    if options.quick:
        names = names[:1]
    report, passed = Report("petab_suite", options.quick), 0
    for name in names:
        try:
            faults = {
                quantity: share for quantity, share in differences(suite / name).items() if not share <= 1
            }
        except jaxfit.InputError as error:
            faults = str(error)
        passed += not faults
        report.row({"case": name, "verdict": faults or "passed"})
    report.say(f"{passed} of {len(names)} cases pass.")
    return passed < len(names)
