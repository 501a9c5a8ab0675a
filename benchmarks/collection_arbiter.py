"""Where jaxfit and AMICI differ on a published problem, finds out which is right."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from collection import Published
from collection_amici import Amici
from collection_jaxfit import Jaxfit

VALUE_TARGET, GRADIENT_TARGET = 1e-5, 1e-3
TIGHT_RTOL = 1e-12
STEPS = 10.0 ** -np.arange(2, 9)
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}  # of fourth order
MARGIN = 3  # differences refute a gradient only if it misses the target by so many of their uncertainties


def distance(found: Any, expected: Any) -> float:
    """Relative, in norm. A failure on either side is infinitely far."""
    return float(
        np.nan_to_num(np.linalg.norm(found - expected) / np.linalg.norm(expected), nan=np.inf, posinf=np.inf)
    )


def central_slope(values: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """The slope at 0 and its uncertainty, from the two neighbouring step sizes that agree best."""
    offsets = np.outer(STEPS, list(STENCIL))
    slopes = values(offsets.ravel()).reshape(offsets.shape) @ list(STENCIL.values()) / STEPS
    changes = np.nan_to_num(abs(np.diff(slopes)), nan=np.inf)
    return slopes[changes.argmin() : changes.argmin() + 2].mean(), changes.min()


class Arbiter:
    """Each method takes the number of a vector of the reference, and jaxfit's answer at default settings."""

    def __init__(self, problem: Published, reference: dict[str, Any], amici: Amici) -> None:
        self.problem, self.reference, self.amici = problem, reference, amici
        self.vectors = np.array(reference["vectors"])
        self.tight = Jaxfit(problem, rtol=TIGHT_RTOL)

    @functools.cached_property
    def tight_values(self) -> np.ndarray:
        return self.tight(self.vectors).nllh

    @functools.cached_property
    def tight_gradients(self) -> np.ndarray:
        return self.tight(self.vectors, gradient=True).gradient

    def value(self, index: int, ours: float) -> dict[str, Any]:
        """A side whose value moves with its tolerance is off. If neither does, their problems differ."""
        theirs, tolerances = self.reference["nllh"][index], self.reference["nllh tolerances"][index]
        looser = tolerances | {name: 10 * tolerances[name] for name in ("rtol", "atol")}
        their_drift = distance(self.amici(self.vectors[index], **looser).nllh[0], theirs)
        our_drift, rest = distance(ours, self.tight_values[index]), distance(self.tight_values[index], theirs)
        right = "undecided"
        if rest <= VALUE_TARGET:
            right = "AMICI"
        elif our_drift <= VALUE_TARGET and rest <= their_drift < np.inf:
            right = "jaxfit"
        return {
            "value at vector": index,
            "jaxfit from AMICI": distance(ours, theirs),
            "tight jaxfit from AMICI": rest,
            "jaxfit from tight jaxfit": our_drift,
            "AMICI from 10 times looser AMICI": their_drift,
            "right": right,
        }

    def gradient(self, index: int, ours: np.ndarray) -> dict[str, Any]:
        """All of the disagreement lies along the difference of the gradients, so one slope there decides."""
        theirs, tight = np.array(self.reference["gradient"][index]), self.tight_gradients[index]
        apart = ours - theirs if np.isfinite(ours - theirs).all() else np.nan_to_num(tight, nan=1)
        direction, size = apart / np.linalg.norm(apart), np.linalg.norm(tight)
        tolerances = self.reference["nllh tolerances"][index]

        def slope(side: Callable[..., Any]) -> tuple[float, float]:
            vector = self.vectors[index]
            return central_slope(
                lambda steps: side(self.problem.moved(vector, np.outer(steps, direction))).nllh
            )

        slopes = {"jaxfit": slope(self.tight), "AMICI": slope(functools.partial(self.amici, **tolerances))}
        row = {
            "gradient at vector": index,
            "norm": size,
            "jaxfit from AMICI": distance(ours, theirs),
            "tight jaxfit from AMICI": distance(tight, theirs),
            "jaxfit from tight jaxfit": distance(ours, tight),
        }
        # A side whose gradient moves with its tolerance is off, whatever the differences can tell.
        used = self.reference["gradient tolerances"][index]
        tighter = used | {name: used[name] / 100 for name in ("rtol", "atol")}
        moved = self.amici(self.vectors[index], self.reference["gradient mode"], **tighter).gradient[0]
        row |= {
            "AMICI from tighter AMICI": distance(theirs, moved),
            "jaxfit from tighter AMICI": distance(ours, moved),
        }
        wrong = {
            "jaxfit": distance(ours, tight) > GRADIENT_TARGET,
            "AMICI": not np.isfinite(theirs).all() or GRADIENT_TARGET < distance(theirs, moved) < np.inf,
        }
        for side, gradient in {"jaxfit": ours, "AMICI": theirs}.items():
            for source, (found, doubt) in slopes.items():
                error = abs(gradient @ direction - found) / size
                row[f"{side} from differences of {source}"] = f"{error:.1e} ± {doubt / size:.0e}"
                wrong[side] |= error - MARGIN * doubt / size > GRADIENT_TARGET
        left = [side for side in wrong if not wrong[side]]
        return row | {"right": "undecided" if len(left) == 2 else left[0] if left else "neither"}
