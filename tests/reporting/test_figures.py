"""Every figure of a report is drawn."""

import shutil
from pathlib import Path

import pytest

import jaxfit

RELEASED = Path(__file__).parents[1] / "release" / "stored"


@pytest.mark.slow
def test_a_run_with_all_analyses_has_all_its_figures(tmp_path):
    run = shutil.copytree(RELEASED, tmp_path / "stored") / "decay_run"
    page = jaxfit.report(run).read_text()
    assert "Not drawn" not in page
    assert page.count("<img") == 14
