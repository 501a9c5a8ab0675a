"""`sample`, `profile`, `bootstrap`, `fisher` and `optima`.

Each takes a fit as its `Result`, as its folder, or as a `Problem`, which is then fitted first. What is found
for a run with a folder is kept there.
"""

import functools
import math
import signal
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from jaxfit.analysis import bootstrap as bootstraps
from jaxfit.analysis import fisher as information
from jaxfit.analysis.bootstrap import METHODS, Bootstrap
from jaxfit.analysis.findings import Findings, from_archive, with_fit
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import as_level
from jaxfit.analysis.profile import profiles
from jaxfit.analysis.profile.optima import optima_of
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.sampling.loop import Goal, Keeping, Sampling
from jaxfit.analysis.sampling.options import checked
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.analysis.sampling.width import require_room, work_of_sampling
from jaxfit.analysis.store import analysis_store
from jaxfit.analysis.watch import watching
from jaxfit.api.opening import opened
from jaxfit.core.device_rule import Work
from jaxfit.core.errors import InputError, as_count, as_positive, unknown
from jaxfit.objective.evaluation.time_courses import as_names
from jaxfit.runtime.driver.driver import Terminated
from jaxfit.runtime.mpi.world import current_world

_Found = TypeVar("_Found", bound=Findings)


