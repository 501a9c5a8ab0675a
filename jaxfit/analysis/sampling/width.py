"""How many chains a sampling has, and how much work it is."""

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.sampling.blocks import BLOCK
from jaxfit.analysis.sampling.options import Options
from jaxfit.core.cards import UNKNOWN_CARD
from jaxfit.core.device_rule import Work
from jaxfit.core.devices import Placement
from jaxfit.core.errors import InputError
from jaxfit.objective.protocol import ObjectiveTraits

WARMUP = 250
CHECKS = (250, 500, 1000, 2000, 4000)  # draws of each chain, at which convergence ends a run without a count
_USUAL_DRAWS = 1000  # of each chain
_USUAL_TEMPERATURES = 8
_USUAL_TRAJECTORY = 30  # the simulations that a step of NUTS costs: about ten gradients
_MOST_STORED = 2**25  # numbers in the draws of all chains, which each save sorts and writes
_MOST_HELD = 250_000_000  # numbers in the draws that a user may ask for
_THREADS_FOR_UNIT = 8  # that keep a float64 unit busy; with more, every step of every chain takes longer
_BATCHES_IN_MEMORY = 32  # so that a step is one block of `in_blocks`


def thinning(options: Options, size: int) -> int:
    """The steps for each draw, with `size` free parameters."""
    return options.settings.get("thin", 1 if options.method == "nuts" else min(2 + size, 30))


def require_room(options: Options, draws: int | None, max_time: float | None, size: int) -> None:
    """Refuses numbers of chains and draws that no memory holds, with `size` free parameters."""
    chains = options.chains or chains_on_cpu(options.method)
    # A block of draws holds every temperature. Under a time limit, `draws` need not be reached.
    rows = max(BLOCK * _temperatures(options), (draws or CHECKS[0]) if max_time is None else 0)
    if (numbers := chains * rows * (size + 1)) > _MOST_HELD:
        what = f"{chains} chains" + (f" of {draws} draws" if draws else "")
        raise InputError(
            f"{what} would take {8 * numbers // 10**9} GB of memory or more, and the limit is "
            f"{8 * _MOST_HELD // 10**9} GB; ask for fewer chains or draws. By default, sampling ends when "
            "the chains have converged"
        )


def _temperatures(options: Options) -> int:
    if options.method != "pt":
        return 1
    return len(options.settings.get("betas", ())) or options.settings.get("temperatures", _USUAL_TEMPERATURES)


def chains_on_cpu(method: str) -> int:
    """By default, for each rank."""
    return 8 if method == "pt" else 16


def default_chains(
    where: Placement,
    traits: ObjectiveTraits,
    method: str,
    temperatures: int,
    size: int,
    draws: int | None,
    ranks: int,
) -> int:
    """For each rank. GPUs get as many as they advance at once, as far as all draws can be stored.

    A chain is as long on a GPU as on the CPU, so the further chains take nothing from its warm-up.
    """
    usual = chains_on_cpu(method)
    if where.kind == "cpu":
        return usual
    card = where.card or UNKNOWN_CARD
    threads = min(card.resident_threads, _THREADS_FOR_UNIT * card.float64_units)
    members = min(
        threads // (traits.member_jobs * traits.job_threads),
        card.memory // _BATCHES_IN_MEMORY // traits.member_bytes,
    )
    # A later call may ask the same chains for more draws. A block of draws holds every temperature.
    rows = max(draws or CHECKS[-1], _USUAL_DRAWS, BLOCK * temperatures)
    chains = min(members * len(where.devices) // temperatures, _MOST_STORED // (rows * (size + 1) * ranks))
    return max(chains - chains % usual, usual)


def work_of_sampling(
    fitted: Fitted, options: Options, draws: int | None, stored_chains: int | None, ranks: int
) -> Work:
    """Of one rank, with the chains that the CPU would have to run.

    The chains that a GPU adds by default do not count for it: a sampling takes as many steps one after
    another with them as without. Draws that are stored count, so that a resumed sampling keeps its device.
    """
    method, temperatures = options.method, _temperatures(options)
    chains = -(-(stored_chains or options.chains or chains_on_cpu(method) * ranks) // ranks)
    warmup = WARMUP if options.warmup is None else options.warmup
    steps = (warmup + (draws or _USUAL_DRAWS)) * thinning(options, len(fitted.free))
    return fitted.work(chains * temperatures, steps * (_USUAL_TRAJECTORY if method == "nuts" else 1))
