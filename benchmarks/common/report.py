"""Markdown tables, printed and saved line by line so that an interrupted run leaves what it had."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.common.harness import ROOT

RESULTS = Path(os.environ.get("JAXFIT_RESULTS", ROOT / "benchmarks" / "results"))


class Report:
    """The output of one benchmark, which begins with the hardware and the versions that it ran on."""

    def __init__(self, name: str, quick: bool, cores: str = "One core") -> None:
        RESULTS.mkdir(parents=True, exist_ok=True)
        self.name = f"{name}-quick" if quick else name
        self._path = RESULTS / f"{self.name}.md"
        self._path.write_text("")
        self._columns: list[str] = []
        versions = ", ".join(f"{package} {version(package)}" for package in ("jaxfit", "jax", "diffrax"))
        self._write(f"{cores} of {_processor()}; Python {platform.python_version()}, {versions}.")

    def row(self, cells: dict[str, Any]) -> None:
        """Adds a row. If its columns differ from those of the last row, it begins a new table."""
        if list(cells) != self._columns:
            self._columns = list(cells)
            self._write(f"\n| {' | '.join(cells)} |\n|{'---|' * len(cells)}")
        self._write(f"| {' | '.join(map(_format_cell, cells.values()))} |")

    def say(self, text: str) -> None:
        """Adds a paragraph, which ends the current table."""
        self._columns = []
        self._write(f"\n{text}")

    def _write(self, line: str) -> None:
        print(line, flush=True)
        with self._path.open("a") as file:
            print(line, file=file)


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return "" if value is None else str(value)


def _processor() -> str:
    match = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return match[1] if match else platform.machine()
