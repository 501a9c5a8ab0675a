"""Scale factors, offsets and noise levels that are solved for, against SciPy's bounded minimisers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxfit
from jaxfit import LogUniform, Observable, Parameter, Prior
from jaxfit.core.parameters import revise

TIMES = np.linspace(0.5, 6, 12)
MODEL = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 1.0})
NOISE = np.random.default_rng(1).normal(size=(3, 12))
SIGNAL = np.exp(-0.5 * TIMES)
DATA = {
    "time": TIMES,
    "blot": 30 * SIGNAL + 4 + 0.5 * NOISE[0],
    "counts": 700 * SIGNAL * 10 ** (0.05 * NOISE[1]),
    "robust": SIGNAL + 0.02 * NOISE[2],
}
OBSERVABLES = {
    "blot": Observable("a * A + b", noise="s"),
    "counts": Observable("A * c", noise="2 * t", transform="log10"),
    "robust": Observable("A", noise="u", distribution="laplace"),
}
PARAMETERS = {"k": LogUniform(0.01, 10), "b": (-10, 10)} | dict.fromkeys("acstu", LogUniform(1e-4, 1e4))


@pytest.fixture(scope="module")
def problem():
    return jaxfit.Problem(MODEL, DATA, PARAMETERS, observables=OBSERVABLES)


def best_at(k, a_bounds=(1e-4, 1e4), b_bounds=(-10, 10), s_bounds=(1e-4, 1e4)):
    signal = np.exp(-k * TIMES)
    bounds = np.transpose([a_bounds, b_bounds])
    line = optimize.lsq_linear(np.c_[signal, np.ones(12)], DATA["blot"], bounds, method="bvls", tol=1e-14)
    ratios = np.log10(DATA["counts"] / signal)
    c = min(10 ** ratios.mean(), 1e4)
    return {
        "k": k,
        "b": line.x[1],
        "a": line.x[0],
        "c": c,
        "s": np.clip(np.sqrt(np.mean(line.fun**2)), *s_bounds),
        "t": np.sqrt(np.mean((ratios - np.log10(c)) ** 2)) / 2,
        "u": np.mean(abs(signal - DATA["robust"])),
    }


def nllh(k, b, a, c, s, t, u):
    signal = np.exp(-k * TIMES)
    return -(
        stats.norm.logpdf(DATA["blot"], a * signal + b, s)
        + stats.lognorm.logpdf(DATA["counts"], 2 * t * np.log(10), scale=c * signal)
        + stats.laplace.logpdf(DATA["robust"], signal, u)
    ).sum()


@pytest.mark.slow
@given(st.floats(0.05, 1.5), st.floats(1, 40), st.floats(-9, 9), st.floats(0.1, 5))
def test_the_solution_is_the_optimum_within_any_bounds(problem, k, a, b, s):
    bounds = {"a": (a, 1.5 * a), "b": (b, b + 3), "s": (s, 2 * s)}
    evaluator = problem.definition.evaluator.solving(PARAMETERS)
    with jax.enable_x64(True):
        data = evaluator.objective.within(revise(problem.parameters, bounds=bounds))
        evaluation = evaluator([""], np.array([[k, *np.ones(6)]]), details=True, data=data)
    expected = best_at(k, *bounds.values())
    assert evaluation.details.theta[0] == pytest.approx(list(expected.values()), rel=1e-5, abs=1e-6)
    assert evaluation.value[0] == pytest.approx(nllh(**expected), rel=1e-6)


def test_a_factor_on_log_scale_may_be_negative():
    problem = jaxfit.Problem(
        MODEL,
        {"time": TIMES, "x": 3 * SIGNAL, "y": 3 * SIGNAL},
        {"k": (0.1, 1), "a": (-9, 9), "b": (-2, -1)},
        observables={"x": Observable("-a * A", transform="log"), "y": Observable("-b * A", transform="log")},
    )
    evaluator = problem.definition.evaluator.solving(["a", "b"])
    with jax.enable_x64(True):
        data = evaluator.objective.within(problem.parameters)
        evaluation = evaluator([""], np.array([[0.5, 1, 1]]), details=True, data=data)
    assert evaluation.details.theta[0] == pytest.approx([0.5, -3, -2], rel=1e-6)


@pytest.fixture(scope="module")
def divided():
    observables = {
        "blot": Observable("(A + 0.1) / a", noise="1"),
        "counts": Observable("-A / (2 * c)", noise="1", transform="log10"),
    }
    parameters = {"k": (0.1, 1), "a": (-9, 9), "c": (-9, 0)}
    data = {name: DATA[name] for name in ("time", *observables)}
    return jaxfit.Problem(MODEL, data, parameters, observables=observables)


@pytest.mark.parametrize("a_bounds", [(1e-3, 9), (0, 0.01), (0.1, np.inf), (-9, 9), (-9, 0.01), (-9, -1)])
@pytest.mark.parametrize("c_bounds", [(-9, 0), (-9, -1), (-1e-5, 5)])
def test_a_divisor_is_the_best_of_a_fine_grid_within_its_bounds(divided, a_bounds, c_bounds):
    def best_on_grid(cost, lower, upper):
        sizes = np.geomspace(1e-7, 1e2, 100_000)
        grid = np.clip(np.r_[sizes, -sizes], lower, upper)
        with np.errstate(all="ignore"):
            return grid[np.nanargmin((cost(grid[:, None]) ** 2).sum(axis=1))]

    evaluator = divided.definition.evaluator.solving(["a", "c"])
    with jax.enable_x64(True):
        bounds = {"k": Parameter(0.1, 1), "a": Parameter(*a_bounds), "c": Parameter(*c_bounds)}
        data = evaluator.objective.within(bounds)
        evaluation = evaluator([""], np.array([[0.5, 1, 1]]), details=True, data=data)
    a = best_on_grid(lambda a: (SIGNAL + 0.1) / a - DATA["blot"], *a_bounds)
    c = best_on_grid(lambda c: np.log10(-SIGNAL / (2 * c) / DATA["counts"]), *c_bounds)
    assert evaluation.details.theta[0] == pytest.approx([0.5, a, c], rel=1e-3)


def test_a_divisor_takes_its_smallest_size_where_the_signal_has_all_but_vanished():
    observables = {"x": Observable("1e-30 * A / a", transform="log")}
    parameters = {"k": (0.1, 1), "a": (0.1, 10)}
    problem = jaxfit.Problem(MODEL, {"time": TIMES, "x": SIGNAL}, parameters, observables=observables)
    evaluator = problem.definition.evaluator.solving(["a"])
    with jax.enable_x64(True):
        data = evaluator.objective.within(problem.parameters)
        assert evaluator([""], np.array([[0.5, 1]]), details=True, data=data).details.theta[0, 1] == 0.1


@pytest.mark.slow
def test_a_resumed_run_goes_on_searching_for_a_parameter_that_has_a_closed_form(tmp_path):
    def problem(closed_form):
        data, parameters = {"time": TIMES, "x": 4 * SIGNAL}, {"k": (0.1, 1), "total": (0.1, 1)}
        return jaxfit.Problem(
            MODEL, data, parameters, observables={"x": "A / total"}, closed_form=closed_form
        )

    jaxfit.fit(problem(False), "de", max_evals=200, out=tmp_path / "run")
    resumed = jaxfit.fit(problem(True), "de", max_evals=2000, out=tmp_path / "run", resume=True)
    assert resumed.best_parameters == jaxfit.fit(problem(False), "de", max_evals=2000).best_parameters
    assert resumed.best_parameters == pytest.approx({"k": 0.5, "total": 0.25}, rel=1e-3)


@pytest.mark.slow
def test_a_fit_searches_one_parameter_and_reports_all(problem):
    best = optimize.minimize_scalar(lambda k: nllh(**best_at(k)), bounds=(0.3, 0.7), options={"xatol": 1e-9})
    result = jaxfit.fit(problem, "lm", starts=2, start={"k": 0.8})
    assert result.best_value == pytest.approx(best.fun, abs=1e-4)
    assert result.best_parameters == pytest.approx(best_at(best.x), rel=1e-3)
    assert problem.evaluate(result).value == pytest.approx(result.best_value, abs=1e-8)
    assert result.starts["end_a"][0] == pytest.approx(best_at(best.x)["a"], rel=1e-3)
    assert result.starts["begin_a"].isna().all()
    assert result.compile_seconds <= result.seconds


@pytest.mark.parametrize(
    ("observables", "solved"),
    [
        ({"x": Observable("a * A + b", noise="s")}, "abs"),
        ({"x": Observable("a * (A + b)", noise="s")}, "as"),
        ({"x": Observable("a * b * A", noise="s")}, "as"),
        ({"x": Observable("A / a + (b + A)^2 / (a * 3)", noise="s")}, "as"),
        ({"x": Observable("b * A / a", noise="s")}, "bs"),
        ({"x": Observable("A / (a * b)", noise="s")}, "as"),
        ({"x": Observable("A / (a + 1) + A / b / b", noise="s")}, "s"),
        ({"x": Observable("A / a + b^2", noise="s")}, "s"),
        ({"x": Observable("a * A + b", noise="s", transform="log")}, "s"),
        ({"x": Observable("a * A + b", noise="s + 1")}, "ab"),
        ({"x": Observable("a * A + b", noise="s * x")}, "s"),
        ({"x": Observable("a * A + b", noise="s", distribution="laplace")}, "s"),
        ({"x": Observable("a * A + b", noise="s", distribution="negative_binomial")}, ""),
        ({"x": Observable("k * A + b + s * time + a * time^2")}, "ab"),
        ({"x": Observable("a * A", noise="s"), "y": Observable("a * A", noise="b")}, "bs"),
        ({"x": Observable("a * A", noise="s"), "y": Observable("b * A", noise="s", transform="log")}, "abs"),
    ],
)
def test_only_what_has_a_closed_form_is_solved_for(observables, solved):
    data = {"time": [1, 2]} | {name: [3, 4] for name in observables}
    problem = jaxfit.Problem(MODEL, data, dict.fromkeys("kabs", (0.1, 9)), observables=observables)
    assert "".join(problem.definition.evaluator.solving(set("kabs")).objective.solved) == solved


def test_priors_penalties_and_limits_rule_a_closed_form_out():
    def solved(data=(3, 4), parameters=None, **options):
        declared = dict.fromkeys("kas", (0.1, 9)) | (parameters or {})
        observables = {"x": Observable("a * A", noise="s")}
        problem = jaxfit.Problem(
            MODEL, {"time": [1, 2], "x": data}, declared, observables=observables, **options
        )
        return "".join(problem.definition.evaluator.solving(set("kas")).objective.solved)

    assert solved(parameters={"a": Parameter(0.1, 9, prior=Prior("normal", 1, 1))}) == "s"
    assert solved(penalty=lambda p: p["s"] ** 2) == "a"
    assert solved(constraints="x < 3 at 1") == "s"
    assert solved(data=[3, "<4"]) == ""


@pytest.mark.slow
def test_a_search_of_all_parameters_converges_as_least_squares_do():
    observables = {name: OBSERVABLES[name] for name in ("blot", "counts")}
    data = {name: DATA[name] for name in ("time", *observables)}
    parameters = {name: spec for name, spec in PARAMETERS.items() if name != "u"}
    problem = jaxfit.Problem(MODEL, data, parameters, observables=observables)
    start = {"k": 2.0, "a": 1.0, "b": 0.0, "c": 1.0, "s": 100.0, "t": 1e-3}
    searched = jaxfit.fit(problem.replace(closed_form=False), "lm", start=start)
    assert searched.best_value == pytest.approx(jaxfit.fit(problem, "lm", start=start).best_value, abs=1e-6)
    assert searched.starts["iterations"][0] < 50
