"""The built-in gap-gene and phosphorelay problems, against values that were computed independently.

The status is 1 at a relative error of 1e-6.
"""

import pandas

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

MAX_ERROR = 1e-6
# Rate constants, a time, and A, B and C at that time.
RELAY_VALUES = [
    ((1, 1, 1, 1), 50, (98.08145048, 51.12116938, 2.00492327)),
    ((1.5, 0.5, 1, 1), 50, (65.96627777, 5.81478664, 1.05058335)),
    ((0.7974, 0.3586, 0.0128, 2.3886), 10, (89.99814069, 20.00081617, 69.99924608)),
]


def gap_gene_errors() -> dict[str, float]:
    folder = harness.CIRCUIT_FILE.parent
    expected = pandas.read_csv(folder / "reference.tsv", sep="\t", index_col="point")
    files = "--data", harness.CIRCUIT_FILE, "--points", folder / "points.tsv"
    output = harness.run_jaxfit("evaluate", "gap-gene", *files, "--rtol", 1e-9, "--atol", 1e-9)
    table = pandas.DataFrame(output["points"]).set_index("name")
    errors = abs(table[expected.columns] / expected - 1).max(axis=1, skipna=False)
    return {f"gap-gene, {point}": error for point, error in errors.items()}


def relay_errors(quick: bool) -> dict[str, float]:
    problem, errors = jaxfit.models.phosphorelay(), {}
    for rates, time, expected in RELAY_VALUES[:1] if quick else RELAY_VALUES:
        point = dict(zip(problem.parameters, rates, strict=True))
        levels = problem.simulate(point, times=[time])[["A", "B", "C"]].to_numpy()
        errors[f"phosphorelay, k = {rates}"] = float(abs(levels / expected - 1).max())
    return errors


def main() -> bool:
    options = harness.start(harness.make_parser(__doc__))
    report = Report("builtin_values", options.quick)
    errors = gap_gene_errors() | relay_errors(options.quick)
    for case, error in errors.items():
        report.row({"case": case, "worst relative error": error, f"under {MAX_ERROR:g}": error < MAX_ERROR})
    return not all(error < MAX_ERROR for error in errors.values())
