"""The wheel holds all the source, and works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INSTALLED_AS = {"jaxfit": Path("jaxfit"), "models": Path("jaxfit", "models")}


def installed_paths():
    return {
        place / path.relative_to(ROOT / folder)
        for folder, place in INSTALLED_AS.items()
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_wheel_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in INSTALLED_AS:  # a copy, so that nothing left from an earlier build gets into the wheel
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = sys.executable, "-m", "pip"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    run(*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    assert [path for path in installed_paths() if not (site / path).is_file()] == []

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    imported = run(sys.executable, "-c", "import jaxfit.models; print(jaxfit.models.__file__)", **outside)
    assert Path(imported.strip()).is_relative_to(site)
    printed = run(site / "bin" / "jaxfit", "fit", "phosphorelay", "--json", **outside)
    assert json.loads(printed)["best_value"] < 1e-6
