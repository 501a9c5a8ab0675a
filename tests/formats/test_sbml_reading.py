"""What a model file may hold, what is refused, and what is written back."""

import math
import sys

import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfit import InputError
from jaxfit.formats.sbml import text as limits
from jaxfit.formats.sbml.build import build_model
from jaxfit.formats.sbml.equations import UNCHANGED, Overrides
from jaxfit.formats.sbml.files import read_network, with_values
from jaxfit.formulas.calculus import as_line, derivative
from jaxfit.formulas.parse import parse
from jaxfit.formulas.tree import ONE, apply, argument, number, substitute, symbol

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'


def document(body, attributes=""):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {attributes}>\n'
        f"<model>\n{body}\n</model></sbml>"
    )


def with_rule(mathml, functions=""):
    return document(
        (f"<listOfFunctionDefinitions>{functions}</listOfFunctionDefinitions>" if functions else "")
        + '<listOfParameters><parameter id="x" constant="false"/>'
        '<parameter id="speed" value="2" constant="true"/></listOfParameters>\n'
        f'<listOfRules><assignmentRule variable="x">{MATH.format(mathml)}</assignmentRule></listOfRules>'
    )


def mathml(formula):
    written = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return written[written.index(">", written.index("<math")) + 1 : written.rindex("</math>")]


def function(name, formula):
    return f'<functionDefinition id="{name}">{MATH.format(mathml(formula))}</functionDefinition>'


@pytest.fixture
def read(tmp_path):
    def read(text, name=None, encoding="utf-8"):
        path = tmp_path / (name or ("m.xml" if text.startswith("<") else "m.ant"))
        path.write_text(text, encoding=encoding)
        return read_network(path)

    return read


def value(network, name="x"):
    return build_model(network).resolved(symbol(name)).detail


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        *{"plus()": 0, "times()": 1, "and()": 1, "or()": 0, "xor()": 0, "plus(3)": 3, "or(3)": 1}.items(),
        *{"lt(1, 2, 3)": 1, "lt(1, 3, 2)": 0, "eq(2, 2, 3)": 0, "xor(true, true, true)": 1}.items(),
        *{"root(3, -8)": -2, "sqrt(speed)": 2**0.5, "log(2, 8)": 3, "log10(1000)": 3}.items(),
        *{"quotient(-7, 2)": -3, "rem(-7, 2)": -1, "implies(true, false)": 0, "implies(0, 0)": 1}.items(),
        *{"max(1, 5, 2)": 5, "min(4)": 4, "factorial(5)": 120, "ceil(-1.5)": -1, "true + true": 2}.items(),
        *{"arccot(2)": math.atan(0.5), "sech(1)": 1 / math.cosh(1), "avogadro": 6.02214179e23}.items(),
        *{"piecewise(1, false, 2, speed)": 2, "piecewise(7)": 7, "piecewise(1, false)": math.nan}.items(),
        *{"-INF": -math.inf, "NaN": math.nan, "rateOf(speed)": 0, "exponentiale^pi": math.e**math.pi}.items(),
    ],
)
def test_mathml(read, formula, expected):
    assert value(read(with_rule(mathml(formula)))) == pytest.approx(expected, rel=1e-14, nan_ok=True)


def test_numbers_are_read_exactly(read):
    assert value(read(with_rule('<cn type="e-notation">1.1<sep/>-23</cn>'))) == 1.1e-23
    assert value(read(with_rule('<cn type="rational">1<sep/>3</cn>'))) == 1 / 3


def test_functions_come_in_any_order_and_their_variables_shadow(read):
    functions = function("f", "lambda(speed, b, g(b, speed))") + function("g", "lambda(a, b, a - b)")
    assert value(read(with_rule(mathml("f(10, speed)"), functions))) == -8


