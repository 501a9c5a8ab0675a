"""Published problems: jaxfit's values and gradients at default settings, against tight ones from AMICI."""

import argparse

import numpy as np

import collection
import collection_runs
import harness
from collection import Published
from collection_amici import Amici
from collection_arbiter import GRADIENT_TARGET, VALUE_TARGET, Arbiter, distance
from collection_jaxfit import Jaxfit
from collection_references import reference
from collection_runs import Row
from report import Report


def compare(problem: Published, options: argparse.Namespace) -> Row:
    known, ours = reference(problem), Jaxfit(problem, **({"rtol": options.rtol} if options.rtol else {}))
    vectors = np.array(known["vectors"])
    values, gradients = ours(vectors).nllh, ours(vectors, gradient=True).gradient
    value_errors = np.array(list(map(distance, values, known["nllh"])))
    gradient_errors = np.array(list(map(distance, gradients, known["gradient"])))
    off_values = np.flatnonzero(value_errors > VALUE_TARGET).tolist()
    off_gradients = np.flatnonzero(gradient_errors > GRADIENT_TARGET).tolist()
    disputes = []
    if off_values or off_gradients:
        with Amici(problem) as amici:
            arbiter = Arbiter(problem, known, amici)
            disputes += [arbiter.value(index, values[index]) for index in off_values]
            disputes += [arbiter.gradient(index, gradients[index]) for index in off_gradients]
    return {
        "states": known["states"],
        "parameters": vectors.shape[1],
        "value": value_errors.max(),
        "gradient": gradient_errors.max(),
        "gradient, without the nominal vector": gradient_errors[1:].max(),
        "where they differ, right is": ", ".join(sorted({dispute["right"] for dispute in disputes})),
        "details": disputes,
    }


def main() -> None:
    parser = collection_runs.arguments(__doc__, cap=7200, each=1800)
    parser.add_argument("--rtol", type=float, help="jaxfit's, in place of its default")
    options = harness.start(parser)
    report = Report("collection_agreement", options.quick)
    report.say(f"The worst relative errors; the targets are {VALUE_TARGET:g} and {GRADIENT_TARGET:g}.")
    problems = collection.chosen(options)
    rows = collection_runs.measure_each(compare, problems, options, report, "collection_agreement")
    disputes = [
        {"problem": name} | dispute for name, row in rows.items() if row for dispute in row["details"]
    ]
    for dispute in sorted(disputes, key=list):  # one table for gradients, and one for values
        report.row(dispute)
    missed = {name for name, row in rows.items() if row is None}
    missed |= {dispute["problem"] for dispute in disputes if dispute["right"] != "jaxfit"}
    report.say(
        f"jaxfit agrees with AMICI, or is right, on {len(rows) - len(missed)} of {len(rows)} problems."
    )
    if missed:
        raise SystemExit(f"Not so on {', '.join(sorted(missed))}.")


if __name__ == "__main__":
    main()
