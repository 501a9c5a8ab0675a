import json

import numpy as np
import pytest

from jaxfit.cli import main

PROBLEM = """
import jax
import jaxfit

# The state blows up before t = 1 wherever k > 1. Nothing that is measured depends on `side`.
model = jaxfit.ODE(lambda t, y, p: [p["k"] * y[0] ** 2, -p["side"] * y[1]], initial={"A": 1.0, "B": 1.0})
data = {"time": [0.5, 1, 1], "condition": ["one", "one", "two"], "A": [1, 1, 7]}
parameters = {"k": jaxfit.Parameter(0, 4, nominal=0.5), "side": (0.1, 1)}
problem = jaxfit.Problem(model, data, parameters, conditions={"one": {}, "two": {"A": 0.5}})
hopeless = problem.replace(bounds={"k": (2, 4)})
wrong = problem.replace(penalty=lambda p: 99 * jax.lax.stop_gradient(p["k"]))
"""


@pytest.fixture
def check(tmp_path, capsys):
    (tmp_path / "p.py").write_text(PROBLEM)

    def run(name, *options):
        status = main(["check", f"{tmp_path / 'p.py'}:{name}", "--samples", "64", *options])
        printed = capsys.readouterr().out
        return status, json.loads(printed) if "--json" in options else printed

    return run


@pytest.mark.slow
def test_check_reports_failures_idle_parameters_and_costs(check):
    status, diagnosis = check("problem", "--json")
    assert (status, diagnosis["samples"], diagnosis["failed"]) == (0, 64, 48)
    [cause] = diagnosis["failures"]
    assert "blow up" in cause["cause"] and all(example["k"] > 1 for example in cause["examples"])
    assert diagnosis["without_effect"] == ["side"]
    assert diagnosis["gradient_check"]["agrees"] and diagnosis["gradient_check"]["error"] < 1e-4
    costs = {share["name"]: share["cost"] for share in diagnosis["by_condition"]}
    assert costs == pytest.approx({"one": 1 / 9 + 1, "two": (7 - 2 / 3) ** 2}, rel=1e-6)
    assert diagnosis["by_observable"] == [
        {"name": "A", "measurements": 3, "cost": pytest.approx(diagnosis["value"])}
    ]


@pytest.mark.slow
def test_a_wrong_gradient_shows(check):
    status, printed = check("wrong")
    assert status == 0 and "DIFFERS" in printed and "75.0%" in printed and "no effect: side" in printed


def test_a_problem_without_any_value(check, tmp_path):
    np.savetxt(tmp_path / "point.csv", [3.0], header="k", comments="")
    status, diagnosis = check("hopeless", "--json", "--points", str(tmp_path / "point.csv"))
    assert (status, diagnosis["failed_share"], diagnosis["value"]) == (1, 1, None)
