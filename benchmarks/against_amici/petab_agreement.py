"""Values and gradients of the published PEtab problems, against AMICI's at tight tolerances.

jaxfit runs at its default settings. The status is 1 if the two differ and jaxfit is not shown to be right.
"""

import argparse

import numpy as np

from benchmarks.against_amici import collection
from benchmarks.against_amici.arbiter import MAX_GRADIENT_ERROR, MAX_VALUE_ERROR, Arbiter, relative_distance
from benchmarks.against_amici.collection import PublishedProblem, Row
from benchmarks.against_amici.petab_evaluators import AmiciLikelihood, JaxfitLikelihood
from benchmarks.against_amici.references import reference
from benchmarks.common import harness
from benchmarks.common.report import Report


def compare(problem: PublishedProblem, options: argparse.Namespace) -> Row:
    expected = reference(problem)
    evaluate = JaxfitLikelihood(problem, rtol=options.rtol) if options.rtol else JaxfitLikelihood(problem)
    vectors = np.array(expected["vectors"])
    values, gradients = evaluate(vectors).nllh, evaluate(vectors, gradient=True).gradient
    value_errors = np.array(list(map(relative_distance, values, expected["nllh"])))
    gradient_errors = np.array(list(map(relative_distance, gradients, expected["gradient"])))
    disputed_values = np.flatnonzero(value_errors > MAX_VALUE_ERROR).tolist()
    disputed_gradients = np.flatnonzero(gradient_errors > MAX_GRADIENT_ERROR).tolist()
    disputes = []
    if disputed_values or disputed_gradients:
        with AmiciLikelihood(problem) as amici:
            arbiter = Arbiter(problem, expected, amici)
            disputes += [arbiter.value(index, values[index]) for index in disputed_values]
            disputes += [arbiter.gradient(index, gradients[index]) for index in disputed_gradients]
    return {
        "states": expected["states"],
        "parameters": vectors.shape[1],
        "value": value_errors.max(),
        "gradient": gradient_errors.max(),
        "gradient, without the nominal vector": gradient_errors[1:].max(),
        "where they differ, right is": ", ".join(sorted({dispute["right"] for dispute in disputes})),
        "details": disputes,
    }


def main() -> None:
    parser = collection.make_parser(__doc__, cap=7200, cap_each=1800)
    parser.add_argument("--rtol", type=float, help="jaxfit's tolerance, in place of its default")
    options = harness.start(parser)
    report = Report("petab_agreement", options.quick)
    report.say(f"The worst relative errors; the targets are {MAX_VALUE_ERROR:g} and {MAX_GRADIENT_ERROR:g}.")
    problems = collection.chosen_problems(options)
    rows = collection.measure_each(compare, problems, options, report)
    disputes = [
        {"problem": name} | dispute for name, row in rows.items() if row for dispute in row["details"]
    ]
    for dispute in sorted(disputes, key=list):  # by their columns: one table for gradients, one for values
        report.row(dispute)
    missed = {name for name, row in rows.items() if row is None}
    missed |= {dispute["problem"] for dispute in disputes if dispute["right"] != "jaxfit"}
    report.say(
        f"jaxfit agrees with AMICI, or is right, on {len(rows) - len(missed)} of {len(rows)} problems."
    )
    if missed:
        raise SystemExit(f"Not so on {', '.join(sorted(missed))}.")
