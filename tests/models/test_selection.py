"""Akaike's criterion, and the choice of a logic network by it."""

import itertools

import numpy as np
import pytest

import jaxfit
from jaxfit.models import logic_ode, signalling

PRIOR = "a 1 c and1\nb -1 c and1\nand1 1 c\nc 1 d"
SWITCHES = ["w_a_c", "w_not_b_c", "w_a_and_not_b_c", "w_c_d"]
LEVELS = itertools.product((0, 0.5, 1), repeat=2)
CONDITIONS = {f"{a} {b}": {"a": a, "b": b} for a, b in LEVELS}


@pytest.fixture(scope="module")
def choice(tmp_path_factory):
    """Synthetic data from the AND gate, with the nominal values."""
    folder = tmp_path_factory.mktemp("networks")
    (folder / "prior.sif").write_text(PRIOR)
    (folder / "true.sif").write_text("a 1 and1\nb -1 and1\nand1 1 c\nc 1 d")
    exact = logic_ode(folder / "true.sif", conditions=CONDITIONS).simulate(
        times=[1, 2, 5], variables=["c", "d"]
    )
    noise = 0.02 * np.random.default_rng(0).normal(size=(27, 2))
    data = exact.assign(c=exact.c + noise[:, 0], d=exact.d + noise[:, 1])
    return logic_ode(folder / "prior.sif", data, conditions=CONDITIONS, select=True), noise


@pytest.mark.slow
def test_the_criterion_counts_the_measurements_and_the_free_parameters():
    model = jaxfit.ODE(lambda t, y, p: [p["slope"]], {"y": "level"})
    data = {"time": [1, 2, 3, 4], "y": [2, 2, 6, 99], "y_weight": [1, 1, 1, 0]}
    problem = jaxfit.Problem(model, data, {"slope": (0, 2), "level": 0}, objective="aic")
    evaluation = problem.evaluate({"slope": 1}, gradient=True)
    assert evaluation.value == pytest.approx(3 * np.log(10 / 3) + 2)
    assert evaluation.gradient["slope"] == pytest.approx(3 * -20 / 10)
    other = problem.replace(objective="aic_2n", penalty=lambda p: 7 * p["slope"])
    assert other.evaluate({"slope": 1}).value == pytest.approx(6 * np.log(10 / 3) + 7)


@pytest.mark.slow
def test_the_value_charges_for_the_parameters_in_use(choice):
    problem, noise = choice
    in_use = {
        (0, 0, 1, 1): 8,
        (1, 0, 1, 1): 6,
        (1, 0, 0, 1): 6,
        (1, 1, 0, 0): 5,
        (0, 0, 0, 1): 3,
        (0,) * 4: 0,
    }
    evaluations = {on: problem.evaluate(dict(zip(SWITCHES, on, strict=True))) for on in in_use}
    for on, count in in_use.items():
        assert evaluations[on].value == pytest.approx(54 * np.log(evaluations[on].chi2 / 54) + 2 * count)
    assert evaluations[0, 0, 1, 1].chi2 == pytest.approx(np.sum(noise**2), rel=1e-5)
    assert evaluations[1, 0, 1, 1].chi2 == pytest.approx(evaluations[1, 0, 0, 1].chi2)


@pytest.mark.slow
def test_the_chosen_network_is_given_as_gates_and_as_a_file(choice):
    problem, point = choice[0], dict(zip(SWITCHES, (0, 0, 1, 1), strict=True))
    assert problem.selected_gates() == ["a -> c", "NOT b -> c", "c -> d"]
    assert problem.replace(fix=point).selected_gates() == ["a AND NOT b -> c", "c -> d"]
    assert problem.selected_sif(point) == "a\t1\tand1\nb\t-1\tand1\nand1\t1\tc\nc\t1\td\n"
    with pytest.raises(jaxfit.InputError, match="'w_a_c' must be 0 or 1"):
        problem.selected_gates({"w_a_c": 0.5})
    with pytest.raises(jaxfit.InputError, match="'w_a' is no parameter"):
        problem.selected_gates({"w_a": 1})


@pytest.mark.slow
def test_a_fit_finds_the_true_network(choice):
    problem, noise = choice
    result = jaxfit.fit(problem, "ess", target=54 * np.log(np.mean(noise**2)) + 16, max_evals=50_000)
    assert result.stop_reason == "target"
    assert problem.selected_gates(result) == ["a AND NOT b -> c", "c -> d"]


@pytest.mark.slow
def test_the_signalling_problem_has_the_size_of_the_thesis_and_its_truth_as_nominal_values():
    problem = signalling()
    kinds = [parameter.integer for parameter in problem.parameters.values()]
    assert (len(problem.model.initial), kinds.count(False), kinds.count(True)) == (26, 86, 34)
    assert len(problem.selected_gates()) == 26
    assert problem.evaluate().chi2 == pytest.approx(960, abs=3 * np.sqrt(2 * 960))
    assert "synthetic" in problem.note
