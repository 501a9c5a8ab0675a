"""What a sampling returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfit.analysis.findings import Findings
from jaxfit.analysis.sampling.diagnostics import Diagnosis
from jaxfit.core.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples(Findings):
    """The outcome of `sample`. Its intervals are credible ones, with equal tails.

    Attributes:
        stop_reason: Also `running`, for stored chains that have not ended.
        acceptance: The mean probability of taking a step, after the warm-up.
        divergences: Of NUTS, after the warm-up.
    """

    _TITLE = "Posterior samples"

    method: str
    seed: int
    acceptance: float | None
    divergences: int
    _draws: np.ndarray  # [chain, draw, free parameter], on linear scale
    _energy: np.ndarray  # [chain, draw]
    _diagnosis: np.ndarray
    _priors: list[str]

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01, and every effective sample size at least 400."""
        return bool(Diagnosis(*self._diagnosis).converged.all())

    @property
    def draws(self) -> Any:
        """A DataFrame of the free parameters, indexed by `chain` and `draw`, without the warm-up."""
        import pandas

        index = pandas.MultiIndex.from_product(map(range, self._draws.shape[:2]), names=["chain", "draw"])
        return pandas.DataFrame(self._sets, index, self._names)

    @property
    def _sets(self) -> np.ndarray:
        return self._draws.reshape(-1, len(self._names))

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, with `nllh` (up to a constant) among the sample statistics."""
        try:
            import arviz
        except ImportError:
            raise InputError("this needs ArviZ. In jaxfit's clone, run: pip install '.[sampling]'") from None
        names = [f"{name}_" if name in ("chain", "draw") else name for name in self._names]
        groups: dict[str, Any] = {
            "posterior": dict(zip(names, np.moveaxis(self._draws, 2, 0), strict=True)),
            "sample_stats": {"nllh": self._energy},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _own_columns(self) -> dict[str, Any]:
        sets = self._sets if len(self._sets) else np.full((1, len(self._names)), np.nan)
        median, lower, upper = np.quantile(sets, [0.5, (1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            moments = {"mean": sets.mean(axis=0), "sd": sets.std(axis=0)}
        ends = {"median": median, "lower": lower, "upper": upper}
        return moments | ends | Diagnosis(*self._diagnosis)._asdict() | {"prior": self._priors}

    def _facts(self) -> dict[str, Any]:
        chains, draws = self._draws.shape[:2]
        facts = {"method": self.method, "chains": chains, "draws": draws, "converged": self.converged}
        more = {"divergences": self.divergences} if self.method == "nuts" else {}
        return facts | {"acceptance": self.acceptance} | more | {"seed": self.seed}
