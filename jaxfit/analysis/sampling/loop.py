"""Runs the chains until they have converged or must stop, saves them on the way, and judges their draws."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfit.analysis.covariance import covariance_and_errors, information_with_bounds, undetermined_warning
from jaxfit.analysis.findings import as_archive, common_details, common_fields
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.premises import require_settled_integers
from jaxfit.analysis.residuals import noise_warnings
from jaxfit.analysis.sampling.chains import ChainState, KeptDraws, MarkovChains
from jaxfit.analysis.sampling.diagnostics import MAX_R_HAT, MIN_ESS, Convergence, diagnose
from jaxfit.analysis.sampling.options import CONVERGENCE_CHECKS, Goal, SamplerOptions
from jaxfit.analysis.sampling.posterior import describe_prior
from jaxfit.analysis.sampling.samples import SampleDetails, Samples
from jaxfit.analysis.searches import require_value
from jaxfit.analysis.store import analysis_store
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.stored_keys import by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

_BLOCK_SECONDS = 0.5  # a signal or the time limit is noticed only between two blocks
_MAX_DIVERGING_SHARE = 0.01  # of the trajectories
_MIN_SWAP_RATE = 0.02
_BETTER_THAN_FIT = 1.0  # a draw beats the fit if its negative log-likelihood is lower by more than this


def stored_chain_count(stored: Archive | None) -> int | None:
    """Return the number of stored chains. It stays the same if they continue on another device."""
    return len(stored.arrays["state/x"]) if stored else None


class SamplingRun:
    """One call of `sample`. The constructor places the chains, or takes them from the `stored` archive."""

    def __init__(
        self, fitted: Fitted, options: SamplerOptions, goal: Goal, driver: RunDriver, stored: Archive | None
    ) -> None:
        fitted, self._likelihood = as_likelihood(fitted, "sampling", options.value_is, needs_noise=True)
        self._options, self._goal, self._driver = options, goal, driver
        self._landscape = Landscape(fitted)
        self._noise_warnings = list(noise_warnings(fitted, self._likelihood))
        traits = fitted.objective.traits
        if options.method == "nuts" and (traits.is_noisy or traits.has_constraints):
            raise InputError(
                "nuts needs a smooth posterior, without random events or subject_to; use am or pt"
            )
        self._chains = MarkovChains(self._landscape, self._likelihood.factor, options, driver.world)
        if stored:
            self._restore(stored)
        else:
            self._begin(options.chains)

    def _begin(self, chains: int | None) -> None:
        landscape, factor = self._landscape, self._likelihood.factor
        best = landscape.point_at(landscape.best)
        require_value(best)
        require_settled_integers(landscape, best, factor, self._likelihood.quantile(self._goal.level))
        _, errors = covariance_and_errors(landscape, information_with_bounds(landscape, best, factor))
        self._chains.begin(best, np.isfinite(errors), chains, self._goal.draws)

    def _restore(self, stored: Archive) -> None:
        (manifest, arrays), initial = stored, ChainState.blank()
        if initial.arrays().keys() - arrays.keys():  # a field that the file lacks takes its initial value
            self._begin(stored_chain_count(stored))
            initial = self._chains.state
        diverging = arrays.get("diverging", np.zeros(arrays["energy"].shape, bool))
        draws = KeptDraws(arrays["state/x"], arrays["energy"], diverging)
        self._chains.restore(initial.with_arrays(arrays), draws)
        self._landscape.evaluation_counts = counts_by_code(manifest["evaluation_counts"])
        self._driver.resume(manifest["seconds"])

    def run(self, path: Path | None) -> Samples:
        """Draw until the goal is reached or the driver says to stop. The chains are saved to `path`."""
        driver, landscape, block_size = self._driver, self._landscape, 1
        while (draws_left := self._draws_left()) > 0:
            draws = self._chains.state.draws
            driver.report(landscape.evaluations, landscape.fitted.value, draws / (draws + draws_left))
            stop_reason, is_save_due = driver.agree()
            if stop_reason:
                return self._save(path, stop_reason)
            if is_save_due:  # the first is due at once, and from then on `jaxfit resume` knows of the chains
                self._save(path, "running")
            began = driver.seconds
            count = self._chains.advance(min(block_size, draws_left))
            next_size = np.clip(count * _BLOCK_SECONDS / (driver.seconds - began), 1, 8 * block_size)
            block_size = int(driver.world.numbers([next_size]).min())  # all ranks need the same
        return self._save(path, "finished")

    def _draws_left(self) -> int:
        """Return the number of draws up to the end, or up to the next check of convergence."""
        chains, draws = self._chains, self._goal.draws
        if draws is None:
            if chains.kept in CONVERGENCE_CHECKS and diagnose(chains.kept_draws().x).converged.all():
                return 0
            draws = min((check for check in CONVERGENCE_CHECKS if check > chains.kept), default=0)
        return int(chains.state.warmup + draws - chains.state.draws)

    def _save(self, path: Path | None, stop_reason: str) -> Samples:
        """Return the samples so far, and save them together with the state of the chains."""
        samples = self._samples(stop_reason)
        manifest, arrays = as_archive(samples)
        manifest |= {"options": by_key(self._options), "goal": by_key(self._goal)}
        manifest["evaluation_counts"] = counts_by_name(self._landscape.evaluation_counts)
        arrays = {**arrays, **self._chains.state.arrays(), "state/x": self._chains.kept_draws().x}
        analysis_store.keep(self._driver, path, samples, Archive(manifest, arrays))
        return samples

    def _samples(self, stop_reason: str) -> Samples:
        landscape, state, draws = self._landscape, self._chains.state, self._chains.kept_draws()
        convergence, steps = diagnose(draws.x), self._chains.kept * int(state.steps_per_draw)
        divergences = int(state.sums.divergences.sum())
        diverges_often = divergences > _MAX_DIVERGING_SHARE * steps * len(draws.x)
        undetermined = landscape.names_where(~state.is_determined)
        warnings = [
            *self._convergence_warning(convergence),
            *_divergence_warning(divergences, diverges_often),
            *self._swap_warning(steps),
            *undetermined_warning(undetermined, " Their intervals come from the priors and the bounds."),
            *self._better_optimum_warning(draws.energy.min(initial=math.inf)),
            *self._noise_warnings,
        ]
        details = SampleDetails(
            **common_details(landscape),
            draws=landscape.linear(draws.x),
            energy=draws.energy,
            diverging=draws.diverging,
            withheld=~convergence.is_roughly_right | diverges_often,
            diagnosis=np.array(convergence),
            priors=[describe_prior(landscape.parameters[name]) for name in landscape.names],
        )
        return Samples(
            **common_fields(landscape, self._goal.level, warnings, self._driver.seconds, stop_reason),
            method=self._options.method,
            seed=self._options.seed,
            acceptance=float(state.sums.acceptance[:, 0].mean() / steps) if steps else None,
            divergences=divergences,
            details=details,
        )

    def _convergence_warning(self, convergence: Convergence) -> list[Caveat]:
        if not self._chains.kept:
            text = "The chains have not converged: they stopped in their warm-up, and have no draws yet."
            return [Caveat(Topic.CHAINS_UNCONVERGED, text)]
        if not (unconverged := self._landscape.names_where(~convergence.converged)):
            return []
        consequence = "the ends of the intervals are rough"
        if withheld := self._landscape.names_where(~convergence.is_roughly_right):
            consequence = f"no interval is given for {listed(withheld)}"
        figures = "They are too short to judge, or have hardly moved"
        if np.isfinite(convergence).all():
            figures = (
                f"R-hat is up to {convergence.r_hat.max():.3f} (at most {MAX_R_HAT} is wanted), and the "
                f"effective sample size down to {convergence.lower_ess.min():.0f} (at least {MIN_ESS})"
            )
        text = (
            f"The chains have not converged, so {consequence}. {figures}; see {listed(unconverged)}. "
            "Ask for more draws, or use pt if there may be several modes."
        )
        return [Caveat(Topic.CHAINS_UNCONVERGED, text)]

    def _swap_warning(self, steps: int) -> Iterator[Caveat]:
        attempts = steps / 2 / self._options.settings.get("exchange_every", 1)  # of each pair of neighbours
        fewest_swaps = self._chains.state.sums.swaps[:, :-1].mean(axis=0).min(initial=attempts)
        if attempts > 100 and fewest_swaps < _MIN_SWAP_RATE * attempts:
            cause = "Two neighbouring temperatures hardly ever swap"
            yield Caveat(Topic.FEW_SWAPS, f"{cause}, so modes may be missed. Use more temperatures.")

    def _better_optimum_warning(self, lowest_energy: float) -> Iterator[Caveat]:
        fitted, factor = self._landscape.fitted, self._likelihood.factor
        has_priors = any(parameter.prior for parameter in fitted.parameters.values())
        counts_priors = has_priors and fitted.problem and fitted.problem.counts_priors
        # With priors or a stochastic model, the fit's value is not the likelihood that the chains see.
        is_comparable = not (counts_priors or fitted.objective.traits.is_noisy)
        if is_comparable and lowest_energy < factor * fitted.value - _BETTER_THAN_FIT:
            values = f"{lowest_energy / factor:.10g}, against {fitted.value:.10g}"
            yield Caveat(Topic.BETTER_IN_CHAINS, f"A chain found a better optimum than the fit: {values}.")


def _divergence_warning(count: int, is_often: bool) -> list[Caveat]:
    consequence = "which is under 1% of them"
    if is_often:
        consequence = "so a part of the posterior may be missing, and no interval is given"
    text = f"{count} trajectories diverged, {consequence}. Set acceptance higher, or use am."
    return [Caveat(Topic.DIVERGENCES, text)] if count else []
