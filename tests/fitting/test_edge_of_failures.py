"""A search that the solver's limits hold back from a better fit has not converged."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxfit

pytestmark = pytest.mark.slow
TIMES = np.array([0.5, 1, 2, 3, 5, 6])
NOISE = np.array([0.1, -0.1, 0.05, 0.12, -0.07, 0.04])
BOUNDS = {"vmax": (0.1, 5), "ka": (0.1, 5)}


def level(vmax, ka):
    """First-order absorption and zero-order elimination. Once at zero, the level is held there."""
    return np.maximum(5 * (1 - np.exp(-ka * TIMES)) - vmax * TIMES, 0)


def table(vmax):
    return {"time": TIMES, "c": level(vmax, 0.8) + NOISE, "c_SD": [0.1] * 6}


def problem_with(saturation, vmax):
    def rate(t, y, p):
        return [-p["ka"] * y[0], p["ka"] * y[0] - p["vmax"] * saturation(y[1])]

    model = jaxfit.ODE(rate, {"gut": 5.0, "c": 0.0})
    return jaxfit.Problem(model, table(vmax), BOUNDS, max_steps=3000)


def step(c):
    return jnp.where(c > 0, 1, 0)


def best_value(vmax):
    return 2 * least_squares(lambda x: (level(*x) - table(vmax)["c"]) / 0.1, [vmax, 0.8]).cost


def test_a_best_fit_in_sliding_mode_is_refused_and_its_run_is_kept(tmp_path):
    with pytest.raises(jaxfit.InputError, match=r"still falls .* ran out of steps.* Smooth such a jump"):
        jaxfit.fit(problem_with(step, 1.2), out=tmp_path / "run")
    stored = jaxfit.load(tmp_path / "run")
    assert stored.evaluations and not stored.success


def test_a_sliding_best_fit_of_an_sbml_model_is_refused_too(tmp_path):
    path = tmp_path / "ethanol.ant"
    path.write_text("gut = 5; c = 0; ka = 1; vmax = 1; gut -> c; ka * gut; c -> ; piecewise(vmax, c > 0, 0)")
    with pytest.raises(jaxfit.InputError, match=r"still falls .* Smooth such a jump"):
        jaxfit.fit(jaxfit.read_problem(path, data=table(1.2), parameters=BOUNDS, max_steps=3000))


def test_the_remedy_gives_the_best_fit():
    result = jaxfit.fit(problem_with(lambda c: c / (c + 1e-6), 1.2))
    assert result.best_value == pytest.approx(best_value(1.2), rel=1e-3)


def test_an_optimum_next_to_failing_points_is_accepted():
    problem = problem_with(step, 0.826)
    result = jaxfit.fit(problem)
    assert result.success and result.best_value == pytest.approx(best_value(0.826), rel=1e-5)
    beyond = result.best_parameters | {"vmax": 1.01 * result.best_parameters["vmax"]}
    assert "ran out of steps" in problem.evaluate(beyond).failure
