"""The three-step pathway, the circadian clock and NF-kB, against their PEtab form."""

import numpy as np
import pandas
import pytest

import jaxfit
from jaxfit.models.circadian import circadian
from jaxfit.models.nfkb import nfkb
from jaxfit.models.synthetic import with_synthetic_data
from jaxfit.models.three_step import three_step

BUILDERS = {"three_step_pathway": three_step, "circadian": circadian, "nfkb": nfkb}
MEASUREMENTS = {"three_step_pathway": 2688, "circadian": 80, "nfkb": 72}
each_problem = pytest.mark.parametrize("name", BUILDERS)


def read(path):
    return pandas.read_csv(path, sep="\t")


def on_published_data(folder):
    rows = read(folder / "measurements.tsv").rename(columns={"simulationConditionId": "condition"})
    rows["variable"] = rows.observableId.str.removeprefix("obs_")
    wide = rows.pivot(index=["condition", "time"], columns="variable")
    return BUILDERS[folder.name](wide["measurement"].join(wide["noiseParameters"].add_suffix("_SD")))


@pytest.mark.slow
@each_problem
def test_chi2_matches_the_reference(shared, name):
    folder = shared / "problems" / name
    evaluation = on_published_data(folder).replace(rtol=1e-10).evaluate(folder / "points.tsv")
    expected = read(folder.parent / "reference.tsv").set_index(["problem", "point"]).chi2[name]
    np.testing.assert_allclose(evaluation.chi2, expected[evaluation.name], rtol=1e-7, atol=1e-11)


@each_problem
def test_parameters_are_those_of_the_benchmark(shared, name):
    folder = shared / "problems" / name
    problem, expected = on_published_data(folder), read(folder / "parameters.tsv")
    assert not problem.note
    assert list(problem.parameters) == list(expected.parameterId)
    for parameter, row in zip(problem.parameters.values(), expected.itertuples(), strict=True):
        assert (parameter.lower, parameter.upper) == pytest.approx(
            (row.lowerBound, row.upperBound), rel=1e-14, abs=0
        )
        assert parameter.scale == {"lin": "linear", "log10": "log"}[row.parameterScale]
        assert parameter.fixed != row.estimate
        assert parameter.fixed or parameter.nominal == pytest.approx(row.nominalValue, rel=1e-14, abs=0)


@pytest.mark.slow
@each_problem
def test_default_data_are_synthetic_and_as_noisy_as_their_sd(name):
    problem, count = BUILDERS[name](), MEASUREMENTS[name]
    assert "synthetic" in problem.note
    assert f"{count} measurements" in repr(problem)
    assert abs(problem.evaluate().chi2 - count) < 4 * np.sqrt(2 * count)


@pytest.mark.slow
def test_synthetic_data_follow_the_seed_and_the_noise():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"x": 1.0, "absent": 0.0})
    decay = jaxfit.Problem(model, parameters={"k": (0.1, 1)})

    def chi2(**options):
        return with_synthetic_data(decay, [1, 2, 3], **options).evaluate().chi2

    assert chi2(seed=1) == chi2(seed=1) != chi2(seed=2)
    assert chi2(noise=0) < 1e-14


@pytest.mark.slow
def test_a_gradient_survives_a_pole_just_below_zero():
    """At these tolerances G3 undershoots zero by more than K6."""
    problem = three_step().replace(rtol=1e-3, atol=1e-5)
    point = {"V3": 6e-6, "Ki3": 0.2, "ni3": 5, "k_3": 8e3, "V6": 7e4, "K6": 2e-12, "k_6": 6e-8}
    evaluation = problem.evaluate(point, gradient=True)
    tight = problem.replace(rtol=1e-9, atol=1e-18).evaluate(point, gradient=True)
    assert evaluation.failure is None
    assert evaluation.gradient["k_1"] == pytest.approx(tight.gradient["k_1"], rel=1e-2)
