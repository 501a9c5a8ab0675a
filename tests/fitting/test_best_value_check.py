"""The check of a best value at tighter tolerances and by another method."""

import json
import math
import signal

import diffrax
import numpy as np
import pandas
import pytest

import jaxfit
from jaxfit.cli import main
from jaxfit.fitting import checking
from jaxfit.objective.evaluation.settling import Verdict, settle

TIMES = np.linspace(1, 60, 12)
LORENZ = """import jaxfit

def rhs(t, y, p):
    return [10 * (y[1] - y[0]), y[0] * (p["rho"] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

model = jaxfit.ODE(rhs, {"x": 1.0, "y": 1.0, "z": 1.0})
problem = jaxfit.Problem(model, {"time": [50, 60, 70], "x": [3, -5, 8]}, {"rho": (27, 29)})
"""


def verdict(error, of_other_method=0.0, true_value=100.0, must_stop=False):
    """Of a value whose error is a function of the number of tightenings."""

    def value_at(accuracy):
        return true_value + error(accuracy.tightenings) + of_other_method * accuracy.other_method

    return settle(true_value + error(0), 0, 1e-8, value_at, lambda: true_value + 50, lambda: must_stop)


def test_a_move_that_does_not_matter_changes_nothing():
    assert verdict(lambda level: 1e-5 * 0.01**level) == Verdict(0, 100 + 1e-5)
    assert verdict(lambda level: 1e-14 * 1e-4**level, true_value=0) == Verdict(0, 1e-14)


def test_a_value_is_tightened_as_far_as_it_needs():
    assert verdict(lambda level: 0.01 ** (level + 1)).tightenings == 1
    assert verdict(lambda level: 0.01**level).tightenings == 2


def test_a_value_that_another_method_never_confirms_has_a_range():
    assert verdict(lambda level: 0, of_other_method=2) == Verdict(0, 102, (100, 102))


def test_a_value_that_exists_only_at_one_tolerance_is_not_settled():
    assert verdict(lambda level: math.nan if level else 0).value_range == (100, 100)


def test_a_check_without_time_gives_the_range_so_far_unless_its_first_level_agrees():
    assert verdict(lambda level: 0.5**level, must_stop=True) == Verdict(0, 101, (100.5, 101), True)
    assert verdict(lambda level: 0, must_stop=True) == Verdict(0, 100)


@pytest.mark.slow
def test_an_interrupted_check_gives_a_range_and_a_resume_settles_it(tmp_path, monkeypatch):
    problem = oscillator(rtol=1e-3)

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return settle(*arguments)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="had to stop before"):
        patch.setattr(checking, "_GRACE_SECONDS", 0)
        patch.setattr(checking, "settle", interrupted)
        stopped = jaxfit.fit(problem, "lm", out=tmp_path)
    assert stopped.stop_reason == "interrupted" and stopped.value_range[0] < stopped.best_value
    with pytest.warns(UserWarning, match="moved at tighter tolerances"):
        resumed = jaxfit.fit(problem, "lm", out=tmp_path, resume=True)
    assert resumed.value_range is None and resumed.best_value < 1e-3


def oscillator(**options):
    model = jaxfit.ODE(lambda t, y, p: [y[1], -(p["omega"] ** 2) * y[0]], {"x": 1.0, "v": 0.0})
    data = {"time": TIMES, "x": np.cos(2 * TIMES), "x_SD": np.full(len(TIMES), 1e-3)}
    return jaxfit.Problem(model, data, {"omega": (1.99, 2.01)}, **options)


