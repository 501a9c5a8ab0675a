"""The options of a sampling: their checks, their defaults, and the work that they amount to."""

import math
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

from jaxfit.analysis.fitted import Fitted
from jaxfit.core.cards import UNKNOWN_CARD
from jaxfit.core.device_rule import Work
from jaxfit.core.devices import Placement
from jaxfit.core.errors import InputError, as_count, as_number, as_positive, unknown
from jaxfit.objective.protocol import ObjectiveTraits

SETTINGS = {
    "am": ("thin", "acceptance"),
    "mh": ("thin", "step_size", "acceptance"),
    "pt": ("thin", "step_size", "acceptance", "temperatures", "lowest_beta", "betas", "exchange_every"),
    "nuts": ("thin", "acceptance", "max_doublings"),
}
MAX_BLOCK = 50  # the draws that one compiled call makes
CONVERGENCE_CHECKS = (250, 500, 1000, 2000, 4000)  # draws of each chain, if the user gives no number
_LIMITS = {"warmup": 10**7, "thin": 10**6, "exchange_every": 10**9, "temperatures": 1000, "max_doublings": 20}
_TYPICAL_DRAWS = 1000  # of each chain
_TYPICAL_TEMPERATURES = 8
_SIMULATIONS_PER_NUTS_STEP = 30  # about ten gradients
# Limits for the count of numbers in the draws of all chains. Each checkpoint sorts and writes them, so the
# default stays well below what a user may ask for.
_MAX_DEFAULT_NUMBERS, _MAX_NUMBERS = 2**25, 250_000_000
_THREADS_PER_UNIT = 8  # this many keep a float64 unit busy; with more, every step takes longer
_BATCHES_IN_MEMORY = 32  # a step takes at most 1/32 of a GPU's memory, so that it need not be split


class SamplerOptions(NamedTuple):
    """The arguments of `sample` that decide its draws. None leaves the choice to jaxfit.

    Stored chains are named by a hash of these values, so the fields must keep their order.
    """

    method: str
    chains: int | None
    warmup: int | None
    seed: int
    value_is: str | None
    settings: dict[str, Any]

    @property
    def warmup_draws(self) -> int:
        return 250 if self.warmup is None else self.warmup

    @property
    def expected_temperatures(self) -> int:
        """The number of temperatures, as far as it is known before the ladder is chosen."""
        if self.method != "pt":
            return 1
        return len(self.settings.get("betas", ())) or self.settings.get("temperatures", _TYPICAL_TEMPERATURES)

    def steps_per_draw(self, dimension: int) -> int:
        return self.settings.get("thin", 1 if self.method == "nuts" else min(2 + dimension, 30))


class Goal(NamedTuple):
    """The arguments of `sample` that may change when stored chains continue."""

    draws: int | None
    level: float
    max_time: float | None


def checked_options(
    method: Any, chains: Any, warmup: Any, seed: Any, value_is: Any, settings: Any
) -> SamplerOptions:
    if not isinstance(method, str) or method not in SETTINGS:
        raise unknown("sampler", method, SETTINGS)
    if method == "nuts" and not find_spec("blackjax"):
        raise InputError("nuts needs blackjax. In jaxfit's clone, run: pip install '.[sampling]'")
    settings = settings or {}
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'thin': 10}}, not {settings!r}")
    settings = {name: _setting(method, name, value) for name, value in settings.items() if value is not None}
    if "betas" in settings and settings.keys() & {"temperatures", "lowest_beta"}:
        raise InputError("betas is the whole ladder, so it goes with neither temperatures nor lowest_beta")
    chains = None if chains is None else as_count(chains, "chains")
    warmup = None if warmup is None else _limited_count(warmup, "warmup", 0)
    seed = as_count(seed, "seed", 0)
    return SamplerOptions(method, chains, warmup, seed, value_is, dict(sorted(settings.items())))


def _limited_count(value: Any, name: str, minimum: int) -> int:
    count, limit = as_count(value, name, minimum), _LIMITS[name]
    if count > limit:
        raise InputError(f"{name} must be at most {limit}, not {count}; no sampling could end with more")
    return count


