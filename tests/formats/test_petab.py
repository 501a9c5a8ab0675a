"""PEtab problems of our own, against their analytic solutions."""

import json
import re

import jax
import numpy as np
import pandas
import pytest
from petab_files import FIRST, SECOND, write
from scipy import stats

import jaxfit
from jaxfit import InputError
from jaxfit.cli import main


def predictions(problem, point=None):
    return problem.definition.evaluate_points(point, details=True).details.predicted[0]


def first_by_hand(k=0.25, gamma=2.5):
    fall, rest = np.exp(-2 * k), 1.5 / k
    return np.array(
        [gamma * fall, gamma * rest * fall, 0.5 / k * (1 - fall) + 9.5 * fall + 0.5, gamma * rest]
    )


def second_by_hand(k=0.25, dose=3):
    rest, after_first = dose / 2 / k, np.exp(-3 * k) + dose
    at_four = rest + (after_first * np.exp(-2 * k) + dose - rest) * np.exp(-k)
    return np.array([rest, rest * np.exp(-2 * k), after_first, at_four, rest, np.exp(-2 * k)])


NLLH = -stats.norm.logpdf([1.5, 9.25, 7.5, 14.5], first_by_hand(), [0.5, 0.5, 0.25, 0.5]).sum()
VALUE = NLLH - stats.norm.logpdf(np.log10(0.25), -0.5, 0.75)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return write(tmp_path_factory.mktemp("petab"), FIRST)


def test_version_1_from_the_command_line(first, tmp_path, capsys):
    assert main(["evaluate", str(first), "--json", "--simulations", str(tmp_path / "out.tsv")]) == 0
    [point] = json.loads(capsys.readouterr().out)["points"]
    assert (point["value"], point["nllh"]) == pytest.approx((VALUE, NLLH), rel=1e-6)
    table = pandas.read_csv(tmp_path / "out.tsv", sep="\t")
    assert list(table["simulation"]) == pytest.approx(first_by_hand(), rel=1e-7)
    assert list(table["simulationConditionId"]) == ["starved", "starved", "spiked", "fed"]


def test_version_2_has_periods_and_its_own_start_times(tmp_path):
    problem = jaxfit.read_problem(write(tmp_path, SECOND))
    assert predictions(problem, {"k": 0.4}) == pytest.approx(second_by_hand(0.4), rel=1e-7)
    with pytest.raises(InputError, match="before the start of 'rest'"):
        problem.simulate(times=[-1, 0], condition="rest")


