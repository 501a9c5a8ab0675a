"""The formula language: its values, its names and its errors."""

import math
import re

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from jaxfit import InputError
from jaxfit.formulas.evaluate import evaluate
from jaxfit.formulas.parse import MAX_CHARACTERS, MAX_DEPTH, parse
from jaxfit.formulas.tree import names, rewrite, symbol

pytestmark = pytest.mark.usefixtures("float64")


def value_of(text, **values):
    return float(evaluate([parse(text, "test")], lambda leaf: values[leaf.detail or "time"])[0])


def test_the_math_cases_of_petab(shared):
    """Each is computed twice: folded by the parser, and through JAX with a name for each number."""
    cases = yaml.safe_load((shared / "petab_test_suite/v2.0.0/math_tests.yaml").read_text())["cases"]
    assert len(cases) > 90
    for case in cases:
        text, values = str(case["expression"]), {"a": 3.0, "b": 7.0}
        expected = 21.0 if case["expected"] == "a * b" else float(case["expected"])

        def named(match, values=values):
            values[name := f"n{len(values)}"] = float(match[0])
            return name

        unfolded = re.sub(r"\b\d+(\.\d+)?(e[-+]?\d+)?", named, text)
        for form in (text, unfolded):
            assert value_of(form, **values) == pytest.approx(expected, rel=1e-14, abs=1e-15), form


@pytest.mark.parametrize("name", "lambda gamma beta E I S N t pi exp if import __class__".split())
def test_words_of_python_and_sympy_are_plain_names(name):
    assert value_of(f"2 * {name} + time", **{name: 3.0, "time": 1.0}) == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("a.b", "'.' at character 2"),
        ("1,5 * x", "decimal mark"),
        ("2 x", "an operator"),
        ("(a + b", "its end"),
        ("", "its end"),
        ("a < b < c", "&& or ||"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("piecewise(1, a)", "piecewise takes"),
        ("(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "nested at most"),
        ("-" * 10_000 + "x", "nested at most"),
        ("x" * (MAX_CHARACTERS + 1), "at most"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas_are_refused(text, message):
    with pytest.raises(InputError, match=r"^table\.tsv, line 3: ") as error:
        parse(text, "table.tsv, line 3")
    assert message in str(error.value)


def test_a_long_sum_needs_no_recursion():
    formula = parse(" + ".join(f"x{i}" for i in range(5000)), "test")
    [renamed] = rewrite([formula], lambda node: symbol("y") if node.op == "symbol" else None)
    assert len(names("symbol", formula)) == 5000
    assert names("symbol", renamed) == ["y"]


@given(*[st.floats(0.1, 3)] * 3)
def test_precedence_is_that_of_arithmetic(a, b, c):
    actual = value_of("-a^2 + b / c * a - 2 ** -b + log(a, 2) - a - b", a=a, b=b, c=c)
    assert np.isclose(actual, -(a**2) + b / c * a - 2**-b + math.log2(a) - a - b, rtol=1e-12, atol=1e-12)