def _setting(method: str, name: str, value: Any) -> Any:
    if name not in SETTINGS[method]:
        raise unknown("setting", name, SETTINGS[method], method)
    if name == "betas":
        return _betas(value)
    if name == "step_size":
        return as_positive(value, name)
    if name in _LIMITS:
        return _limited_count(value, name, 2 if name == "temperatures" else 1)
    if not 0 < as_number(value, name) < 1:
        raise InputError(f"{name} must be between 0 and 1, not {value!r}")
    return float(value)


def _betas(value: Any) -> list[float]:
    try:
        betas = sorted(map(float, value.split(",") if isinstance(value, str) else value), reverse=True)
    except (TypeError, ValueError):
        betas = []
    if len(betas) < 2 or betas[0] != 1 or not all(0 < beta < 1 for beta in betas[1:]):
        raise InputError(
            f"betas must list 1 and further numbers between 0 and 1, as in 1,0.3,0.1; not {value!r}"
        )
    return betas


def require_memory(options: SamplerOptions, goal: Goal, dimension: int) -> None:
    """Raise an error if the chains and their draws would not fit into memory."""
    chains = options.chains or _chains_on_cpu(options.method)
    # A block of draws holds every temperature. Under a time limit, the draws need not be reached.
    draws = (goal.draws or CONVERGENCE_CHECKS[0]) if goal.max_time is None else 0
    numbers = chains * max(MAX_BLOCK * options.expected_temperatures, draws) * (dimension + 1)
    if numbers > _MAX_NUMBERS:
        request = f"{chains} chains" + (f" of {goal.draws} draws" if goal.draws else "")
        raise InputError(
            f"{request} would take {8 * numbers // 10**9} GB of memory or more, and the limit is "
            f"{8 * _MAX_NUMBERS // 10**9} GB; ask for fewer chains or draws. By default, sampling ends when "
            "the chains have converged"
        )


def _chains_on_cpu(method: str) -> int:
    return 8 if method == "pt" else 16


def default_chains(
    place: Placement,
    traits: ObjectiveTraits,
    method: str,
    temperatures: int,
    dimension: int,
    draws: int | None,
    ranks: int,
) -> int:
    """Return the chains for each rank. GPUs get as many as they advance at once, if all draws can be stored.

    A GPU runs more chains, and not shorter ones, so each has the same warm-up as on the CPU.
    """
    cpu_chains = _chains_on_cpu(method)
    if place.kind == "cpu":
        return cpu_chains
    card = place.card or UNKNOWN_CARD
    threads = min(card.resident_threads, _THREADS_PER_UNIT * card.float64_units)
    points_per_card = min(
        threads // (traits.member_jobs * traits.job_threads),
        card.memory // _BATCHES_IN_MEMORY // traits.member_bytes,
    )
    # A later call may ask the same chains for more draws. A block of draws holds every temperature.
    rows = max(draws or CONVERGENCE_CHECKS[-1], _TYPICAL_DRAWS, MAX_BLOCK * temperatures)
    storable_chains = _MAX_DEFAULT_NUMBERS // (rows * (dimension + 1) * ranks)
    chains = min(points_per_card * len(place.devices) // temperatures, storable_chains)
    return max(chains - chains % cpu_chains, cpu_chains)


def work_of_sampling(
    fitted: Fitted, options: SamplerOptions, draws: int | None, stored_chains: int | None, ranks: int
) -> Work:
    """Return the work of one rank, with the chains that the CPU would have to run.

    The chains that a GPU adds by default do not count: a sampling takes as many steps one after another with
    them as without. Draws that are already stored count, so that a continued sampling keeps its device.
    """
    chains = math.ceil((stored_chains or options.chains or _chains_on_cpu(options.method) * ranks) / ranks)
    steps = (options.warmup_draws + (draws or _TYPICAL_DRAWS)) * options.steps_per_draw(len(fitted.free))
    batches_per_step = _SIMULATIONS_PER_NUTS_STEP if options.method == "nuts" else 1
    return fitted.work(chains * options.expected_temperatures, steps * batches_per_step)
