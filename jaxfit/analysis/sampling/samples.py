"""What a sampling returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfit.analysis.findings import AnalysisDetails, Findings
from jaxfit.analysis.sampling import to_arviz
from jaxfit.analysis.sampling.diagnostics import Diagnosis


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleDetails(AnalysisDetails):
    """The arrays behind `Samples`.

    Attributes:
        draws: [chain, draw, free parameter], on linear scale.
        energy: [chain, draw]: the negative log-likelihood, up to a constant.
        diagnosis: The fields of a `Diagnosis`, as rows.
        priors: A description of each parameter's prior.
        diverging: [chain, draw]: whether the trajectory diverged. It is empty where that is not known.
    """

    draws: np.ndarray
    energy: np.ndarray
    diagnosis: np.ndarray
    priors: list[str]
    diverging: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def sets(self) -> np.ndarray:
        """The draws of all chains, as rows."""
        return self.draws.reshape(-1, len(self.names))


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
    details: SampleDetails

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01, and every effective sample size at least 400."""
        return bool(Diagnosis(*self.details.diagnosis).converged.all())

    @property
    def draws(self) -> Any:
        """A DataFrame of the free parameters, indexed by `chain` and `draw`, without the warm-up."""
        import pandas

        index = pandas.MultiIndex.from_product(
            map(range, self.details.draws.shape[:2]), names=["chain", "draw"]
        )
        return pandas.DataFrame(self.details.sets, index, self.details.names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with `nllh` (up to a constant) and `diverging` as sample statistics.

        A problem with measurements also has the `log_likelihood` of each, for `loo` and `compare`.
        """
        statistics = {"nllh": self.details.energy}
        if self.details.diverging.shape == self.details.energy.shape:
            statistics["diverging"] = self.details.diverging
        return to_arviz.converted(self.details.names, self.details.draws, statistics, self.details.fitted)

    def _own_columns(self) -> dict[str, Any]:
        sets = self.details.sets if len(self.details.sets) else np.full((1, len(self.details.names)), np.nan)
        median, lower, upper = np.quantile(sets, [0.5, (1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            moments = {"mean": sets.mean(axis=0), "sd": sets.std(axis=0)}
        ends = {"median": median, "lower": lower, "upper": upper}
        return moments | ends | Diagnosis(*self.details.diagnosis)._asdict() | {"prior": self.details.priors}

    def facts(self) -> dict[str, Any]:
        chains, draws = self.details.draws.shape[:2]
        facts = {"method": self.method, "chains": chains, "draws": draws, "converged": self.converged}
        more = {"divergences": self.divergences} if self.method == "nuts" else {}
        return facts | {"acceptance": self.acceptance} | more | {"seed": self.seed}