DOUBLING = function("f0", "lambda(a, sin(a))") + "".join(
    function(f"f{n + 1}", f"lambda(a, f{n}(f{n}(a)))") for n in range(60)
)
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
REFUSED = {
    "delay equations": with_rule(f"<apply>{SYMBOL.format('delay')}<ci>speed</ci><cn>1</cn></apply>"),
    "line 5, assignment rule for 'x': unknown identifier 'sped'. Did you mean 'speed'": with_rule(
        "<ci>sped</ci>"
    ),
    "unknown function 'f'": with_rule(mathml("f(1)")),
    "f takes 1 arguments": with_rule(mathml("f(1, 2)"), function("f", "lambda(a, a)")),
    "calls itself": with_rule(mathml("f(1)"), function("f", "lambda(a, f(a))")),
    "at most 20000 operations": with_rule(mathml("f60(speed)"), DOUBLING),
    "divide cannot take 1": with_rule("<apply><divide/><cn>1</cn></apply>"),
    "line 5: the SBML is not valid": with_rule("<apply><curl/><cn>1</cn></apply>"),
    "Element 'listOfSurprises' is not part": document("<listOfSurprises/>"),
    "in a circle: x -> x": with_rule(mathml("x + 1")),
    "package 'comp'": document("<comp:listOfSubmodels/>", PACKAGE.format("comp", "true")),
    "package 'fbc'": document("<fbc:listOfObjectives/>", PACKAGE.format("fbc", "false")),
    "nested at most 500": with_rule("<apply><minus/>" * 100_000 + "<cn>1</cn>" + "</apply>" * 100_000),
    "at most 5000 operands": with_rule("<apply><plus/>" + "<cn>1</cn>" * 200_000 + "</apply>"),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.xml">]><sbml>&e;</sbml>',
    "the XML is broken": document("<listOfParameters>"),
    "begins with <html>": "<html/>",
    "the file is empty": "",
    "parameter 'k': it has no value": "x' = k; x = 1",
    "no variable is left": with_rule(mathml("speed"))
    .replace("assignmentRule", "algebraicRule")
    .replace(' variable="x"', ""),
    "an initial value depends on it": "var a = 1; 0 = a^3 + a - 3; b' = 1; b = a",
    "`import` is not followed": 'import "other.ant"',
    "brackets 100 deep": "x = " + "(" * 100_000 + "1" + ")" * 100_000,
    "2000 operators": "x = " + "1+" * 100_000 + "1",
    "1000 submodels": "model m0() x = 1; end\n"
    + "".join(f"model m{n + 1}() A: m{n}(); B: m{n}(); end\n" for n in range(40)),
    "line 1: a formula may chain": f'<sbml level="1"><parameterRule formula="{"1+" * 100_000}1"/></sbml>',
    "line 2": "x = 1\ny = = 2",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, message):
    with pytest.raises(InputError, match=r"m\.(xml|ant)") as raised:
        value(read(REFUSED[message]))
    assert message in str(raised.value)


def test_submodels_of_antimony_are_flattened(read):
    text = """
        model part() k = 2; end
        model *whole() A: part(); B: part(); A.k is a; B.k is b; b = 3; x := a * b; end
    """
    assert value(read(text)) == 6


def test_the_longest_sum_and_a_long_chain_of_rules_are_read(read):
    assert value(read(with_rule("<apply><plus/>" + "<ci>speed</ci>" * 4990 + "</apply>"))) == 9980
    parameters = "".join(f'<parameter id="x{n}" value="0" constant="false"/>' for n in range(3001))
    rules = "".join(
        f'<assignmentRule variable="x{n}">{MATH.format(mathml(f"x{n + 1} + 1"))}</assignmentRule>'
        for n in range(3000)
    )
    chain = f"<listOfParameters>{parameters}</listOfParameters><listOfRules>{rules}</listOfRules>"
    assert value(read(document(chain)), "x0") == 3000


