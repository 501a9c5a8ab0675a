"""Small models against their exact solutions, and a sample of the SBML Test Suite."""

import numpy as np
import pytest

import jaxfit
from benchmarks.correctness.sbml_suite import run_case
from jaxfit.cli import main

T = np.array([0, 0.5, 1, 2, 3.25])


def simulate(folder, text, variables, times=T, amounts=()):
    path = folder / "model.ant"
    path.write_text(text)
    table = jaxfit.read_problem(path).simulate(times=times, variables=list(variables), amounts=list(amounts))
    return table[list(variables)].to_numpy().T


# Each model, with its variables at the times T. The parts of one model do not touch each other.
MODELS = {
    "compartments and rules": (
        """
        compartment c = 2, g = 1; g' = 1
        species A in c = 3, B in g = 4, $C in g = 5, D in g = 1; substanceOnly species E in c = 6
        R: A -> 2 B; A
        E -> ; E
        D' = 1
        slope := rateOf(C); flux := R; huge = inf
        lambda_ = 1; 0 = half + half - lambda_ * A; var half
        """,
        {
            "A": 3 * np.exp(-T / 2),
            "B": (4 + 12 * (1 - np.exp(-T / 2))) / (1 + T),
            "C": 5 / (1 + T),
            "D": 1 + T,
            "E": 3 * np.exp(-T),
            "slope": -5 / (1 + T) ** 2,
            "flux": 3 * np.exp(-T / 2),
            "half": 1.5 * np.exp(-T / 2),
            "huge": np.inf + T,
        },
    ),
    "short pulses": (
        """
        a = 0; a' = piecewise(1e6, time > 0.7 && time <= 0.700001, 0)
        b = 0; b' = piecewise(1e4, rem(time + 0.9, 1) < 1e-4, 0)
        c = 0; c' = 1e6 * max(0, 1e-3 - abs(time - 1.5))
        d = 0; d' = ceil(time)
        e = 1; e' = piecewise(-1 - 0 * sqrt(e), e > 0, 0)
        """,
        {
            "a": [0, 0, 1, 1, 1],
            "b": [0, 1, 1, 2, 4],
            "c": [0, 0, 0, 1, 1],
            "d": [0, 0.5, 1, 3, 7],
            "e": [1, 0.5, 0, 0, 0],
        },
    ),
    "the instant of an event": (
        """
        a = 0; at time >= 1: a = 1
        b = 0; at time > 1: b = 1
        c = 0; at time == 2: c = floor(time)
        d = 0; at time >= 0, t0=false: d = 1
        e = 0; at time >= 0, t0=true: e = 1
        f = 0; at time > 0: f = 1
        x = 0; x' = 1; g = 0; at x >= 3.25: g = 1
        h = 0; at x > 0: h = 1
        i = 0; at x == 0.7: i = 1
        compartment V = 1; species S in V = 6; at time >= 2: V = 3
        """,
        {
            "a": T >= 1,
            "b": T > 1,
            "c": 2 * (T >= 2),
            "d": T >= 0,
            "e": 0 * T,
            "f": T > 0,
            "g": T >= 3.25,
            "h": T > 0,
            "i": T > 0.7,
            "S": [6, 6, 6, 2, 2],
        },
    ),
    "priorities and cascades": (
        """
        a = 0; p = 1; x = 0; x' = 1
        at time >= 1, priority=p, fromTrigger=false: a = 10 * a + 1
        at x >= 1, priority=2, fromTrigger=false: a = 10 * a + 2
        at 2 * time >= 2, priority=3, fromTrigger=false: a = 10 * a + 3, p = 5
        at a > 2, priority=4, fromTrigger=false: a = 10 * a + 4
        at time >= 1 && a < 1, priority=0, persistent=false: a = -1
        b = 0; at time >= 1, priority=0, fromTrigger=true: b = a + 7
        """,
        {"a": 3142 * (T >= 1), "b": 7 * (T >= 1)},
    ),
    "delays": (
        """
        a = 0; at 1.5 after sin(20 * time) > 0.5: a = time
        b = 0; at 1 after time > 0.2 && time < 0.4, persistent=false: b = 1
        c = 0; at 1 after time > 0.2 && time < 0.4, fromTrigger=false: c = time
        d = 0; at 0.5 after time >= 0.5: d = 1
        e = 0; at 1.5 after time > 0.1, priority=1, persistent=false: e = 1
        at 0.1 after time > 1.5, priority=2, persistent=false: e = 2
        f = NaN; next = inf; at time >= 0.5: next = 2; at time >= next: f = 1, next = -inf
        """,
        {
            "a": np.array([0, 0, 0, 1 / 120 + 0.1, 1 / 120 + 0.5]) * np.pi,
            "b": 0 * T,
            "c": 1.2 * (T > 1.2),
            "d": T >= 1,
            "e": T > 1.6,
            "f": [np.nan, np.nan, np.nan, 1, 1],
            "next": [np.inf, 2, 2, -np.inf, -np.inf],
        },
    ),
    "undefined and narrow triggers": (
        """
        x = 0; x' = 1; none = NaN
        a = 0; at x > none, t0=false: a = 1
        b = 0; at time < none || time > none, t0=false: b = 1
        c = 0; at sqrt(x - 1.2) < 1: c = time
        d = 0; at abs(time - 2.2) < 1e-5: d = time
        e = 0; at 1e-5 < abs(x - 1.7): e = time
        """,
        {"a": 0 * T, "b": 0 * T, "c": 1.2 * (T > 1.2), "d": 2.19999 * (T > 2.2), "e": 1.70001 * (T > 1.7)},
    ),
    "thousands of events": (
        """
        n = 0; last = 0; at time - last >= 0.001: n = n + 1, last = time
        x = 1; x' = -1; y = 0; y' = 1; at y > x: y = 0  # at ever shorter intervals, up to time 1
        """,
        {"n": 1000 * T, "x": 1 - T, "y": [0, 0.5, 0, 1, 2.25]},
    ),
    "a DAE with an event": (
        """
        x = 1; x' = 1; var y = 5; 0 = y^3 - x * piecewise(8, x > 3.5, 1)
        seen = 0; at y^3 > 1.7: x = x + 1; at y^3 > 2.5: seen = y^3
        """,
        {"y": np.cbrt([1, 1.5, 3, 32, 42]), "seen": 2.7 * (T > 0.7)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_exact_solutions(tmp_path, name):
    text, expected = MODELS[name]
    for variable, simulated in zip(expected, simulate(tmp_path, text, expected), strict=True):
        np.testing.assert_allclose(simulated, expected[variable], rtol=1e-6, atol=1e-7, err_msg=variable)


def test_amounts(tmp_path):
    text = "compartment c = 2; species A in c = 3; substanceOnly species B in c = 5"
    assert simulate(tmp_path, text, "AB", [0], "AB").tolist() == [[6], [5]]


def test_rounding_does_not_decide_an_output_at_a_jump(tmp_path):
    text = """
        a := piecewise(1, time > 0.3, 0); b := ceil(10 * time); x = 0; x' = 1; c := floor(10 * x)
        k = 1000; d := floor(log10(k)); e := ceil(log(5, k / 8))
    """
    steps = np.arange(11)
    simulated = simulate(tmp_path, text, "abcde", np.linspace(0, 1, 11))
    np.testing.assert_array_equal(simulated, np.broadcast_arrays(steps > 3, steps, steps, 3, 3))


def test_the_command_prints_values_that_are_not_finite(tmp_path, capsys):
    (path := tmp_path / "model.ant").write_text("a = inf; b = -inf; c = NaN")
    assert main(["simulate", str(path), "--times", "0:0:1", "--variables", "a,b,c", "--amounts", ""]) == 0
    assert capsys.readouterr().out == "time\ta\tb\tc\n0.0\tinf\t-inf\tnan\n"


@pytest.mark.slow
def test_a_state_with_an_event_still_to_come_is_not_steady(tmp_path):
    text = "x = 0; x' = goal - x; goal = 1; at 1e6 after x > 0.5: goal = 2"
    assert simulate(tmp_path, text, "x", [np.inf]) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x = 0; at 3 after sin(200 * time) > 0: x = time", "pending at once"),
        ("x = 0; at time > 1: x = 1; at x > 0: x = -1; at x < 0: x = 1", "without end"),
        ("x = 1; x' = piecewise(-1, x > 0, 1)", "without end"),
    ],
)
def test_a_model_that_cannot_be_simulated_fails_with_its_cause(tmp_path, text, cause):
    with pytest.warns(UserWarning, match=cause):
        assert np.isnan(simulate(tmp_path, text, "x")[0, -1])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["01000", "01779"])
def test_cases_of_the_suite(shared, case):
    assert run_case(shared / "sbml_test_suite" / case) == ("passed", "")


@pytest.mark.slow
@pytest.mark.parametrize("place", range(20))
def test_a_sample_of_the_suite(shared, place):
    models = sorted(shared.glob("sbml_test_suite/*/model.xml"))
    assert run_case(models[place * len(models) // 20].parent) == ("passed", "")
