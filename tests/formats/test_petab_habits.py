"""What PEtab files may hold beyond the usual, and mistakes that must not pass unseen."""

import numpy as np
import pandas
import pytest
from petab_files import FIRST, MODEL, SECOND, write
from scipy import stats

import jaxfit
from jaxfit import InputError

# A constant species that begins at 2 v, and one that only conditions set.
WITH_CONSTANTS = MODEL.replace(
    "</listOfSpecies>",
    "".join(
        f'<species id="{name}" compartment="cell" initialConcentration="1" hasOnlySubstanceUnits="false" '
        'boundaryCondition="true" constant="true"/>'
        for name in ("Inf", "NA")
    )
    + "</listOfSpecies>",
).replace(
    "<listOfReactions>",
    '<listOfInitialAssignments><initialAssignment symbol="Inf"><math xmlns="http://www.w3.org/1998/Math/MathML">'
    "<apply><times/><cn>2</cn><ci>v</ci></apply></math></initialAssignment></listOfInitialAssignments>"
    "<listOfReactions>",
)
ONLY_SUPPLY = "parameterId|nominalValue|estimate\nsupply|1.5|0\n"


def predictions(problem, point=None):
    return problem.definition.evaluate_points(point, details=True).details.predicted[0]


def test_species_and_sizes_keep_what_the_pre_equilibration_gave_them(tmp_path):
    """Their names are also words for infinity and for a missing value."""
    formulas = {"inverse": "1 / Inf", "other": "NA", "size": "cell", "rate": "lambda"}
    header = "observableId|preequilibrationConditionId|simulationConditionId|measurement|time\n"
    rows = [f"{name}|{before}|starved|1|2\n" for before in ("fed", "") for name in formulas]
    files = FIRST | {
        "model.xml": WITH_CONSTANTS,
        "parameters.tsv": ONLY_SUPPLY,
        "conditions.tsv": "conditionId|v|NA|cell|lambda\nfed|supply|7|5|0.75\nstarved|0.25|||\n",
        "observables.tsv": "observableId|observableFormula|noiseFormula\n"
        + "".join(f"{name}|{formula}|1\n" for name, formula in formulas.items()),
        "measurements.tsv": header + "".join(rows),
    }
    predicted = predictions(jaxfit.read_problem(write(tmp_path, files)))
    assert predicted == pytest.approx([1 / 3, 7, 5, 0.5, 2, 1, 2, 0.5], rel=1e-12)


def test_names_that_read_as_numbers_in_a_table_of_observables(tmp_path):
    (tmp_path / "model.xml").write_text(WITH_CONSTANTS)
    (tmp_path / "observables.csv").write_text("name,formula\nall,Inf\nshare,A / Inf\n")
    problem = jaxfit.read_problem(tmp_path / "model.xml", observables=tmp_path / "observables.csv")
    table = problem.simulate({"v": 2}, times=[0], variables=["all", "share"])
    assert list(table.iloc[0]) == [0, 4, 0.25]


def test_a_placeholder_may_stand_for_what_a_condition_sets(tmp_path):
    path = write(
        tmp_path,
        FIRST,
        conditions=lambda text: "conditionId|v|A|gain\nfed|supply||3\nstarved|0||4\nspiked|0.5|9.5|5\n",
        measurements=lambda text: text.replace("1;0.5", "-1;v").replace("inf|gamma", "inf|gain"),
    )
    problem, fall = jaxfit.read_problem(path, bounds={"cell": (3, 3)}), np.exp(-0.5)
    expected = [2.5 * fall, 15 * fall, 0.5 - (2 + 7.5 * fall), 18]
    assert predictions(problem) == pytest.approx(expected, rel=1e-7)
    jaxfit.export(problem, None, tmp_path / "out")
    table = pandas.read_csv(tmp_path / "out" / "simulations.tsv", sep="\t")
    assert list(table["observableParameters"][2:]) == ["-1;v", "gain;0"]
    assert "cell" not in (tmp_path / "out" / "parameters.tsv").read_text()


