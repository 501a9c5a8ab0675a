"""The race's table and plot."""

import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from race_sides import OURS, PEERS, Finish, Heat
from report import Report

Finishes = Mapping[Heat, Finish]


class Score(NamedTuple):
    """Of one side on one problem. Times are means over the seeds."""

    hits: int
    runs: int
    search: float
    whole: float


def has_hit(heat: Heat, finish: Finish) -> bool:
    return finish.best <= heat.target and finish.search <= heat.limit


def counted(heat: Heat, finish: Finish) -> float:
    return finish.search if has_hit(heat, finish) else 2 * heat.limit


def scores(finishes: Finishes) -> dict[str, dict[str, Score]]:
    runs: dict[str, dict[str, list[Heat]]] = {}
    for heat in finishes:
        runs.setdefault(heat.problem, {}).setdefault(heat.side, []).append(heat)

    def score(heats: list[Heat]) -> Score:
        search = statistics.mean(counted(heat, finishes[heat]) for heat in heats)
        setup = statistics.mean(finishes[heat].setup for heat in heats)
        return Score(sum(has_hit(heat, finishes[heat]) for heat in heats), len(heats), search, search + setup)

    return {name: {side: score(heats) for side, heats in sides.items()} for name, sides in runs.items()}


def fastest_peer_over_ours(seconds: Mapping[str, float]) -> float | None:
    theirs = [own for side, own in seconds.items() if side != OURS]
    return min(theirs) / seconds[OURS] if theirs and OURS in seconds else None


def lead(sides: Mapping[str, Score], time: str) -> float | None:
    """The time of the peer that is best on this problem, over ours."""
    return fastest_peer_over_ours({side: getattr(score, time) for side, score in sides.items()})


def strict_leads(finishes: Finishes, with_setup: bool) -> list[float]:
    """The fastest peer of each problem and seed over us, where a miss counts as the limit alone."""
    rounds: dict[tuple[str, int], dict[str, float]] = {}
    for heat, finish in finishes.items():
        seconds = min(counted(heat, finish), heat.limit) + with_setup * finish.setup
        rounds.setdefault((heat.problem, heat.seed), {})[heat.side] = seconds
    return [ratio for ratio in map(fastest_peer_over_ours, rounds.values()) if ratio is not None]


def tabulate(finishes: Finishes, report: Report) -> None:
    table = scores(finishes)
    for time, title in (("search", "without"), ("whole", "with")):
        report.say(f"Mean seconds to the target, {title} importing and compiling (hits of runs):")
        for problem, sides in table.items():
            cells = {
                PEERS.get(side, side): f"{getattr(own, time):.3g} ({own.hits} of {own.runs})"
                for side, own in sides.items()
            }
            report.row({"problem": problem} | cells | {"best peer over jaxfit": lead(sides, time)})
        if leads := [ratio for sides in table.values() if (ratio := lead(sides, time))]:
            report.say(f"The geometric mean over {len(leads)} is {statistics.geometric_mean(leads):.3g}.")
            strict = statistics.geometric_mean(strict_leads(finishes, with_setup=time == "whole"))
            report.say(f"Against each seed's fastest peer, with no penalty for a miss, it is {strict:.3g}.")
    behind = [
        problem
        for problem, sides in table.items()
        if OURS in sides
        and any(own.hits / own.runs > sides[OURS].hits / sides[OURS].runs for own in sides.values())
    ]
    report.say(f"A peer hits more often on: {', '.join(behind) or 'none'}.")


def draw(finishes: Finishes, path: Path) -> None:
    problems = list(dict.fromkeys(heat.problem for heat in finishes))
    figure = Figure(figsize=(10, 1.5 + 0.55 * len(problems)), layout="constrained")
    for axes, with_setup in zip(figure.subplots(1, 2, sharex=True, sharey=True), (False, True), strict=True):
        for number, side in enumerate([OURS, *PEERS]):
            runs = [(heat, finish) for heat, finish in finishes.items() if heat.side == side]
            axes.scatter(
                [counted(heat, finish) + with_setup * finish.setup for heat, finish in runs],
                [problems.index(heat.problem) + 0.18 * (number - 1.5) for heat, _ in runs],
                facecolors=[f"C{number}" if has_hit(*run) else "none" for run in runs],
                edgecolors=f"C{number}",
            )
            if runs and not with_setup:  # the legend would copy the first run, which may be hollow
                axes.scatter([], [], color=f"C{number}", label=PEERS.get(side, side))
        axes.set(
            xscale="log", xlabel="seconds to the target; a miss is hollow", ylim=(len(problems) - 0.5, -0.5)
        )
        axes.set_title("with importing and compiling" if with_setup else "search alone")
        axes.set_yticks(range(len(problems)), problems, parse_math=False)
        axes.hlines(
            [row + 0.5 for row in range(len(problems))], 0, 1, "0.85", transform=axes.get_yaxis_transform()
        )
    figure.legend(loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=130)
