"""Every figure of a report is drawn."""

import shutil
import sys
from pathlib import Path

import pytest

import jaxfit
from jaxfit.cli import main

RELEASED = Path(__file__).parents[1] / "release" / "stored"


@pytest.mark.slow
def test_a_run_with_all_analyses_has_all_its_figures(tmp_path, monkeypatch):
    run = shutil.copytree(RELEASED, tmp_path / "stored") / "decay_run"
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr("sys.path", list(sys.path))
    assert main(["trust", str(run), str(run.with_name("decay.py"))]) == 0
    page = jaxfit.report(run).read_text()
    assert "Not drawn" not in page
    assert page.count("<img") == 14
