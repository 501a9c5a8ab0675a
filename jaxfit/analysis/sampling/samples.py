"""What a sampling returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfit.analysis.findings import AnalysisDetails, Findings
from jaxfit.analysis.sampling.diagnostics import Convergence
from jaxfit.analysis.sampling.to_arviz import as_inference_data

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleDetails(AnalysisDetails):
    """The arrays behind `Samples`.

    Attributes:
        draws: [chain, draw, free parameter], on linear scale.
        energy: [chain, draw]: the negative log-likelihood, up to a constant.
        diagnosis: The fields of a `Convergence`, as rows.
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
    """The outcome of `sample`. It prints as a table of credible intervals with equal tails.

    For each parameter, the table adds the posterior's `mean`, `sd` and `median`, the diagnostics `r_hat`,
    `ess` and `ess_tail`, and the `prior` that was used. Chains that are read from a run's folder before they
    have ended have the `stop_reason` `running`.

    Attributes:
        method: The sampler: `am`, `mh`, `pt` or `nuts`.
        seed: The seed of the chains.
        acceptance: The mean probability of taking a step after the warm-up. It is None before the first draw.
        divergences: How many trajectories of NUTS diverged after the warm-up.
        level: The probability within each interval, such as 0.95.
        warnings: Reasons to doubt the intervals. Each was also given as a Python warning.
        warning_codes: A short code for the topic of each warning, which outlasts changes of its wording.
        evaluations: The number of parameter vectors that were simulated.
        failures: How many of them failed, for each cause.
        seconds: The time taken, with that of earlier calls which this one continues.
        stop_reason: `finished`, `max_time` or `interrupted`.
        details: What jaxfit's own plots and reports read. It may change between releases.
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
        return bool(Convergence(*self.details.diagnosis).converged.all())

    @property
    def draws(self) -> "DataFrame":
        """A DataFrame of the free parameters, indexed by `chain` and `draw`, without the warm-up."""
        import pandas

        chains, draws, _ = self.details.draws.shape
        index = pandas.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pandas.DataFrame(self.details.sets, index, self.details.names)

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ. This needs `pip install '.[sampling]'`.

        Returns:
            ArviZ's container of draws. It has the free parameters as its `posterior`, and `nllh` (up to a
            constant) and `diverging` as its `sample_stats`. For a problem with measurements it also has the
            `log_likelihood` of each, for `loo` and `compare`, which takes one more simulation for each draw.

        Raises:
            InputError: ArviZ is not installed.

        Example:
            >>> result = jaxfit.minimize(lambda x: (x[0] - 1) ** 2 / 2, [(-9, 9)], "lbfgs")
            >>> samples = jaxfit.sample(result, value_is="nllh", chains=8, draws=500)
            >>> samples.to_arviz().posterior["x0"].shape
            (8, 500)
        """
        details = self.details
        statistics = {"nllh": details.energy}
        if details.diverging.shape == details.energy.shape:
            statistics["diverging"] = details.diverging
        return as_inference_data(details.names, details.draws, statistics, details.fitted)

    def _estimates(self) -> dict[str, Any]:
        details = self.details
        sets = details.sets if len(details.sets) else np.full((1, len(details.names)), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = {"mean": sets.mean(axis=0), "sd": sets.std(axis=0)}
        shares = [0.5, (1 - self.level) / 2, (1 + self.level) / 2]
        columns["median"], columns["lower"], columns["upper"] = np.quantile(sets, shares, axis=0)
        return columns | Convergence(*details.diagnosis)._asdict() | {"prior": details.priors}

    def facts(self) -> dict[str, Any]:
        chains, draws, _ = self.details.draws.shape
        facts = {"method": self.method, "chains": chains, "draws": draws, "converged": self.converged}
        facts["acceptance"] = self.acceptance
        if self.method == "nuts":
            facts["divergences"] = self.divergences
        return facts | {"seed": self.seed}
