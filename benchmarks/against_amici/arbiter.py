"""Finds out which side is right, where jaxfit and AMICI differ on a published problem."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.against_amici.collection import PublishedProblem
from benchmarks.against_amici.petab_evaluators import AmiciLikelihood, JaxfitLikelihood
from benchmarks.common.differences import STENCIL

MAX_VALUE_ERROR, MAX_GRADIENT_ERROR = 1e-5, 1e-3
TIGHT_RTOL = 1e-12
STEPS = 10.0 ** -np.arange(2, 9)
MARGIN = 3  # differences refute a gradient only if it misses the target by so many of their uncertainties


def relative_distance(actual: Any, expected: Any) -> float:
    """The relative distance in norm. It is infinite if either side has failed."""
    ratio = np.linalg.norm(actual - expected) / np.linalg.norm(expected)
    return float(ratio) if np.isfinite(ratio) else np.inf


def central_slope(values: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """The slope at 0 and its uncertainty, from the two neighbouring step sizes that agree best."""
    offsets = np.outer(STEPS, list(STENCIL))
    slopes = values(offsets.ravel()).reshape(offsets.shape) @ list(STENCIL.values()) / STEPS
    changes = np.nan_to_num(abs(np.diff(slopes)), nan=np.inf)
    return slopes[changes.argmin() : changes.argmin() + 2].mean(), changes.min()


class Arbiter:
    """Judges the disagreements on one problem.

    `value` and `gradient` take the index of a reference vector and jaxfit's answer there at default settings.
    They return a row for the report, whose entry `right` is the verdict.
    """

    def __init__(self, problem: PublishedProblem, reference: dict[str, Any], amici: AmiciLikelihood) -> None:
        self.problem, self.reference, self.amici = problem, reference, amici
        self.vectors = np.array(reference["vectors"])
        self.tight = JaxfitLikelihood(problem, rtol=TIGHT_RTOL)

    @functools.cached_property
    def tight_values(self) -> np.ndarray:
        return self.tight(self.vectors).nllh

    @functools.cached_property
    def tight_gradients(self) -> np.ndarray:
        return self.tight(self.vectors, gradient=True).gradient

    def value(self, index: int, jaxfit_answer: float) -> dict[str, Any]:
        """A side whose value moves with its tolerance is off. If neither does, their problems differ."""
        amici_answer, tolerances = self.reference["nllh"][index], self.reference["nllh tolerances"][index]
        looser = tolerances | {name: 10 * tolerances[name] for name in ("rtol", "atol")}
        amici_drift = relative_distance(self.amici(self.vectors[index], **looser).nllh[0], amici_answer)
        jaxfit_drift, remaining_distance = (
            relative_distance(jaxfit_answer, self.tight_values[index]),
            relative_distance(self.tight_values[index], amici_answer),
        )
        right = "undecided"
        if remaining_distance <= MAX_VALUE_ERROR:
            right = "AMICI"
        elif jaxfit_drift <= MAX_VALUE_ERROR and remaining_distance <= amici_drift < np.inf:
            right = "jaxfit"
        return {
            "value at vector": index,
            "jaxfit from AMICI": relative_distance(jaxfit_answer, amici_answer),
            "tight jaxfit from AMICI": remaining_distance,
            "jaxfit from tight jaxfit": jaxfit_drift,
            "AMICI from 10 times looser AMICI": amici_drift,
            "right": right,
        }

    def gradient(self, index: int, jaxfit_answer: np.ndarray) -> dict[str, Any]:
        """All of the disagreement lies along the difference of the gradients, so one slope there decides."""
        amici_answer, tight = np.array(self.reference["gradient"][index]), self.tight_gradients[index]
        difference = (
            jaxfit_answer - amici_answer
            if np.isfinite(jaxfit_answer - amici_answer).all()
            else np.nan_to_num(tight, nan=1)
        )
        direction, norm = difference / np.linalg.norm(difference), np.linalg.norm(tight)
        tolerances = self.reference["nllh tolerances"][index]

        def slope(side: Callable[..., Any]) -> tuple[float, float]:
            vector = self.vectors[index]
            return central_slope(
                lambda steps: side(self.problem.shifted(vector, np.outer(steps, direction))).nllh
            )

        slopes = {"jaxfit": slope(self.tight), "AMICI": slope(functools.partial(self.amici, **tolerances))}
        row = {
            "gradient at vector": index,
            "norm": norm,
            "jaxfit from AMICI": relative_distance(jaxfit_answer, amici_answer),
            "tight jaxfit from AMICI": relative_distance(tight, amici_answer),
            "jaxfit from tight jaxfit": relative_distance(jaxfit_answer, tight),
        }
        # A side whose gradient moves with its tolerance is off, whatever the differences can tell.
        reference_tolerances = self.reference["gradient tolerances"][index]
        tighter = reference_tolerances | {name: reference_tolerances[name] / 100 for name in ("rtol", "atol")}
        tighter_gradient = self.amici(
            self.vectors[index], self.reference["gradient mode"], **tighter
        ).gradient[0]
        row |= {
            "AMICI from tighter AMICI": relative_distance(amici_answer, tighter_gradient),
            "jaxfit from tighter AMICI": relative_distance(jaxfit_answer, tighter_gradient),
        }
        wrong = {
            "jaxfit": relative_distance(jaxfit_answer, tight) > MAX_GRADIENT_ERROR,
            "AMICI": not np.isfinite(amici_answer).all()
            or MAX_GRADIENT_ERROR < relative_distance(amici_answer, tighter_gradient) < np.inf,
        }
        for side, gradient in {"jaxfit": jaxfit_answer, "AMICI": amici_answer}.items():
            for source, (numeric_slope, uncertainty) in slopes.items():
                error = abs(gradient @ direction - numeric_slope) / norm
                row[f"{side} from differences of {source}"] = f"{error:.1e} ± {uncertainty / norm:.0e}"
                wrong[side] |= error - MARGIN * uncertainty / norm > MAX_GRADIENT_ERROR
        not_refuted = [side for side in wrong if not wrong[side]]
        if len(not_refuted) == 2:
            return row | {"right": "undecided"}
        return row | {"right": not_refuted[0] if not_refuted else "neither"}
