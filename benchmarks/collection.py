"""The published PEtab problems: their files, and seeded vectors near the nominal one."""

import argparse
import functools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import harness

FOLDER = harness.SHARED / "petab_collection"
STEP = 0.05  # the SD of a step on a log scale, or else its share of the value
Points = dict[str, np.ndarray]  # on linear scale


class Published:
    """The parameter table is read here, so that neither side chooses the vectors or their scale."""

    def __init__(self, path: Path) -> None:
        self.yaml, self.name = path, path.stem.partition("_")[0]
        self._files = yaml.safe_load(path.read_text())

    @functools.cached_property
    def estimated(self) -> pd.DataFrame:
        table = pd.read_csv(
            self.yaml.with_name(self._files["parameter_file"]), sep="\t", index_col="parameterId"
        )
        return table[table.estimate == 1]

    @functools.cached_property
    def _log_base(self) -> np.ndarray:
        """The natural logarithm of each scale's base; 0 for a linear scale."""
        return self.estimated.parameterScale.map({"lin": 0, "log": 1, "log10": math.log(10)}).to_numpy()

    @functools.cached_property
    def species(self) -> int:
        return self._file("sbml_files").read_bytes().count(b"<species ")

    def has_steady_state(self) -> bool:
        table = pd.read_csv(self._file("measurement_files"), sep="\t")
        return np.isinf(table.time).any() or table.filter(like="preequilibration").notna().any(axis=None)

    def _file(self, kind: str) -> Path:
        return self.yaml.with_name(self._files["problems"][0][kind][0])

    def nominal_nllh(self) -> float:
        return pd.read_csv(FOLDER / "reference.tsv", sep="\t", index_col="problem").nllh[self.yaml.stem]

    def points(self, vectors: np.ndarray) -> Points:
        return dict(zip(self.estimated.index, np.atleast_2d(vectors).T, strict=True))

    def near(self, count: int) -> np.ndarray:
        """The nominal vector, then seeded ones; a longer list begins with the shorter."""
        table = self.estimated
        steps = STEP * np.random.default_rng(0).standard_normal((count, len(table)))
        steps[0] = 0
        nominal = table.nominalValue.to_numpy(float)
        vectors = self.moved(nominal, steps * np.where(self._log_base > 0, 1, nominal))
        return vectors.clip(table.lowerBound.to_numpy(float), table.upperBound.to_numpy(float))

    def moved(self, vector: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps are on the estimation scale."""
        return np.where(self._log_base > 0, vector * np.exp(self._log_base * steps), vector + steps)

    def stretch(self, vectors: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its value on the estimation scale."""
        return np.where(self._log_base > 0, self._log_base * vectors, 1)


def arguments(description: str | None, cap: float) -> argparse.ArgumentParser:
    parser = harness.arguments(description, cap)
    parser.add_argument("problems", nargs="*", help="by first author, such as Boehm; by default all")
    return parser


def chosen(options: argparse.Namespace) -> list[Published]:
    """Small models come first."""
    found = sorted(
        map(Published, FOLDER.glob("*/*.yaml")), key=lambda problem: (problem.species, problem.name)
    )
    known = {problem.name: problem for problem in found}
    if unknown := set(options.problems) - set(known):
        raise SystemExit(f"Unknown problems: {', '.join(sorted(unknown))}. There are {', '.join(known)}.")
    return [known[name] for name in options.problems or (["Boehm"] if options.quick else known)]
