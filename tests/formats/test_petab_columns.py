"""Columns of PEtab's tables that other tools read, conditions without effect, and implied priors."""

import pytest

import jaxfit
from jaxfit import InputError, Parameter, Prior
from jaxfit.analysis.sampling.posterior import prior_of

MEASUREMENTS = "observableId|simulationConditionId|time|measurement"
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
FILES = {
    "problem.yaml": """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.ant]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
""",
    "model.ant": "species D = dose, R = 0\n-> R; 2\nR -> ; (k + D) * R\nk = 0.5; dose = 0; solvent = 0\n",
    "conditions.tsv": "conditionId|dose\npre|0\nc|3\n",
    "observables.tsv": "observableId|observableFormula|noiseFormula\no|R|0.1\n",
    "measurements.tsv": f"{MEASUREMENTS}\no|c|1|0.675\n",
    "parameters.tsv": f"{PARAMETERS}\nk|log10|0.001|10|0.5|1\n",
}


@pytest.fixture
def read(tmp_path):
    def read(**tables):
        for name, text in (FILES | {f"{stem}.tsv": text for stem, text in tables.items()}).items():
            (tmp_path / name).write_text(text.replace("|", "\t"))
        return jaxfit.read_problem(tmp_path / "problem.yaml")

    return read


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        (
            "measurements",
            f"{MEASUREMENTS}|measurementType|censoringBounds\no|c|1|0|right-censored|7\no|c|5|6||\n",
            "line 2, column 'measurementType': 'right-censored' would be ignored",
        ),
        (
            "measurements",
            f"{MEASUREMENTS}|observableTransformation\no|c|0|10|log10\n",
            "line 2, column 'observableTransformation': 'log10' is not what the observable table says",
        ),
        ("measurements", f"{MEASUREMENTS}|noiseDistribution\no|c|0|10|laplace\n", "'laplace' is not what"),
        ("measurements", f"{MEASUREMENTS}|sd\no|c|0|10|0.2\n", "unknown column 'sd'"),
        (
            "measurements",
            f"{MEASUREMENTS}|useData\no|c|0|1|True\no|c|1|9|False\n",
            "unknown column 'useData'",
        ),
        (
            "measurements",
            f"{MEASUREMENTS}|preequilibrationConditionId\no|c|1|0.675|pre\n",
            "conditions.tsv, column 'dose': in 'c', setting 'dose' changes nothing.*set 'D' itself",
        ),
        ("conditions", "conditionId|solvent\npre|0\nc|3\n", "setting 'solvent' changes nothing"),
        (
            "observables",
            "observableId|observableFormula|noiseFormula|log\no|R|1|yes\n",
            "unknown column 'log'",
        ),
        ("parameters", f"{PARAMETERS}|priorType\nk|lin|0|1|1|1|logNormal\n", "a prior in objectivePriorType"),
        ("parameters", f"{PARAMETERS}\nloss_rate|lin|0|1|1|1\n", "has 'loss_rate'.*No table sets k"),
    ],
)
def test_what_would_be_ignored_is_refused(read, table, text, message):
    with pytest.raises(InputError, match=message):
        read(**{table: text})


def test_columns_that_change_nothing_are_read(read):
    columns = "observableTransformation|noiseDistribution|useData|plateId|operator"
    problem = read(measurements=f"{MEASUREMENTS}|{columns}\no|c|1|0.675|lin|normal|True|7|Kim\n")
    assert list(problem.measurements["measurement"]) == [0.675]


def test_a_control_beside_settings_that_work_is_reported(read):
    with pytest.warns(UserWarning, match="column 'solvent': setting 'solvent' changes nothing"):
        read(conditions="conditionId|dose|solvent\npre|0|1\nc|3|0\n")


def test_a_uniform_prior_without_parameters_is_flat_on_linear_scale(read):
    table = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters\nk|log10|0.001|10|0.5|1|{{}}|\n"
    prior = read(parameters=table.format("uniform")).parameters["k"].prior
    assert (repr(prior), prior.density.on_linear_scale) == (repr(Prior("uniform", 0.001, 10)), True)
    assert read(parameters=table.format("parameterScaleUniform")).parameters["k"].prior is None


@pytest.mark.parametrize("bounds", ["lin|0|inf", "lin|-inf|inf", "log10|0.001|inf"])
def test_an_infinite_bound_gives_no_prior(read, bounds):
    assert prior_of(read(parameters=f"{PARAMETERS}\nk|{bounds}|0.5|1\n").parameters["k"]) is None


def test_words_and_missing_cells_mean_what_they_do_in_other_tables(read):
    table = f"{PARAMETERS}|objectivePriorType\nk|LOG 10|0.001|10|0.5|yes|NA\n"
    assert read(parameters=table).parameters["k"] == Parameter(0.001, 10, scale="log", nominal=0.5)
    with pytest.raises(InputError, match="line 2, column 'estimate': it is empty"):
        read(parameters=table.replace("yes", "NA"))


@pytest.mark.parametrize("word", ["none", "null", "?", "-", "#N/A", "missing"])
def test_a_word_for_an_unknown_choice_does_not_select_the_default(read, word):
    columns = "objectivePriorType|objectivePriorParameters"
    with pytest.raises(InputError, match="line 2, column 'objectivePriorType': unknown entry"):
        read(parameters=f"{PARAMETERS}|{columns}\nk|log10|0.001|10|0.5|1|{word}|-1;0\n")
    with pytest.raises(InputError, match="line 2, column 'parameterScale': unknown entry"):
        read(parameters=f"{PARAMETERS}\nk|{word}|0.001|10|0.5|1\n")
    with pytest.raises(InputError, match="line 2, column 'noiseDistribution': unknown entry"):
        read(observables=f"observableId|observableFormula|noiseFormula|noiseDistribution\no|R|0.1|{word}\n")