@pytest.mark.slow
def test_the_gradient_passes_through_periods(tmp_path):
    def cost(x):
        return np.sum(second_by_hand(*x) ** 2) / 2

    gradient = jaxfit.read_problem(write(tmp_path, SECOND)).evaluate(gradient=True).gradient
    x = np.array([0.25, 3])
    assert list(gradient.values()) == pytest.approx(
        [(cost(x + h) - cost(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("files", [FIRST, SECOND], ids=["1", "2"])
def test_a_problem_lowers_for_cuda_with_nothing_left_on_the_host(tmp_path, files, float64):
    problem = jaxfit.read_problem(write(tmp_path, files))
    program, points = jax.jit(jax.vmap(problem.value)), np.ones((8, len(problem.parameters)))
    module = program.trace(points).lower(lowering_platforms=("cuda",)).as_text()
    assert "xla.gpu.ptx" in module
    assert not any(word in module for word in ("stablehlo.while", "callback", "lapack", "@jaxfit"))


def test_courses_of_any_id(first):
    problem = jaxfit.read_problem(first)
    table = problem.simulate(
        times=[2], condition="fed:starved", variables=["A", "v", "turnover"], amounts=["A"]
    )
    level = 6 * np.exp(-0.5)
    assert list(table.iloc[0]) == pytest.approx([2, 2 * level, 0, -0.5 * level], rel=1e-7)
    with pytest.raises(InputError, match="differ between its measurements"):
        problem.simulate(variables=["level"])


@pytest.mark.slow
def test_two_models_share_their_parameters(tmp_path):
    rows = "observableId|experimentId|measurement|time|modelId\nlevel|rest|0|3|one\nlevel||0|2|two\n"
    path = write(
        tmp_path,
        SECOND | {"other.xml": SECOND["model.xml"].replace('Concentration="1"', 'Concentration="4"')},
        problem=("sbml}\n", "sbml}\n  two: {location: other.xml, language: sbml}\n"),
        measurements=lambda text: rows,
    )
    problem = jaxfit.read_problem(path)
    assert predictions(problem, {"k": 0.4}) == pytest.approx(second_by_hand(0.4)[[1, 5]] * [1, 4], rel=1e-7)
    jaxfit.export(problem, {"k": 0.4}, tmp_path / "out")
    assert len(list((tmp_path / "out").glob("model_*.xml"))) == 2


@pytest.mark.slow
def test_other_measurements_and_a_constant_of_the_model(first, tmp_path):
    data = {"observableId": ["level"], "simulationConditionId": ["spiked"], "measurement": [1], "time": [2]}
    data |= {"observableParameters": ["gamma;0"], "noiseParameters": ["E"]}
    problem = jaxfit.read_problem(first, fix={"cell": 7}).replace(data=data)
    assert predictions(problem) == pytest.approx(2.5 * (first_by_hand()[2] - 0.5), rel=1e-7)


def as_in_a_german_spreadsheet(text):
    header, *rows = (line.split("|") for line in text.splitlines())
    header = [name if len(name) == 1 else name.upper() for name in header]
    cells = ([re.sub(r"(\d)\.(\d)", r"\1,\2", cell) for cell in row] for row in rows)
    lines = [";".join(f'"{cell}"' if ";" in cell else cell for cell in row) for row in (header, *cells)]
    return "\ufeffExperiment of May\r\n\r\n" + "\r\n\r\n".join(lines)


def test_tables_as_people_save_them(tmp_path):
    changes = dict.fromkeys(
        ("parameters", "conditions", "observables", "measurements"), as_in_a_german_spreadsheet
    )
    problem = jaxfit.read_problem(write(tmp_path, FIRST, **changes))
    assert problem.evaluate().value == pytest.approx(VALUE, rel=1e-6)


@pytest.mark.slow
def test_a_fit_is_written_back(first, tmp_path, capsys):
    out = tmp_path / "fitted"
    assert main(["fit", str(first), "--algorithm", "lm", "--export", str(out), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    best = result["best_parameters"]
    assert result["best_value"] < VALUE
    again = write(tmp_path / "again", FIRST)
    for name in ("parameters.tsv", "model.xml"):
        (again.parent / name).write_bytes((out / name).read_bytes())
    assert jaxfit.read_problem(again).evaluate().value == pytest.approx(result["best_value"], abs=1e-6)
    assert pandas.read_csv(out / "parameters.tsv", sep="\t")["objectivePriorParameters"][0] == "-0.5;0.75"
    table = pandas.read_csv(out / "simulations.tsv", sep="\t")
    assert "measurement" not in table
    assert list(table["simulation"]) == pytest.approx(first_by_hand(best["lambda"], best["gamma"]), rel=1e-6)
    alone = jaxfit.read_problem(out / "model.xml")
    assert alone.parameters["lambda"].lower == pytest.approx(best["lambda"], rel=1e-14)
    assert main(["fit", str(first), "--export", str(out)]) == 2
    assert "exists already" in capsys.readouterr().err


BOMB = "a: &a [x, x]\n" + "".join(
    f"{'a' * (n + 1)}: &{'a' * (n + 1)} [*{'a' * n}, *{'a' * n}]\n" for n in range(1, 60)
)


@pytest.mark.parametrize(
    ("files", "change", "message"),
    [
        (
            FIRST,
            {"measurements": ("level||fed", "levl||fed")},
            r"measurements.tsv, line 5.*Did you mean 'level'",
        ),
        (FIRST, {"measurements": ("|spiked", "|Spiked")}, r"measurements.tsv, line 4.*Did you mean 'spiked'"),
        (FIRST, {"measurements": ("|inf|gamma", "|inf|gama")}, r"line 5.*Did you mean 'gamma'"),
        (FIRST, {"measurements": ("1;0.5", "1")}, r"line 4.*2 placeholders"),
        (FIRST, {"measurements": ("|0.25", "|0")}, r"line 4.*noise level must be above 0"),
        (FIRST, {"measurements": ("9.25", "")}, r"line 3.*finite number"),
        (FIRST, {"measurements": ("|inf", "|-1")}, r"line 5.*before the start"),
        (FIRST, {"measurements": ("noiseParameters", "noiseParameter")}, r"Did you mean 'noiseParameters'"),
        (FIRST, {"measurements": ("|time", "|tme")}, r"no column 'time'. Is it 'tme'"),
        (FIRST, {"observables": ("* A", "* AA")}, r"observables.tsv, line 2.*Did you mean 'A'"),
        (FIRST, {"observables": ("* A", "* exec('1')")}, r"line 2.*unknown function 'exec'"),
        (
            FIRST,
            {"observables": ("Parameter2", "Parameter3")},
            r"line 2.*observableParameter2_level is missing",
        ),
        (FIRST, {"conditions": ("|v|", "|cel|")}, r"conditions.tsv, column 'cel'.*Did you mean 'cell'"),
        (FIRST, {"conditions": ("|v|", "|turnover|")}, r"cannot be set"),
        (FIRST, {"conditions": ("supply", "suply")}, r"conditions.tsv, line 2.*Did you mean 'supply'"),
        (FIRST, {"conditions": ("starved", "fed")}, r"line 3: the condition 'fed' has a row already"),
        (FIRST, {"parameters": ("0.01|100", "100|0.01")}, r"parameters.tsv, line 3.*above the upper bound"),
        (FIRST, {"parameters": ("1.5|0", "|0")}, r"line 5.*needs a value"),
        (FIRST, {"parameters": ("E|lin", "E|linn")}, r"line 4.*Did you mean 'lin'"),
        (FIRST, {"parameters": (";0.75", "")}, r"line 2.*takes mean and sd"),
        (FIRST, {"problem": ("[model.xml]", "[absent.xml]")}, r"absent.xml.*No such file"),
        (FIRST, {"problem": ("[model.xml]", "['https://example.invalid/m.xml']")}, r"nothing is fetched"),
        (FIRST, {"problem": ("condition_files", "conditions_files")}, r"Did you mean 'condition_files'"),
        (FIRST, {"problem": ("version: 1", "version: 3")}, r"format_version"),
        (FIRST, {"problem": ("problems:", "problems: [")}, r"problem.yaml, line \d+: it is not valid YAML"),
        (FIRST, {"problem": lambda text: text + "x: !!python/object/apply:os.getcwd []"}, r"not valid YAML"),
        (FIRST, {"problem": lambda text: text + "x: " + "[" * 5000}, r"nested too deeply"),
        (FIRST, {"problem": lambda text: BOMB + f"format_version: *{'a' * 60}"}, r"format_version must be"),
        (FIRST, {"problem": ("[model.xml]", '["a\\0"]')}, r"must name files"),
        (FIRST, {"parameters": ("lambda|", "lamda|")}, r"parameters.tsv, line 2.*Did you mean 'lambda'"),
        (FIRST, {"observables": ("* A", "* t")}, r"line 2.*The time is written 'time'"),
        (SECOND, {"mapping": ("lambda", "lamda")}, r"mapping.tsv, line 2.*Did you mean 'lambda'"),
        (FIRST, {"problem": lambda text: text + "#" * 2**20}, r"at most 1 MB"),
        (SECOND, {"problem": ("language: sbml", "language: pysb")}, r"'pysb'. Export it as SBML"),
        (
            SECOND,
            {"problem": lambda text: text + "extensions: {sciml: {required: true}}"},
            r"'sciml' is not supp",
        ),
        (SECOND, {"experiments": ("1|bolus", "1|bolos")}, r"experiments.tsv, line 6.*Did you mean 'bolus'"),
        (SECOND, {"experiments": ("3|fed", "3|bolus")}, r"line 8: two conditions set 'A'"),
        (SECOND, {"measurements": ("rest|0|3", "rests|0|3")}, r"line 3.*Did you mean 'rest'"),
        (SECOND, {"conditions": ("starved|v", "starved|vv")}, r"conditions.tsv, line 3.*Did you mean 'v'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input_names_its_place(tmp_path, files, change, message):
    with pytest.raises(InputError, match=message):
        jaxfit.read_problem(write(tmp_path, files, **change))
