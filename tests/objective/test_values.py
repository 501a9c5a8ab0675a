"""The value of a problem, against sums that are worked out from an analytic solution."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfit

K = 0.5
TIMES = np.array([2.0, 0.0, 1.0, 2.0])  # unsorted, repeated, and one at the start
X, Z = np.array([1.0, 3.5, 2.0, 0.5]), np.array([2.0, 0.5, 1.0, 1.5])
MODEL = jaxfit.ODE(
    lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0]],
    {"x": "x0", "z": 0.0},
    observables={"signal": lambda t, y, p: p["gain"] * y[1] + t},
)
PARAMETERS = {"k": jaxfit.Parameter(0, 2, nominal=K), "x0": jaxfit.Parameter(1, 5, nominal=3), "gain": 10}
DATA = {"time": TIMES, "x": X, "z": Z}


def x_at(t, k=K, x0=3):
    return x0 * np.exp(-k * np.asarray(t))


X_ERRORS, Z_ERRORS = x_at(TIMES) - X, 3 - x_at(TIMES) - Z
CHI2 = np.sum(X_ERRORS**2 + Z_ERRORS**2)


def problem(data=DATA, **options):
    return jaxfit.Problem(MODEL, data, PARAMETERS, **options)


def close(number):
    return pytest.approx(number, rel=1e-6)


@pytest.mark.slow
def test_chi2_from_arrays_a_frame_and_a_file(tmp_path):
    frame = pd.DataFrame(DATA)
    frame.to_csv(tmp_path / "data.csv", index=False)
    for data in (DATA, frame.set_index("time"), tmp_path / "data.csv"):
        evaluation = problem(data).evaluate()
        assert (evaluation.value, evaluation.chi2, evaluation.failure) == (close(CHI2), close(CHI2), None)


def test_missing_values_standard_deviations_and_weights():
    data = DATA | {"x": [1, np.nan, 2, 0.5], "x_SD": [0.5, 0, 1, 2], "z_weight": [3, 0, 1, 0.5]}
    expected = np.sum((X_ERRORS * [2, 0, 1, 0.5]) ** 2 + (Z_ERRORS * [3, 0, 1, 0.5]) ** 2)
    assert problem(data).evaluate().value == close(expected)


def test_a_column_without_any_value_counts_for_nothing():
    assert problem(DATA | {"z": [np.nan] * 4}).evaluate().value == close(np.sum(X_ERRORS**2))


def test_data_at_the_first_time_only():
    assert problem({"time": [0], "x": [1]}).evaluate({"x0": 4}).value == 9


def test_observables_and_estimated_initial_values_even_outside_the_bounds():
    evaluation = problem({"time": TIMES, "signal": Z}).evaluate({"x0": 7, "k": 3, "gain": 2})
    assert evaluation.value == close(np.sum((2 * (7 - x_at(TIMES, 3, 7)) + TIMES - Z) ** 2))


@pytest.mark.slow
def test_array_states_are_measured_whole_or_by_element():
    model = jaxfit.ODE(lambda t, y, p: jnp.ones_like(y), {"u": np.arange(6.0).reshape(2, 3)})
    whole = {"time": [1, 2], "u": np.zeros((2, 2, 3)), "u_SD": [1, 2]}
    expected = np.sum(np.arange(1, 7) ** 2 + np.arange(2, 8) ** 2 / 4)
    assert jaxfit.Problem(model, whole).evaluate().value == close(expected)
    assert jaxfit.Problem(model, {"time": [1], "u[1,0]": [0], "u[0, 2]": [0]}).evaluate().value == close(25)


CONDITIONS = {"plain": {}, "loaded": {"x": 8}, 3: {"k": "gain", "x0": 1}}
BY_CONDITION = {"time": [1, 0.1, 2, 3], "condition": ["loaded", 3, "plain", "loaded"], "x": X}
BY_CONDITION_X = x_at([1, 0.1, 2, 3], np.array([K, 10, K, K]), np.array([8, 1, 3, 8]))


def test_conditions_set_parameters_and_initial_states():
    evaluation = problem(BY_CONDITION, conditions=CONDITIONS).evaluate()
    assert evaluation.value == close(np.sum((BY_CONDITION_X - X) ** 2))


def test_conditions_that_are_numbers_are_matched_by_value(tmp_path):
    (tmp_path / "doses.csv").write_text("time,condition,x\n0,1,0\n0,0.10,0\n0,1e3,0\n")
    conditions = {dose: {"x": dose} for dose in (1.0, 0.1, 1000)}
    assert problem(tmp_path / "doses.csv", conditions=conditions).evaluate().value == close(1e6 + 1.01)


def test_an_observable_of_one_element_needs_no_index():
    model = jaxfit.ODE(lambda t, y, p: 1, {"x": 1}, observables={"double": lambda t, y, p: 2 * y})
    assert jaxfit.Problem(model, {"time": [2], "double": [1]}).evaluate().value == close(25)


def test_a_condition_without_data_cannot_spoil_the_value():
    evaluation = problem(BY_CONDITION, conditions=CONDITIONS | {"wild": {"k": -1e9}}).evaluate()
    assert evaluation.value == close(np.sum((BY_CONDITION_X - X) ** 2))


def test_conditions_that_set_nothing_are_replicates():
    assert problem(
        DATA | {"condition": list("abab")}, conditions={"a": {}, "b": {}}
    ).evaluate().value == close(CHI2)


def test_simulate_lists_variables_then_point_and_condition():
    points = {"point": ["slow", "fast"], "k": [0.1, 1]}
    table = problem(None, conditions=CONDITIONS).simulate(points, times=[1, 0], variables=["k", "x"])
    assert list(table) == ["time", "k", "x", "point", "condition"]
    assert table.point.tolist() == ["slow"] * 6 + ["fast"] * 6
    assert table.condition.tolist() == ["plain", "plain", "loaded", "loaded", "3", "3"] * 2
    np.testing.assert_array_equal(table.k[::2], [0.1, 0.1, 10, 1, 1, 10])
    np.testing.assert_allclose(table.x, x_at(table.time, table.k, np.array([3, 3, 8, 8, 1, 1] * 2)), 1e-5)


def test_the_penalty_is_in_the_value_and_not_in_chi2():
    evaluation = problem(penalty=lambda p: 4 * p["k"]).evaluate()
    assert (evaluation.value, evaluation.chi2) == (close(CHI2 + 2), close(CHI2))


def test_the_root_mean_square_deviation():
    assert problem(objective="rmsd").evaluate().value == close(np.sqrt(CHI2 / 8))


def test_residuals_of_the_users_own():
    evaluation = problem(
        None, times=[1, 2], residuals=lambda s, p: jnp.log(s["x"]) - p["k"] * s.time
    ).evaluate()
    assert (evaluation.value, evaluation.chi2) == (close((np.log(3) - 1) ** 2 + (np.log(3) - 2) ** 2), None)


def test_a_cost_sees_the_measurements_in_the_order_of_the_table():
    def cost(simulation, p):
        errors = simulation.weights * (simulation.predicted - simulation.measured)
        return errors @ np.arange(4) - simulation["x", "loaded"][-1]

    problem_with_cost = problem(BY_CONDITION | {"x_SD": [0.5] * 4}, conditions=CONDITIONS, cost=cost)
    expected = 2 * (BY_CONDITION_X - X) @ np.arange(4) - x_at(3, x0=8)
    assert problem_with_cost.evaluate().value == close(expected)


def test_an_objective_that_is_not_finite_is_a_failure():
    evaluation = problem(cost=lambda s, p: jnp.log(p["k"])).evaluate({"k": [-1, 0, 1]})
    np.testing.assert_array_equal(evaluation.value, [np.nan, np.nan, 0])
    assert evaluation.failure == ["the objective is NaN or infinite"] * 2 + [None]


def test_a_row_of_a_table_is_a_point():
    row = pd.DataFrame({"point": ["first", "second"], "x0": [2, 4]}).iloc[1]
    evaluation = problem({"time": [0], "x": [1]}).evaluate(row)
    assert (evaluation.name, evaluation.value) == ("second", 9)


def test_replace_makes_a_changed_copy():
    first = problem()
    second = first.replace(fix={"k": 0}, bounds={"gain": (1, 2)}, data={"time": [5], "x": [1]})
    assert second.evaluate().value == close(4)
    assert [parameter.fixed for parameter in second.parameters.values()] == [True, False, False]
    assert not first.parameters["k"].fixed


def test_states_and_parameters_may_have_names_that_are_special_elsewhere():
    model = jaxfit.ODE(lambda t, y, p: [p["lambda"], p["t"], p["time"]], dict.fromkeys(["t", "NA", "I"], 0))
    data = {"time": [2], "t": [0], "NA": [0], "I": [0]}
    assert jaxfit.Problem(model, data, {"lambda": 1, "t": 2, "time": 3}).evaluate().value == close(56)


def test_a_course_that_stays_tiny_is_resolved():
    model = jaxfit.ODE(lambda t, y, p: 1e-15 * jnp.cos(3 * t) + 0 * y, initial={"trace": 0.0})
    times = np.linspace(1, 9, 5)
    course = jaxfit.Problem(model).simulate(times=times)["trace"]
    np.testing.assert_allclose(course, 1e-15 * np.sin(3 * times) / 3, rtol=1e-5)
