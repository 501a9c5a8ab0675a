"""Runs the chains until they have converged or must stop, and saves them as it goes."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.covariance import firmness, spread, undetermined_warning
from jaxfit.analysis.findings import as_archive, common, common_details
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.noise_checks import noise_warnings
from jaxfit.analysis.premises import require_settled_integers
from jaxfit.analysis.sampling.chains import Chains, State
from jaxfit.analysis.sampling.diagnostics import FEWEST_EFFECTIVE, HIGHEST_R_HAT, Diagnosis, diagnose
from jaxfit.analysis.sampling.options import Options
from jaxfit.analysis.sampling.posterior import described
from jaxfit.analysis.sampling.samples import SampleDetails, Samples
from jaxfit.analysis.sampling.width import CHECKS
from jaxfit.analysis.watch import Watch
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.stored_keys import by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

_BLOCK_SECONDS = 0.5
_SAVES_AFTER = (1.0, 60.0)  # seconds, and within them a tenth of the time so far
_MOST_DIVERGING = 0.01  # a share of the trajectories
_BETTER = 1.0  # a gain of the negative log-likelihood that priors and chance do not explain


class Goal(NamedTuple):
    draws: int | None
    level: float
    max_time: float | None


class Keeping(NamedTuple):
    stored: Archive | None = None
    save: Callable[[Archive], None] | None = None  # for the first rank to call

    @property
    def chains(self) -> int | None:
        """Stored chains go on in their number, whichever device has begun them."""
        return len(self.stored.arrays["state/x"]) if self.stored else None


class Sampling:
    def __init__(
        self, fitted: Fitted, options: Options, goal: Goal, keeping: Keeping, watch: Watch, world: World
    ) -> None:
        fitted, likelihood = as_likelihood(fitted, "sampling", options.value_is, needs_noise=True)
        self._options, self._goal, self._save = options, goal, keeping.save
        self._watch, self._world = watch, world
        self._landscape = landscape = Landscape(fitted)
        self._factor, self._of_noise = likelihood.factor, noise_warnings(fitted, likelihood)
        self._quantile = likelihood.quantile(goal.level)
        traits = landscape.objective.traits
        if options.method == "nuts" and (traits.is_noisy or traits.has_constraints):
            raise InputError(
                "nuts needs a smooth posterior, without random events or subject_to; use am or pt"
            )
        self._chains = Chains(landscape, self._factor, options, world)
        if keeping.stored:
            self._restore(keeping.stored, keeping.chains)
        else:
            self._begin(options.chains)

    def _begin(self, chains: int | None) -> None:
        landscape = self._landscape
        local = landscape.local(landscape.best)
        if not math.isfinite(local.value):
            raise InputError("the problem has no value at the best parameters of the fit")
        require_settled_integers(landscape, local, self._factor, self._quantile)
        errors = spread(landscape, firmness(landscape, local, self._factor))[1]
        self._chains.begin(local, np.isfinite(errors), chains, self._goal.draws)

    def _restore(self, stored: Archive, chains: int | None) -> None:
        (manifest, arrays), initial = stored, State.blank()
        if initial.arrays().keys() - arrays.keys():  # a field newer than the file needs its initial value
            self._begin(chains)
            initial = self._chains.state
        diverging = arrays.get("diverging", np.zeros(arrays["energy"].shape, bool))
        self._chains.restore(initial.with_arrays(arrays), arrays["state/x"], arrays["energy"], diverging)
        self._landscape.evaluation_counts = counts_by_code(manifest["evaluation_counts"])
        self._watch.began -= manifest["seconds"]

    def run(self) -> Samples:
        chains, watch, most, saved_at = self._chains, self._watch, 1, self._watch.seconds
        if self._save:  # from now on, `jaxfit resume` knows of it
            self._saved("running")
        while (left := self._left()) > 0:
            state = chains.state
            watch.stops(state.made / (state.made + left), self._landscape)
            stop, is_late, is_due, most = self._agreed(most, saved_at)
            if stop or is_late:
                watch.signals.stop = int(stop)
                return self._saved("interrupted" if stop else "max_time")
            if is_due:
                self._saved("running")
                watch.signals.save, saved_at = False, watch.seconds
            before = watch.seconds
            count = chains.advance(min(most, left))
            most = int(np.clip(count * _BLOCK_SECONDS / (watch.seconds - before), 1, 8 * most))
        return self._saved("finished")

    def _agreed(self, most: int, saved_at: float) -> tuple[float, float, float, int]:
        watch = self._watch
        is_due = watch.signals.save or watch.seconds - saved_at > np.clip(watch.seconds / 10, *_SAVES_AFTER)
        own = watch.signals.stop, watch.seconds >= watch.max_time, bool(self._save) and is_due, -most
        stop, is_late, saves, fewest = self._world.numbers(own).max(axis=0)
        return stop, is_late, saves, int(-fewest)

    def _left(self) -> int:
        """The draws up to the end, or to the next look at convergence."""
        chains, wanted = self._chains, self._goal.draws
        if wanted is None:
            is_done = chains.kept in CHECKS and diagnose(chains.draws()[0]).converged.all()
            wanted = 0 if is_done else min((check for check in CHECKS if check > chains.kept), default=0)
        return int(chains.state.warmup + wanted - chains.state.made)

    def _saved(self, reason: str) -> Samples:
        samples, chains = self._samples(reason), self._chains
        if self._save and self._world.rank == 0:
            manifest, arrays = as_archive(samples)
            manifest |= {"options": by_key(self._options), "goal": by_key(self._goal)}
            manifest["evaluation_counts"] = counts_by_name(self._landscape.evaluation_counts)
            self._save(Archive(manifest, {**arrays, **chains.state.arrays(), "state/x": chains.draws()[0]}))
        return samples

    def _samples(self, reason: str) -> Samples:
        landscape, state, (x, energy) = self._landscape, self._chains.state, self._chains.draws()
        diagnosis, steps = diagnose(x), self._chains.kept * int(state.thin)
        warnings = _of_convergence(landscape.names, diagnosis, self._chains.kept) + self._of_moves(steps)
        consequence = " Their intervals come from the priors and the bounds."
        warnings += undetermined_warning(landscape, np.where(state.is_determined, 0, np.inf), consequence)
        return Samples(
            **common(
                landscape,
                self._goal.level,
                warnings + self._of_fit(energy) + self._of_noise,
                self._watch.began,
                reason,
            ),
            method=self._options.method,
            seed=self._options.seed,
            acceptance=float(state.sums.acceptance[:, 0].mean() / steps) if steps else None,
            divergences=int(state.sums.divergences.sum()),
            details=SampleDetails(
                **common_details(landscape),
                draws=landscape.linear(x),
                energy=energy,
                diverging=self._chains.diverging(),
                withheld=~diagnosis.is_roughly_right | self._diverges_often(steps),
                diagnosis=np.array(diagnosis),
                priors=[described(landscape.parameters[name]) for name in landscape.names],
            ),
        )

    def _diverges_often(self, steps: int) -> bool:
        divergences = self._chains.state.sums.divergences
        return bool(divergences.sum() > _MOST_DIVERGING * steps * len(divergences))

    def _of_moves(self, steps: int) -> list[Caveat]:
        sums, warnings = self._chains.state.sums, []
        if count := int(sums.divergences.sum()):
            consequence = "which is under 1% of them"
            if self._diverges_often(steps):
                consequence = "so a part of the posterior may be missing, and no interval is given"
            text = f"{count} trajectories diverged, {consequence}. Set acceptance higher, or use am."
            warnings.append(Caveat(Topic.DIVERGENCES, text))
        tries = steps / 2 / self._options.settings.get("exchange_every", 1)
        if tries > 100 and sums.swaps[:, :-1].mean(axis=0).min(initial=tries) < 0.02 * tries:
            text = (
                "Two neighbouring temperatures hardly ever swap, so modes may be missed. Use more "
                "temperatures."
            )
            warnings.append(Caveat(Topic.FEW_SWAPS, text))
        return warnings

    def _of_fit(self, energy: np.ndarray) -> list[Caveat]:
        fitted, problem = self._landscape.fitted, self._landscape.fitted.problem
        if problem and problem.counts_priors and any(own.prior for own in fitted.parameters.values()):
            return []  # then the value is no likelihood alone
        is_noisy = fitted.objective.traits.is_noisy
        if is_noisy or not energy.min(initial=math.inf) < self._factor * fitted.value - _BETTER:
            return []
        text = (
            f"A chain found a better optimum than the fit: {energy.min() / self._factor:.10g}, against "
            f"{fitted.value:.10g}."
        )
        return [Caveat(Topic.BETTER_IN_CHAINS, text)]


def _of_convergence(names: list[str], diagnosis: Diagnosis, kept: int) -> list[Caveat]:
    if not kept:
        text = "The chains have not converged: they stopped in their warm-up, and have no draws yet."
        return [Caveat(Topic.CHAINS_UNCONVERGED, text)]
    if diagnosis.converged.all():
        return []
    lagging = [name for name, is_done in zip(names, diagnosis.converged, strict=True) if not is_done]
    figures = (
        f"R-hat is up to {diagnosis.r_hat.max():.3f} (at most {HIGHEST_R_HAT} is wanted), and the effective "
        f"sample size down to {np.minimum(*diagnosis[1:]).min():.0f} (at least {FEWEST_EFFECTIVE})"
        if np.isfinite(diagnosis).all()
        else "They are too short to judge, or have hardly moved"
    )
    advice = "Ask for more draws, or use pt if there may be several modes."
    opening = "The chains have not converged, so the ends of the intervals are rough."
    if withheld := list(itertools.compress(names, ~diagnosis.is_roughly_right)):
        opening = f"The chains have not converged, so no interval is given for {listed(withheld)}."
    return [Caveat(Topic.CHAINS_UNCONVERGED, f"{opening} {figures}; see {listed(lagging)}. {advice}")]