def test_files_that_cannot_be_read(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot read the model"):
        read_network(tmp_path / "absent.xml")
    with pytest.raises(InputError, match=r"writeSBML\(\).*bionetgen run -i egfr.bngl.*egfr_sbml.xml"):
        read("begin model", "egfr.bngl")
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(InputError, match=r"pip install '\.\[antimony\]'"):
        read("x = 1")
    monkeypatch.setattr(limits, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="may have at most"):
        read(with_rule("<cn>1</cn>"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "ISO-8859-1"])
def test_encodings(read, encoding):
    text = with_rule("<cn>3</cn>").replace("<model>", '<model name="µ">').replace("UTF-8", encoding)
    assert value(read(text, encoding=encoding)) == 3


LAYOUT = (
    '<layout:listOfLayouts><layout:layout layout:id="map">'
    '<layout:dimensions layout:width="1" layout:height="1"/></layout:layout></layout:listOfLayouts>'
)


def test_a_layout_is_passed_over_and_a_constraint_is_warned_of(read):
    assert read(document(LAYOUT, PACKAGE.format("layout", "false"))).ids == ()
    with pytest.warns(UserWarning, match="constraints are not checked"):
        read("x = 1; constraint: x < 2")


CONVERSION = "compartment c = 2; species A in c = 3, B in c = k; R: A -> 2 B; c * k * A; k = 0.5; z := 2 * k"


def converted(network, level, version):
    parsed = libsbml.readSBMLFromString(network.text)
    assert parsed.setLevelAndVersion(level, version, False)
    return parsed


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 2), (2, 3), (2, 4), (2, 5), (3, 1)])
def test_every_level_gives_the_same_rates(read, level, version):
    parsed = converted(read(CONVERSION.replace("= k;", "= 0;")), level, version)
    built = build_model(read(libsbml.writeSBMLToString(parsed)))
    assert built.model.initial == {"A": 3, "B": 0}
    np.testing.assert_allclose(built.model.rhs(0.0, np.array([3.0, 0.0]), {}), [-1.5, 3])


def test_stoichiometry_math_local_parameters_and_fast_reactions(read):
    parsed = converted(read(CONVERSION), 2, 4)
    reaction = parsed.getModel().getReaction("R")
    reaction.getProduct(0).createStoichiometryMath().setMath(libsbml.parseL3Formula("k + time"))
    local = reaction.getKineticLaw().createParameter()
    local.setId("k"), local.setValue(7)
    network = read(libsbml.writeSBMLToString(parsed))
    assert (network.constants, network.quantities["R.k"].value) == ({"c": 2, "k": 0.5}, 7)
    rhs = build_model(network, Overrides({"R.k": argument("a")})).model.rhs
    np.testing.assert_allclose(rhs(1.0, np.array([3.0, 0.0]), {"a": 10.0}), [-30, 45])
    assert read(with_values(network, {"R.k": 9})).quantities["R.k"].value == 9
    reaction.setFast(True)
    with pytest.raises(InputError, match="reaction 'R': fast reactions"):
        read(libsbml.writeSBMLToString(parsed))


@pytest.mark.parametrize("values", [{"k": 4.0}, {"B": 1.5, "c": 8.0}, {"A": 0.1, "C": 5.0}, {"c": 3.0}])
def test_written_values_act_as_overrides_do(read, values):
    network = read(CONVERSION + "; species C in c = 6 / c; C -> ; C")
    overridden = build_model(network, Overrides({name: number(new) for name, new in values.items()}))
    written = build_model(read(with_values(network, values | {"sigma": 1.0})))
    assert written.model.initial == overridden.model.initial != build_model(network).model.initial


def test_an_override_covers_a_missing_value_and_cannot_set_a_rule(read):
    network = read("x' = k; x = 1; y := 2 * x")
    chosen = apply("if", argument("sets"), argument("value"), UNCHANGED)
    rhs = build_model(network, Overrides({"k": chosen})).model.rhs
    assert rhs(0.0, np.ones(1), {"sets": 1.0, "value": 4.0})[0] == 4
    with pytest.raises(InputError, match="'y': the model determines it"):
        build_model(network, Overrides({"k": ONE, "y": ONE}))


X = symbol("x")
SMOOTH = "sqrt exp ln sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh arcsech abs".split()
PAIRS = [f"x {op} x^2" for op in "+-*/^"] + ["min(x, 1 - x) * max(x, 2 * x)", "piecewise(x, x > 1, -x^3)"]


def at(formula, x):
    return substitute(formula, {X: number(x)}).detail


@pytest.mark.parametrize("text", [f"{name}(x / 2)" for name in SMOOTH] + PAIRS)
@given(x=st.floats(0.1, 0.45))
def test_derivatives_of_formulas_agree_with_differences(text, x):
    formula = parse(text, "")
    difference = (at(formula, x + 1e-6) - at(formula, x - 1e-6)) / 2e-6
    assert at(derivative(formula, lambda leaf: ONE), x) == pytest.approx(difference, rel=1e-6, abs=1e-8)


def test_slope_and_offset_of_a_linear_formula():
    assert as_line(parse("3 - 2 * (x - 4) / 4 + -x * 2", ""), X) == (number(-2.5), number(5))
    assert [as_line(parse(text, ""), X) for text in ("x * x", "1 / x", "abs(x)")] == [None] * 3
