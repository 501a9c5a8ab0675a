"""The values of the published PEtab problems, against their reference tables.

The status is 1 at a relative error of 1e-5.
"""

from pathlib import Path

import numpy as np
import pandas

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

MAX_ERROR = 1e-5


def chi2_error(folder: Path, name: str) -> float:
    """The worst error over the problem's points: relative, or absolute where chi2 is below 1."""
    reference = pandas.read_csv(folder / "reference.tsv", sep="\t", index_col=[0, 1]).loc[name, "chi2"]
    evaluation = jaxfit.read_problem(folder / name / "problem.yaml").evaluate(folder / name / "points.tsv")
    expected = reference[evaluation.name].to_numpy()
    return float(np.max(abs(evaluation.chi2 - expected) / np.maximum(expected, 1)))


def nllh_error(folder: Path, name: str) -> float:
    expected = pandas.read_csv(folder / "reference.tsv", sep="\t", index_col=0)["nllh"][name]
    return abs(jaxfit.read_problem(folder / name / f"{name}.yaml").evaluate().nllh / expected - 1)


def main() -> bool:
    options = harness.start(harness.make_parser(__doc__))
    report, errors = Report("petab_values", options.quick), []
    for folder_name, measure_error in (("problems", chi2_error), ("petab_collection", nllh_error)):
        folder = harness.SHARED / folder_name
        names = pandas.read_csv(folder / "reference.tsv", sep="\t")["problem"].unique()
        for name in names[:1] if options.quick else names:
            errors.append(measure_error(folder, name))
            report.row({"problem": name, "error": errors[-1]})
    passed = sum(error <= MAX_ERROR for error in errors)
    report.say(f"{passed} of {len(errors)} problems agree to {MAX_ERROR:g}.")
    return passed < len(errors)
