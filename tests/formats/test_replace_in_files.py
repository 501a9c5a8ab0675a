"""`replace` takes conditions, observables and parameters of a model from a file as `read_problem` does."""

import math

import pytest

import jaxfit

pytestmark = pytest.mark.slow
CONDITIONS = {"lo": {"dose": 1}, "hi": {"dose": 10}}
FILLED = 1 - math.exp(-1)  # of the way to the steady state, at the time 1


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    pytest.importorskip("antimony")
    file = tmp_path_factory.mktemp("replace") / "m.ant"
    file.write_text("species A = 0\nJ: -> A; dose - k*A\nk = 1; dose = 0\n")
    data = {"condition": ["lo", "hi"], "time": [1, 1], "A": [0.6, 6]}
    return jaxfit.read_problem(file, data, {"k": (0.1, 10)}, conditions=CONDITIONS, cores=1)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"conditions": CONDITIONS}, [FILLED, 10 * FILLED]),
        ({"conditions": {"new": {"dose": 3}}, "data": None}, [3 * FILLED]),
        ({"conditions": {"new": {"dose": 3, "A": 2}}, "data": None}, [2 + FILLED]),
        ({"conditions": None, "data": None, "fix": {"dose": 4}}, [4 * FILLED]),
        ({"preequilibrate": {"dose": 2}}, [2 - FILLED, 2 + 8 * FILLED]),
    ],
)
def test_replace_applies_each_new_argument(problem, changes, expected):
    assert problem.replace(**changes).simulate({"k": 1}, times=[1]).A.tolist() == pytest.approx(expected)


def test_new_conditions_that_change_nothing_are_refused(tmp_path):
    pytest.importorskip("antimony")
    (tmp_path / "m.ant").write_text("species A = 1\nJ: A -> ; k*A\nk = 1; drug = 0\n")
    problem = jaxfit.read_problem(tmp_path / "m.ant")
    data = {"condition": ["lo", "hi"], "time": [1, 1], "A": [0.6, 0.1]}
    with pytest.raises(jaxfit.InputError, match="drug"):
        problem.replace(conditions={"lo": {"drug": 1}, "hi": {"drug": 10}}, data=data)


def test_a_pre_equilibration_and_an_observable_outlast_new_conditions(problem):
    changed = problem.replace(preequilibrate="lo", observables={"seen": "dose * A"})
    course = changed.replace(conditions={"new": {"dose": 3}}, data=None).simulate({"k": 1}, times=[1])
    assert course.seen.tolist() == pytest.approx([3 * (1 + 2 * FILLED)])


def test_a_warning_about_the_file_stays_with_every_copy(tmp_path):
    pytest.importorskip("antimony")
    (tmp_path / "m.ant").write_text("species A = 1\nJ: A -> ; k*A\nk = 1\nconstraint c: A > 0\n")
    with pytest.warns(UserWarning, match="constraints are not checked"):
        problem = jaxfit.read_problem(tmp_path / "m.ant", {"time": [1], "A": [0.4]})
    (warning,) = problem.replace(fix={"k": 2}).evaluate().warnings
    assert "constraints are not checked" in warning
