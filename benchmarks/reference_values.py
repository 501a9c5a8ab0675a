"""The PEtab problems' values against their reference tables. It fails at a relative error of 1e-5."""

import sys
from pathlib import Path

import numpy as np
import pandas

import harness
import jaxfit
from report import Report

TOLERANCE = 1e-5


def chi2_error(folder: Path, name: str) -> float:
    """The worst of the points. It is absolute where chi2 is below 1."""
    reference = pandas.read_csv(folder / "reference.tsv", sep="\t", index_col=[0, 1]).loc[name, "chi2"]
    found = jaxfit.read_problem(folder / name / "problem.yaml").evaluate(folder / name / "points.tsv")
    expected = reference[found.name].to_numpy()
    return float(np.max(abs(found.chi2 - expected) / np.maximum(expected, 1)))


def nllh_error(folder: Path, name: str) -> float:
    expected = pandas.read_csv(folder / "reference.tsv", sep="\t", index_col=0)["nllh"][name]
    return abs(jaxfit.read_problem(folder / name / f"{name}.yaml").evaluate().nllh / expected - 1)


def main() -> int:
    options = harness.start(harness.arguments(__doc__))
    report, errors = Report("reference_values", options.quick), []
    for folder, error in (
        (harness.SHARED / "problems", chi2_error),
        (harness.SHARED / "petab_collection", nllh_error),
    ):
        names = pandas.read_csv(folder / "reference.tsv", sep="\t")["problem"].unique()
        for name in names[: 1 if options.quick else None]:
            errors.append(error(folder, name))
            report.row({"problem": name, "error": errors[-1]})
    passed = sum(error <= TOLERANCE for error in errors)
    report.say(f"{passed} of {len(errors)} problems agree to {TOLERANCE:g}.")
    return int(passed < len(errors))


if __name__ == "__main__":
    sys.exit(main())
