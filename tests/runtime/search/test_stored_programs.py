"""A stored program is found only by the code that has made it."""

import pytest

from jaxfit.runtime.search import programs

build = programs._build.__wrapped__


@pytest.mark.parametrize(
    "name", ["algorithms/population/de.py", "runtime/search/island.py", "lanes/backends/cpu.py"]
)
def test_a_change_to_a_source_makes_another_build(name, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_PACKAGE", tmp_path)
    source = tmp_path / name
    source.parent.mkdir(parents=True)
    source.write_text("step = 1")
    before = build()
    assert build() == before
    source.write_text("step = 2")
    assert build() != before


def test_another_optax_makes_another_build(monkeypatch):
    before = build()
    monkeypatch.setattr(programs, "version", {"optax": "99"}.get)
    assert build() != before
