"""The public conformance cases, and published problems against their reference values."""

import pandas
import pytest

import jaxfit
from benchmarks.correctness import petab_suite, petab_values

SAMPLE = ["v1.0.0/0007", "v1.0.0/0017", "v2.0.0/0024", "v2.0.0/0030"]
CASES = [f"v1.0.0/{number:04}" for number in range(1, 21)] + [
    f"v2.0.0/{number:04}" for number in range(1, 33) if number != 19
]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.parametrize("case", [*SAMPLE, *slow(*(case for case in CASES[::2] if case not in SAMPLE))])
def test_conformance(shared, case):
    shares = petab_suite.differences(shared / "petab_test_suite" / case)
    assert len(shares) >= 3 and all(share <= 1 for share in shares.values()), shares


@pytest.mark.parametrize(
    "name", ["circadian", *slow("three_step_pathway", "nfkb", "biopredyn_b3", "biopredyn_b5")]
)
def test_the_problems_of_the_penas_thesis(shared, name):
    assert petab_values.chi2_error(shared / "problems", name) < 1e-5


@pytest.mark.parametrize(
    "name", ["Boehm", *slow("Bachmann", "Beer", "Blasi", "Brannmark", "Isensee", "Raia")]
)
def test_published_problems(shared, name):
    [folder] = (shared / "petab_collection").glob(f"{name}_*")
    assert petab_values.nllh_error(folder.parent, folder.name) < 1e-6


@pytest.mark.slow
def test_boehm_is_fitted_from_random_starts(shared):
    [path] = (shared / "petab_collection").glob("Boehm*/*.yaml")
    problem = jaxfit.read_problem(path)
    result = jaxfit.fit(problem, target=138.222 + 0.1, max_evals=500_000)
    assert result.stop_reason == "target"
    assert problem.evaluate(pandas.Series(result.best_parameters)).nllh == pytest.approx(result.best_value)
