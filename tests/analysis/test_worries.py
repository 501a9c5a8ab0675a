"""Which warnings of the analyses the report shows, and in what order."""

import shutil
from dataclasses import replace
from pathlib import Path

import jaxfit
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
