"""Which warnings of the analyses the report shows, and in what order."""

import shutil
from dataclasses import replace
from pathlib import Path

import jaxfit
from jaxfit.analysis.concerns import finds
from jaxfit.core.result import Start
from jaxfit.page import content
from jaxfit.study import shelf
from jaxfit.study.opening import opened


def test_stored_warnings_are_put_first_or_left_out_by_their_topic(tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    fitted = opened(tmp_path / "run")
    found = {kind: shelf.stored(fitted, kind) for kind in shelf.STEMS}
    ended = "Bounds, and not the data, end the intervals of k."
    found[jaxfit.Bootstrap] = replace(found[jaxfit.Bootstrap], warnings=[ended])

    texts = [own.text for own in content.worries(fitted, found)]
    assert texts[0].startswith("The chains have not converged") and ended not in texts
    del found[jaxfit.Profiles]
    assert ended in [own.text for own in content.worries(fitted, found)]


def test_a_search_that_began_with_a_move_confirms_no_optimum(tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    fitted = opened(tmp_path / "run")
    best, value = fitted.result.best_parameters, fitted.result.best_value
    low, high = (
        {name: getattr(own, side) for name, own in fitted.parameters.items()} for side in ("lower", "upper")
    )
    worse = {name: (low[name] + 9 * high[name]) / 10 for name in best}
    starts = (
        Start(low, best, value, 9, "converged"),
        Start(high, worse, value + 50, 9, "converged"),
        Start(worse, best, value, 9, "converged"),
        Start(best, best, value, 9, "converged"),
    )
    for algorithm, expected in (("auto", (1, 2)), ("lm", (3, 4))):
        result = replace(fitted.result, _starts=starts, algorithm=algorithm)
        assert finds(fitted._replace(result=result)) == expected
