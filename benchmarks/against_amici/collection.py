"""The problems of the PEtab benchmark collection, and how a benchmark measures each of them in turn."""

import argparse
import functools
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.common import harness
from benchmarks.common.report import RESULTS, Report

FOLDER = harness.SHARED / "petab_collection"
STEP_SD = 0.05  # of the steps away from the nominal vector: on a log scale, or else as a share of the value
Row = dict[str, Any]


class PublishedProblem:
    """The files of one problem. They are read here, so that neither side chooses the vectors or their scale.

    A vector holds the estimated parameters on linear scale, in the order of the parameter table.
    """

    def __init__(self, path: Path) -> None:
        self.yaml = path
        self.name = path.stem.partition("_")[0]  # the first author
        self._files = yaml.safe_load(path.read_text())

    @functools.cached_property
    def estimated(self) -> pd.DataFrame:
        """The parameter table's rows for the estimated parameters."""
        table = pd.read_csv(
            self.yaml.with_name(self._files["parameter_file"]), sep="\t", index_col="parameterId"
        )
        return table[table.estimate == 1]

    @functools.cached_property
    def _log_base(self) -> np.ndarray:
        """The natural logarithm of the base of each parameter's scale, or 0 for a linear scale."""
        return self.estimated.parameterScale.map({"lin": 0, "log": 1, "log10": math.log(10)}).to_numpy()

    @functools.cached_property
    def species_count(self) -> int:
        return self._file("sbml_files").read_bytes().count(b"<species ")

    def has_steady_state(self) -> bool:
        table = pd.read_csv(self._file("measurement_files"), sep="\t")
        return np.isinf(table.time).any() or table.filter(like="preequilibration").notna().any(axis=None)

    def _file(self, key: str) -> Path:
        return self.yaml.with_name(self._files["problems"][0][key][0])

    def nominal_nllh(self) -> float:
        return pd.read_csv(FOLDER / "reference.tsv", sep="\t", index_col="problem").nllh[self.yaml.stem]

    def by_name(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.estimated.index, np.atleast_2d(vectors).T, strict=True))

    def vectors_near_nominal(self, count: int) -> np.ndarray:
        """The nominal vector, followed by seeded random ones. A longer list begins with the shorter."""
        table = self.estimated
        steps = STEP_SD * np.random.default_rng(0).standard_normal((count, len(table)))
        steps[0] = 0
        nominal = table.nominalValue.to_numpy(float)
        vectors = self.shifted(nominal, steps * np.where(self._log_base > 0, 1, nominal))
        return vectors.clip(table.lowerBound.to_numpy(float), table.upperBound.to_numpy(float))

    def shifted(self, vector: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The vectors that lie these steps away, where the steps are on the estimation scale."""
        return np.where(self._log_base > 0, vector * np.exp(self._log_base * steps), vector + steps)

    def scale_derivative(self, vectors: np.ndarray) -> np.ndarray:
        """The derivative of each parameter with respect to its value on the estimation scale."""
        return np.where(self._log_base > 0, self._log_base * vectors, 1)


def make_parser(description: str | None, cap: float, cap_each: float) -> argparse.ArgumentParser:
    parser = harness.make_parser(description, cap)
    parser.add_argument("problems", nargs="*", help="by first author, such as Boehm; by default all")
    parser.add_argument(
        "--each", type=float, default=cap_each, help="give a problem up after so many seconds"
    )
    parser.add_argument("--resume", action="store_true", help="take the rows that earlier runs have saved")
    return parser


def chosen_problems(options: argparse.Namespace) -> list[PublishedProblem]:
    """The problems that the command line names, or else all of them with the smallest models first."""
    problems = [PublishedProblem(path) for path in FOLDER.glob("*/*.yaml")]
    problems.sort(key=lambda problem: (problem.species_count, problem.name))
    known = {problem.name: problem for problem in problems}
    if unknown := set(options.problems) - set(known):
        raise SystemExit(f"Unknown problems: {', '.join(sorted(unknown))}. There are {', '.join(known)}.")
    return [known[name] for name in options.problems or (["Boehm"] if options.quick else known)]


def measure_each(
    measure: Callable[[PublishedProblem, argparse.Namespace], Row],
    problems: Iterable[PublishedProblem],
    options: argparse.Namespace,
    report: Report,
) -> dict[str, Row | None]:
    """Measures each problem in a new process, so that a failure costs only its row, which is then None.

    Each row is saved for `--resume`, and is reported without its entry `details`.
    """
    folder = RESULTS / report.name
    folder.mkdir(exist_ok=True)
    rows: dict[str, Row | None] = {}
    for problem in problems:
        path = folder / f"{problem.name}.json"
        if not (options.resume and path.exists()):
            path.unlink(missing_ok=True)
            try:
                with harness.fresh_process(options.each) as process:
                    path.write_text(json.dumps(process.submit(measure, problem, options).result()))
            except Exception as error:
                report.say(f"{problem.name} has no result: {type(error).__name__}: {error}")
                rows[problem.name] = None
                continue
        row = rows[problem.name] = json.loads(path.read_text())
        report.row({"problem": problem.name} | {key: row[key] for key in row if key != "details"})
    return rows
