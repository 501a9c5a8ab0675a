import numpy as np
import pytest
from scipy import stats

import jaxfit
from jaxfit import InputError, Joint, Observable, Parameter, Prior
from jaxfit.objective.joint import as_problem

TIMES = np.array([1.0, 2, 3, 5])
RATE = Parameter(0.01, 5, prior=Prior("normal", 0.5, 1))


@pytest.fixture(scope="module")
def joint():
    decay = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 1.0})
    uptake = jaxfit.ODE(lambda t, y, p: p["v"] - p["k"] * y, initial={"B": 0.0})
    return Joint(
        {
            "decay": jaxfit.Problem(
                decay,
                {"time": TIMES, "A": 7 * np.exp(-0.5 * TIMES)},
                {"k": RATE, "a": (0.1, 99)},
                observables={"A": Observable("a * A", noise=0.01)},
            ),
            "uptake": jaxfit.Problem(
                uptake,
                {"time": TIMES, "B": 6 * (1 - np.exp(-0.5 * TIMES)), "B_SD": [1] * 4},
                {"v": (0, 9), "k": RATE},
            ),
        }
    )


@pytest.mark.slow
def test_the_value_is_the_sum_with_each_prior_once(joint):
    evaluation, fall = joint.evaluate({"k": 0.6, "a": 5, "v": 2}), np.exp(-0.6 * TIMES)
    first = stats.norm.logpdf(7 * np.exp(-0.5 * TIMES), 5 * fall, 0.01)
    second = stats.norm.logpdf(6 * (1 - np.exp(-0.5 * TIMES)), 2 / 0.6 * (1 - fall))
    assert evaluation.nllh == pytest.approx(-(first + second).sum(), rel=1e-7)
    assert evaluation.value - evaluation.nllh == pytest.approx(-stats.norm.logpdf(0.6, 0.5, 1), abs=1e-8)


@pytest.mark.slow
def test_a_prior_counts_in_the_first_problem_that_takes_priors(joint):
    decay, uptake = (
        as_problem(joint.definition.members["decay"]),
        as_problem(joint.definition.members["uptake"]),
    )
    squares = Joint({"decay": decay.replace(objective="sos")})
    both = Joint({"inner": squares, "uptake": uptake}, {"k": Parameter(0.01, 5, prior=Prior("normal", 1, 2))})
    # Both models meet their data there.
    expected = -len(TIMES) * stats.norm.logpdf(0) - stats.norm.logpdf(0.5, 1, 2)
    assert both.evaluate({"k": 0.5, "a": 7, "v": 3}).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_fit_finds_shared_and_unshared_parameters(joint):
    result = jaxfit.fit(joint, "lm")
    assert result.best_parameters == pytest.approx({"k": 0.5, "a": 7, "v": 3}, rel=1e-5)


def test_courses_name_their_problem(joint):
    table = joint.replace(fix={"k": 0.5}).simulate({"a": 1, "v": 3}, times=[2])
    assert list(table.columns) == ["time", "A", "B", "problem"]
    assert list(table["problem"]) == ["decay", "uptake"]
    assert [table["A"][0], table["B"][1]] == pytest.approx([1 / np.e, 6 * (1 - 1 / np.e)])


def test_a_number_chooses_the_problem_of_that_name(joint):
    numbered = Joint({1: as_problem(joint.definition.members["decay"])})
    assert list(numbered.simulate(times=[2], condition=1)["problem"]) == ["1"]


def test_declarations_that_disagree_are_refused(joint):
    problems = dict(
        {label: as_problem(member) for label, member in joint.definition.members.items()},
        other=as_problem(joint.definition.members["decay"]).replace(bounds={"a": (1, 2)}),
    )
    with pytest.raises(InputError, match="'a' differently"):
        Joint(problems, {"k": RATE})
    with pytest.raises(InputError, match="replace it there"):
        joint.replace(data={})
