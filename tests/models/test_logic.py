"""Logic-based ODEs against the truth tables of their gates, and the reading of network files."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit.models import logic, logic_ode
from jaxfit.models.sif import read_network

GATES = """
a 1 copy either and1 and2
b 1 either and1 and3
a -1 not and3
b -1 and2
and1 1 both majority
and2 1 xor
and3 1 xor
a 1 and4
b 1 and5
c 1 and4 and5
and4 1 majority
and5 1 majority
"""
TRUTH = {
    "copy": lambda a, b, c: a,
    "not": lambda a, b, c: not a,
    "either": lambda a, b, c: a or b,
    "both": lambda a, b, c: a and b,
    "xor": lambda a, b, c: a != b,
    "majority": lambda a, b, c: a + b + c >= 2,
}
CORNERS = list(itertools.product((0, 1), repeat=3))


@pytest.fixture
def written(tmp_path):
    def write(content):
        (tmp_path / "net.sif").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "net.sif"

    return write


def hill(x, k=0.5, n=3):
    return x**n / (x**n + k**n) * (1 + k**n)


@pytest.mark.slow
def test_gates_follow_their_truth_tables_and_interpolate_between_the_corners(written):
    stimuli = [*CORNERS, (0.3, 0.6, 0.45)]
    conditions = {str(levels): dict(zip("abc", levels, strict=True)) for levels in stimuli}
    table = logic_ode(written(GATES), conditions=conditions).simulate(times=[40])

    def weight(levels, corner):
        return math.prod(hill(x) if on else 1 - hill(x) for x, on in zip(levels, corner, strict=True))

    for node, truth in TRUTH.items():
        expected = [sum(truth(*corner) * weight(levels, corner) for corner in CORNERS) for levels in stimuli]
        np.testing.assert_allclose(table[node], expected, atol=1e-7, err_msg=node)


@pytest.mark.slow
def test_levels_at_or_just_below_zero_have_values_and_gradients(written):
    conditions = {"zero": {"a": 0}, "below": {"a": -1e-9, "b": -1e-9}}
    data = {"condition": list(conditions), "time": [2, 2], "c": [0, 0]}
    problem = logic_ode(written("a 1 b\nb -1 c"), data, conditions=conditions)
    evaluation = problem.evaluate({"n_a_b": 1.5, "n_b_c": 1.5}, gradient=True)
    assert evaluation.value == pytest.approx(2 * (1 - np.exp(-2)) ** 2)
    slopes = dict.fromkeys(problem.parameters, 0) | {"tau_c": -8 * (1 - np.exp(-2)) * np.exp(-2)}
    assert evaluation.gradient == pytest.approx(slopes, rel=1e-5, abs=1e-9)


@pytest.mark.slow
def test_the_built_in_network_follows_its_equations_under_an_inhibitor():
    problem = logic()
    p = {name: parameter.nominal for name, parameter in problem.parameters.items()}
    nodes = ["receptor", "brake", "kinase", "sensor", "factor"]

    def rhs(t, y, stress, free_kinase):
        x = dict(zip(nodes, np.maximum(y, 0), strict=True)) | {"growth": 1, "stress": stress}

        def h(source, target):
            return hill(x[source], p[f"k_{source}_{target}"], p[f"n_{source}_{target}"])

        goals = [
            h("growth", "receptor"),
            h("kinase", "brake"),
            free_kinase * h("receptor", "kinase") * (1 - h("brake", "kinase")),
            h("stress", "sensor"),
            1 - (1 - h("kinase", "factor")) * (1 - h("sensor", "factor")),
        ]
        return (goals - y) / [p[f"tau_{node}"] for node in nodes]

    table = problem.simulate()
    for condition, settings in {"growth": (0, 1), "both_no_kinase": (1, 0)}.items():
        rows = table[table.condition == condition]
        solved = solve_ivp(rhs, (0, 30), np.zeros(5), t_eval=rows.time, args=settings, rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(rows[nodes], solved.y.T, atol=1e-6)
    assert repr(problem) == "<Problem: 19 free parameters, 360 measurements>"
    assert "synthetic" in problem.note


@pytest.mark.parametrize(
    "content",
    [
        "a\t1\tand1\r\nb\t-1\tand1\t\t\r\n\r\nand1\t1\tc",
        "# a gate\na +1 AND1  # first\rb \N{MINUS SIGN}1 and1\rand1 1 c\rand1 1 c\r".encode("utf-16"),
        '"a" 1 "and1"\n"b" -1.0 "and1"\n"and1" 1 "c"\n'.encode("utf-8-sig"),
    ],
)
def test_a_network_reads_the_same_however_it_was_saved(written, content):
    assert read_network(written(content)) == {"a": [], "b": [], "c": [{("a", True), ("b", False)}]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n# nothing\n", ": there is no interaction"),
        (b"PK\x03\x04\0\0", ": this is not a text file"),
        ("a 1 b\n\na,1,c", ", line 3: expected a source, 1 or -1, and a target"),
        ("a activates b", ", line 1: the sign must be 1 .* not 'activates'"),
        ("a 1 b c 1 d", ", line 1: '1' cannot name a node"),
        ("a 1 b,c", ", line 1: 'b,c' cannot name a node"),
        ("a 1 b#2", ", line 1: 'b#2' cannot name a node"),
        ("a 10 b", ", line 1: the sign must be 1"),
        ("a 1 time", ", line 1: 'time' names a column"),
        ("a 1 and\nand 1 b", ", line 1: an AND node needs a number"),
        ("a 1 b\nand1 1 b", ", line 2: the AND node 'and1' has no input"),
        ("a 1 b\na 1 and1", ", line 2: the AND node 'and1' has no output"),
        ("a 1 and1\nand1 -1 b", ", line 2: the output of 'and1' must be 1"),
        ("a 1 and1\nand1 1 and2\nand2 1 b", ", line 2: one AND node leads to another"),
        ("a 1 and1\na -1 and1\nand1 1 b", ", line 2: 'and1' needs 'a' both on and off"),
        ("a_b 1 c\na 1 b_c", ": 'k_a_b_c' would mean two things"),
    ],
)
def test_a_malformed_file_is_refused_with_its_line_and_cause(written, content, message):
    with pytest.raises(jaxfit.InputError, match=f"net.sif{message}"):
        logic_ode(written(content))


def test_a_missing_file_and_a_misspelt_inhibitor_are_refused(written, tmp_path):
    with pytest.raises(jaxfit.InputError, match=r"none\.sif: cannot read the file"):
        logic_ode(tmp_path / "none.sif")
    with pytest.raises(jaxfit.InputError, match="b_inhibition"):
        logic_ode(written("a 1 b"), conditions={"drug": {"b_inhibitor": 1}})
