"""Which warnings of the analyses the report shows, and in what order."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import jaxfit
from jaxfit.analysis.agreement import count_independent_finds
from jaxfit.analysis.store import analysis_store
from jaxfit.api.opening import opened
from jaxfit.core.result import Start, with_details
from jaxfit.reporting import content

RELEASED = Path(__file__).parents[1] / "release" / "stored"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return opened(shutil.copytree(RELEASED, tmp_path_factory.mktemp("runs") / "stored") / "decay_run")


def test_stored_warnings_are_put_first_or_left_out_by_their_code_and_not_their_text(fitted):
    analyses = {kind: analysis_store.stored(fitted, kind) for kind in analysis_store.STEMS}
    analyses[jaxfit.Bootstrap] = replace(analyses[jaxfit.Bootstrap], warnings=["Few.", "Bounded."])
    analyses[jaxfit.Samples] = replace(analyses[jaxfit.Samples], warnings=["Unconverged."])

    texts = [concern.text for concern in content.all_concerns(fitted, analyses)]
    assert texts[0] == "Unconverged." and "Few." in texts and "Bounded." not in texts
    del analyses[jaxfit.Profiles]
    assert "Bounded." in [concern.text for concern in content.all_concerns(fitted, analyses)]


def test_a_search_from_a_perturbed_point_does_not_count_as_independent(fitted):
    best, value = fitted.result.best_parameters, fitted.result.best_value
    low, high = (
        {name: getattr(parameter, side) for name, parameter in fitted.parameters.items()}
        for side in ("lower", "upper")
    )
    worse = {name: (low[name] + 9 * high[name]) / 10 for name in best}
    starts = (
        Start(low, best, value, 9, "converged"),
        Start(high, worse, value + 50, 9, "converged"),
        Start(worse, best, value, 9, "converged"),
        Start(best, best, value, 9, "converged"),
    )
    for algorithm, expected in (("auto", (1, 2)), ("lm", (3, 4))):
        result = replace(with_details(fitted.result, starts=starts), algorithm=algorithm)
        assert count_independent_finds(fitted._replace(result=result)) == expected