@analysis_store.must_save
def sample(
    run: Any,
    method: str = "am",
    *,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    level: float = 0.95,
    value_is: str | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Samples:
    """Draw from the posterior, with chains that begin about the best fit. Under `mpirun`, ranks share them.

    In a run's folder the chains are saved as they go, and the same call goes on with them.

    Args:
        method: `"am"` (adaptive Metropolis), `"mh"` (Metropolis-Hastings), `"pt"` (parallel tempering) or
            `"nuts"`.
        draws: Of each chain, after its `warmup` draws. By default until convergence, at most 4000.
        chains: By default 16 for each rank, or 8 for `"pt"`. On a GPU, as many as it advances at once.
        value_is: For an objective of your own: `"nllh"` or `"chi2"`.
        max_time: In seconds. Like `draws`, it is a total over all calls.
    """
    options = checked(method, chains, warmup, seed, value_is, settings)
    max_time = None if max_time is None else as_positive(max_time, "max_time")
    goal = Goal(None if draws is None else as_count(draws, "draws"), as_level(level), max_time)
    fitted, world, keeping = opened(run), current_world(), Keeping()
    require_room(options, goal.draws, max_time, len(fitted.free))
    # If the fit has gone on, the old chains may be in another mode.
    name = analysis_store.name_for(Samples, [options, fitted.theta.tolist()], method)
    if len(set(world.allgather((name, goal, *fitted.free)))) > 1:
        raise InputError(
            "the ranks sample together, but their options differ. For separate runs, set JAXFIT_MPI=0"
        )
    if folder := fitted.folder:
        stored = world.broadcast(lambda: analysis_store.read(folder, Samples, name))
        keeping = Keeping(stored, functools.partial(analysis_store.write, folder, Samples, name))
    work = _until(max_time, work_of_sampling(fitted, options, goal.draws, keeping.chains, world.size))
    with (
        fitted.computing(work, "reverse" if method == "nuts" else None),
        watching(max_time, progress, world, bool(folder)) as watch,
        world.all_or_none(),
    ):
        with watch.signals.at_once(world.size == 1):
            sampling = Sampling(fitted, options, goal, keeping, watch, world)
        found = sampling.run()
    if folder and world.rank == 0:
        analysis_store.write_tables(folder, name, found)
    found = _handed_over(found, fitted)
    if watch.signals.stop == signal.SIGTERM:
        raise Terminated(found)
    return found


@analysis_store.must_save
def profile(
    run: Any,
    parameters: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    value_is: str | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Profiles:
    """Profile likelihoods, with a confidence interval and a verdict for each parameter.

    In a run's folder, profiles that were stopped are saved, and the same call goes on with them.

    Args:
        parameters: By default, all that are free.
        value_is: For an objective of your own: `"nllh"` or `"chi2"`.
    """
    level, fitted, world = as_level(level), opened(run), current_world()
    names = list(dict.fromkeys(as_names(parameters))) or fitted.free
    for name in names:
        if name not in fitted.free:
            raise unknown("free parameter", name, fitted.free, "profile")
    work = _until(max_time, profiles.work_of_profiles(fitted, names))
    name = analysis_store.name_for(Profiles, [names, level, value_is])
    stopped = _stopped(fitted, Profiles, name)
    with fitted.computing(work), watching(max_time, progress, world, bool(fitted.folder)) as watch:
        with world.all_or_none():
            found, stop = world.broadcast(
                lambda: (profiles.profile(fitted, names, level, value_is, watch, stopped), watch.signals.stop)
            )
        found = _handed_over(found, fitted, name)
    if signal.SIGTERM in (stop, watch.signals.stop):
        raise Terminated(found)
    return found


@analysis_store.must_save
def bootstrap(
    run: Any,
    method: str = "parametric",
    *,
    replicates: int = 500,
    seed: int = 0,
    level: float = 0.95,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Fit many other data sets, each from the best fit. Under `mpirun`, ranks share them.

    In a run's folder, a bootstrap that was stopped is saved, and the same call goes on with it.

    Args:
        method: `"parametric"` draws them from the fitted model and its noise. `"resample"` draws the
            measurements with replacement.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS, "bootstrap")
    replicates = as_count(replicates, "replicates", 2)
    options = method, replicates, as_count(seed, "seed", 0), as_level(level)
    fitted, world = opened(run), current_world()
    work = _until(max_time, bootstraps.work_of_bootstrap(fitted, replicates, world.size))
    name = analysis_store.name_for(Bootstrap, options)
    stopped = _stopped(fitted, Bootstrap, name)
    with fitted.computing(work), watching(max_time, progress, world, bool(fitted.folder)) as watch:
        with world.all_or_none():
            found = bootstraps.bootstrap(fitted, *options, watch, world, stopped)
        found = _handed_over(found, fitted, name)
    if watch.signals.stop == signal.SIGTERM:
        raise Terminated(found)
    return found


def fisher(run: Any, *, level: float = 0.95, value_is: str | None = None) -> Fisher:
    """Standard errors, intervals and correlations from the curvature at the best fit."""
    level, fitted = as_level(level), opened(run)
    with fitted.computing():
        return _handed_over(information.fisher(fitted, level, value_is), fitted)


def optima(run: Any, *, value_is: str | None = None) -> Any:
    """A DataFrame of the distinct optima that fit almost equally well, with the fit's own first.

    Its index has each one's `value`, its `rise` of -2 log L above the lowest, and the rise at the `ridge`
    between it and the first. Without a likelihood, the last two are NaN.

    Args:
        value_is: For an objective of your own: `"nllh"` or `"chi2"`.
    """
    return optima_of(opened(run), value_is).to_frame()


def _stopped(fitted: Fitted, kind: type[_Found], name: str) -> _Found | None:
    """What the same call has saved for this very fit, if it did not finish."""
    folder = fitted.folder
    archive = current_world().broadcast(lambda: analysis_store.read(folder, kind, name)) if folder else None
    if archive is None or archive.manifest["stop_reason"] == "finished":
        return None
    found = from_archive(kind, archive)
    return found if found.details.names == fitted.free and found.details.fit_value == fitted.value else None


def _until(max_time: float | None, work: Work) -> Work:
    return work._replace(seconds=math.inf if max_time is None else as_positive(max_time, "max_time"))


def _handed_over(found: _Found, fitted: Fitted, name: str = "") -> _Found:
    """With a `name`, it is kept in the run's folder."""
    if current_world().rank == 0:
        if name and fitted.folder:
            analysis_store.keep(fitted.folder, name, found)
        for text in found.warnings:
            warnings.warn(text, stacklevel=3)
    return with_fit(found, fitted)
