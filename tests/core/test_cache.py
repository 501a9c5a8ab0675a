"""The folder of compiled programs."""

import pytest

from jaxfit.core.cache import remembered


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def made_twice():
    return remembered("entry", lambda: b"first"), remembered("entry", lambda: b"second")


def test_an_entry_is_made_once_in_a_private_folder(folder):
    assert made_twice() == (b"first", b"first")
    assert [path.name for path in folder.iterdir()] == ["entry"]
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b.replace(b"old", b"odd")])
def test_a_damaged_entry_is_replaced(folder, damage):
    remembered("entry", lambda: b"old")
    (folder / "entry").write_bytes(damage((folder / "entry").read_bytes()))
    assert made_twice() == (b"first", b"first")


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    folder.write_text("a file is in the way")
    assert made_twice() == (b"first", b"second")


def test_an_empty_name_switches_the_cache_off(monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", "")
    assert made_twice() == (b"first", b"second")
