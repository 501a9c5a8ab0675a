import tempfile

import pytest
from processes import MARK, alive


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    """Where the runs make their folders. Each test works in an empty folder, and must leave no process."""
    for name in ("runs", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "runs"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "runs"))
    monkeypatch.setenv(MARK, str(tmp_path))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "runs"
    assert alive() == []
