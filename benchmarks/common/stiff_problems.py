"""Four stiff problems on the measurements of their PEtab files, and seeded populations for them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas

import jaxfit
from benchmarks.common.harness import SHARED

Points = dict[str, np.ndarray]

BOEHM = SHARED / "petab_collection" / "Boehm_JProteomeRes2014"
PROBLEMS = SHARED / "problems"


def _read_table(folder: Path, prefix: str) -> pandas.DataFrame:
    return pandas.read_csv(next(folder.glob(f"{prefix}*.tsv")), sep="\t")


def _boehm_rhs(t: Any, y: Any, p: Any) -> list[Any]:
    a, b, ab, aa, bb, nuclear_ab, nuclear_aa, nuclear_bb = y
    volumes = 1.4 / 0.45  # of the cytoplasm to the nucleus
    binding = p["k_phos"] * 1.25e-7 * jnp.exp(-p["Epo_degradation_BaF3"] * t)
    formed = binding * a * b, binding * a * a, binding * b * b
    imported = p["k_imp_hetero"] * ab, p["k_imp_homo"] * aa, p["k_imp_homo"] * bb
    exported = p["k_exp_hetero"] * nuclear_ab, p["k_exp_homo"] * nuclear_aa, p["k_exp_homo"] * nuclear_bb
    freed = [export / volumes - formation for export, formation in zip(exported, formed, strict=True)]
    return [
        freed[0] + 2 * freed[1],
        freed[0] + 2 * freed[2],
        *(formation - uptake for formation, uptake in zip(formed, imported, strict=True)),
        *(volumes * uptake - export for uptake, export in zip(imported, exported, strict=True)),
    ]


def boehm(data: Any) -> jaxfit.Problem:
    """STAT5 dimers (Boehm et al. 2014), with the six rate constants free and the SDs known."""
    table = _read_table(BOEHM, "parameters").set_index("parameterId")
    stat5a_share, specificity = table.nominalValue[["ratio", "specC17"]]

    def signals(y: Any) -> tuple[Any, ...]:
        """Phosphorylated STAT5A, phosphorylated STAT5B, all STAT5A and all STAT5B."""
        active_a, active_b = y[2] + 2 * specificity * y[3], y[2] + 2 * (1 - specificity) * y[4]
        return active_a, active_b, active_a + specificity * y[0], active_b + (1 - specificity) * y[1]

    observables = {
        "pSTAT5A_rel": lambda t, y, p: 100 * signals(y)[0] / signals(y)[2],
        "pSTAT5B_rel": lambda t, y, p: 100 * signals(y)[1] / signals(y)[3],
        "rSTAT5A_rel": lambda t, y, p: 100 * signals(y)[2] / sum(signals(y)[2:]),
    }
    dimers = ["pApB", "pApA", "pBpB", "nucpApB", "nucpApA", "nucpBpB"]
    initial = {"STAT5A": 207.6 * stat5a_share, "STAT5B": 207.6 * (1 - stat5a_share)} | dict.fromkeys(
        dimers, 0.0
    )
    parameters = {
        row.Index: jaxfit.Parameter(row.lowerBound, row.upperBound, scale="log", nominal=row.nominalValue)
        for row in table.itertuples()
        if row.estimate and not row.Index.startswith("sd_")
    }
    return jaxfit.Problem(jaxfit.ODE(_boehm_rhs, initial, observables=observables), data, parameters)


class StiffProblem(NamedTuple):
    """A model that is written in JAX, with the PEtab files from which AMICI reads the same model."""

    build: Callable[[Any], jaxfit.Problem]  # takes the data
    folder: Path
    atol_per_rtol: float  # for both sides; it follows the size of the smallest state that matters
    members: int  # the size of a population whose values are timed
    gradient_members: int  # the same for gradients

    @property
    def yaml(self) -> Path:
        return next(self.folder.glob("*.yaml"))

    def measurements(self) -> pandas.DataFrame:
        rows = _read_table(self.folder, "measurement").rename(columns={"simulationConditionId": "condition"})
        nominal = _read_table(self.folder, "parameters").set_index("parameterId").nominalValue.to_dict()
        rows["SD"] = [float(nominal.get(entry, entry)) for entry in rows.noiseParameters]
        rows["variable"] = rows.observableId.str.removeprefix("obs_")
        return rows

    def problem(self) -> jaxfit.Problem:
        wide = self.measurements().pivot(index=["condition", "time"], columns="variable")
        return self.build(wide["measurement"].join(wide["SD"].add_suffix("_SD")))

    def known_values(self) -> tuple[Points, np.ndarray]:
        """Some points, and their chi2 according to reference.tsv."""
        reference = _read_table(self.folder.parent, "reference").set_index("problem").loc[[self.folder.name]]
        if "nllh" in reference:
            constant = np.log(2 * np.pi * self.measurements().SD ** 2).sum()
            free = free_parameters(self.problem())
            points = {name: np.array([parameter.nominal]) for name, parameter in free.items()}
            return points, 2 * reference.nllh.to_numpy() - constant
        table = _read_table(self.folder, "points").set_index("point").loc[reference.point]
        return {name: table[name].to_numpy() for name in table}, reference.chi2.to_numpy()


STIFF_PROBLEMS = {
    "boehm": StiffProblem(boehm, BOEHM, 1e-2, 256, 128),
    "three-step": StiffProblem(jaxfit.models.three_step, PROBLEMS / "three_step_pathway", 1e-2, 64, 16),
    "circadian": StiffProblem(jaxfit.models.circadian, PROBLEMS / "circadian", 1e-2, 256, 64),
    "nfkb": StiffProblem(jaxfit.models.nfkb, PROBLEMS / "nfkb", 1e-6, 256, 64),
}


def free_parameters(problem: jaxfit.Problem) -> dict[str, jaxfit.Parameter]:
    return {name: parameter for name, parameter in problem.parameters.items() if not parameter.fixed}


def near_the_optimum(parameter: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws within the bounds, with an SD of 0.1 decades, or of a tenth of the range on linear scale."""
    steps = rng.normal(0, 0.1, count)
    if parameter.scale == "log":
        values = parameter.nominal * 10**steps
    else:
        values = parameter.nominal + steps * (parameter.upper - parameter.lower)
    return np.clip(values, parameter.lower, parameter.upper)


def across_the_bounds(parameter: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    if parameter.scale == "log":
        return np.exp(rng.uniform(np.log(parameter.lower), np.log(parameter.upper), count))
    return rng.uniform(parameter.lower, parameter.upper, count)


def populations(problem: jaxfit.Problem, count: int) -> dict[str, Points]:
    rng, free = np.random.default_rng(0), free_parameters(problem)
    return {
        label: {name: draw(parameter, rng, count) for name, parameter in free.items()}
        for label, draw in {"near": near_the_optimum, "bounds": across_the_bounds}.items()
    }
