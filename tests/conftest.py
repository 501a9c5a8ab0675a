import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=25)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files that are not part of the project."""
    folder = Path(os.environ.get("JAXFIT_SHARED", ROOT.parent / "shared"))
    if not folder.is_dir():
        pytest.skip("the reference files are absent: set JAXFIT_SHARED to their folder")
    return folder


@pytest.fixture
def float64():
    """For tests that call the inner layers; the public calls switch to float64 themselves."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report