@pytest.mark.slow
def test_a_fit_whose_value_moves_goes_on_at_tighter_tolerances(tmp_path):
    problem = oscillator(rtol=1e-3)
    with pytest.warns(UserWarning, match="moved at tighter tolerances"):
        result = jaxfit.fit(problem, "lm", out=tmp_path)
    assert result.stop_reason == "converged" and result.value_range is None
    assert result.best_parameters["omega"] == pytest.approx(2, abs=1e-6) and result.best_value < 1e-3
    assert problem.evaluate(result.best_parameters).value > 1
    assert problem.evaluate(result).value == pytest.approx(result.best_value, abs=1e-6)
    assert not any(
        "misses the data" in text for text in jaxfit.fisher(jaxfit.load(tmp_path, problem)).warnings
    )
    with pytest.warns(UserWarning, match="moved at tighter tolerances"):
        assert jaxfit.fit(problem, "lm", out=tmp_path, resume=True).best_value == result.best_value


@pytest.mark.slow
def test_a_spent_budget_still_gives_the_value_that_holds():
    with pytest.warns(UserWarning, match="moved at tighter tolerances"):
        result = jaxfit.fit(oscillator(rtol=1e-3), "de", max_evals=60)
    exact = ((np.cos(result.x[0] * TIMES) - np.cos(2 * TIMES)) ** 2).sum() / 1e-6
    assert result.stop_reason == "max_evals" and result.best_value == pytest.approx(exact, rel=1e-4, abs=2e-3)


@pytest.mark.slow
def test_steps_of_one_size_are_checked_by_another_solver():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"x": 1.0})
    data = {"time": [1, 2], "x": np.exp([-1, -2]), "x_SD": [0.01, 0.01]}
    with pytest.warns(UserWarning, match="no tolerance settles"):
        result = jaxfit.fit(
            jaxfit.Problem(model, data, {"k": (0.1, 2)}, solver=diffrax.Euler(), dt0=0.25), "simplex"
        )
    assert result.stop_reason == "unsettled"


@pytest.mark.slow
def test_a_chaotic_fit_gives_a_range_and_is_not_converged(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lorenz.py").write_text(LORENZ)
    assert main("fit lorenz.py --algorithm de --target 30 --out run --json".split()) == 0
    shown, stored = json.loads(capsys.readouterr().out), jaxfit.load("run")
    least, greatest = shown["value_range"]
    assert shown["stop_reason"] == "unsettled" and least + 1 < greatest == shown["best_value"]
    assert any("no tolerance settles" in warning for warning in shown["warnings"])
    assert stored.value_range == [least, greatest] and not stored.success
    assert "best value   between" in str(stored) and f"{greatest:.10g}" not in str(stored)


@pytest.mark.slow
def test_a_resumed_run_that_settles_loses_its_warning(tmp_path):
    def rhs(t, y, p):
        return [10 * (y[1] - y[0]), y[0] * (p["rho"] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    model = jaxfit.ODE(rhs, {"x": 1.0, "y": 1.0, "z": 1.0})
    parameters = {"rho": jaxfit.Parameter(2, 40, start=28)}
    problem = jaxfit.Problem(model, {"time": [50, 60, 70], "z": [9, 9, 9]}, parameters)
    with pytest.warns(UserWarning, match="no tolerance settles"):
        jaxfit.fit(problem, "simplex", max_evals=1, out=tmp_path)
    result = jaxfit.fit(problem, "simplex", max_evals=200, out=tmp_path, resume=True)
    assert result.x == pytest.approx([10]) and result.warnings == jaxfit.load(tmp_path).warnings == []


@pytest.mark.slow
def test_borghans_is_tightened_until_it_settles_at_its_best_known_point(shared):
    folder = shared / "petab_collection"
    known = pandas.read_csv(folder / "best_points.tsv", sep="\t").query("problem == 'Borghans'")
    problem = jaxfit.read_problem(folder / "Borghans_BiophysChem1997" / "Borghans_BiophysChem1997.yaml")
    point = dict(zip(known.parameter, known.value, strict=True))
    settled = problem.replace(solver="dopri8", rtol=1e-14).evaluate(point).value
    assert abs(problem.evaluate({name: [value] for name, value in point.items()}).value[0] - settled) > 0.01
    assert problem.evaluate(point).value == pytest.approx(settled, abs=1e-3)