def test_what_changes_no_number_is_passed_over(tmp_path):
    path = write(
        tmp_path,
        FIRST,
        problem=lambda text: text + "  simulation_files: [absent.tsv]\nauthor: somebody\n",
        measurements=("noiseParameters", "noiseParameters|replicate"),
        conditions=lambda text: text.replace("|A\n", "|A|Remarks|turnover\n").replace("9.5", "9.5|as in May"),
    )
    assert repr(jaxfit.read_problem(path)) == "<Problem: 3 free parameters, 4 measurements>"


def test_a_prior_of_version_2_follows_new_bounds(tmp_path):
    table = (
        "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters|"
        "initializationPriorType\nk|0.01|10|0.25|true|normal|0;1|uniform\ndose|3|3|3|true|normal|0;1|\n"
    )
    path = write(tmp_path, SECOND, parameters=lambda text: table)
    evaluation = jaxfit.read_problem(path, bounds={"k": (0.2, 1)}).evaluate()
    assert evaluation.value - evaluation.nllh == pytest.approx(
        -stats.truncnorm.logpdf(0.25, 0.2, 1), abs=1e-9
    )


def test_each_course_begins_at_the_start_of_its_experiment(tmp_path):
    path = write(tmp_path, SECOND, experiments=lambda text: text + "late|3.5|fed\n")
    table = jaxfit.read_problem(path).simulate(variables=["A"])
    late = table[table["condition"] == "late"]
    assert list(late["time"]) == [4, np.inf]
    assert list(late["A"]) == pytest.approx([6 - 5 * np.exp(-0.125), 6], rel=1e-7)


def test_the_conditions_of_another_model_may_name_what_this_one_lacks(tmp_path):
    other = MODEL.replace('"A"', '"B"').replace(">A<", ">B<")
    path = write(
        tmp_path,
        SECOND | {"other.xml": other},
        problem=("sbml}\n", "sbml}\n  two: {location: other.xml, language: sbml}\n"),
        conditions=("A + dose", "A + dose * A"),
        observables=lambda text: text + "second|B|1\n",
        measurements=lambda text: (
            "observableId|experimentId|measurement|time|modelId\nlevel|doses|0|4|one\nsecond|rest|0|3|two\n"
        ),
    )
    assert jaxfit.read_problem(path).definition.measurement_labels() == [
        ("one: level", "one: doses"),
        ("two: second", "two: rest"),
    ]
    with pytest.raises(InputError, match="constraints belong to one model"):
        jaxfit.read_problem(path, constraints=["A < 1 at 2"])


def test_values_without_effect_are_reported(tmp_path):
    with pytest.raises(InputError, match="fixing 'v' would change nothing, as every condition sets it"):
        jaxfit.read_problem(write(tmp_path, FIRST), fix={"v": 2})
    with pytest.warns(UserWarning, match=r"parameters.tsv, line 6.*another table has 'spare'"):
        jaxfit.read_problem(write(tmp_path, FIRST, parameters=lambda text: text + "spare|lin|||1|0||\n"))
    with pytest.raises(InputError, match="'k' and 'lambda' both stand for"):
        jaxfit.read_problem(write(tmp_path, SECOND), fix={"lambda": 2})


def test_bounds_alone_choose_the_scale_as_a_table_does(tmp_path):
    (tmp_path / "model.xml").write_text(WITH_CONSTANTS)
    bounds = {"lambda": (1e-3, 10), "v": (1e-3, 1), "Inf": (4, 6)}
    parameters = jaxfit.read_problem(tmp_path / "model.xml", bounds=bounds).parameters
    assert [(parameters[name].scale, parameters[name].nominal) for name in bounds] == [
        ("log", 0.5),
        ("log", 0),
        ("linear", None),
    ]
