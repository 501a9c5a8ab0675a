"""The race's table and plot."""

import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.common.report import Report
from benchmarks.race.runs import JAXFIT, PEER_LABELS, RunOutcome, RunSpec

Outcomes = Mapping[RunSpec, RunOutcome]


class Score(NamedTuple):
    """How one side did on one problem. The times are means over the seeds."""

    hits: int  # runs that reached the target in time
    runs: int
    search_seconds: float
    total_seconds: float  # with importing and compiling

    def seconds(self, with_setup: bool) -> float:
        return self.total_seconds if with_setup else self.search_seconds

    @property
    def hit_rate(self) -> float:
        return self.hits / self.runs


def is_hit(spec: RunSpec, outcome: RunOutcome) -> bool:
    return outcome.best <= spec.target and outcome.search <= spec.limit


def counted_seconds(spec: RunSpec, outcome: RunOutcome, with_setup: bool) -> float:
    """The time that a run counts as. A miss counts as just the limit."""
    if not is_hit(spec, outcome):
        return spec.limit
    return outcome.search + outcome.setup if with_setup else outcome.search


def scores(outcomes: Outcomes) -> dict[str, dict[str, Score]]:
    """The scores by problem, and then by side."""
    runs: dict[str, dict[str, list[tuple[RunSpec, RunOutcome]]]] = {}
    for spec, outcome in outcomes.items():
        runs.setdefault(spec.problem, {}).setdefault(spec.side, []).append((spec, outcome))
    return {
        problem: {side: _score(side_runs) for side, side_runs in by_side.items()}
        for problem, by_side in runs.items()
    }


def _score(runs: list[tuple[RunSpec, RunOutcome]]) -> Score:
    return Score(
        hits=sum(is_hit(*run) for run in runs),
        runs=len(runs),
        search_seconds=statistics.mean(counted_seconds(*run, with_setup=False) for run in runs),
        total_seconds=statistics.mean(counted_seconds(*run, with_setup=True) for run in runs),
    )


def _fastest_peer_over_jaxfit(seconds_by_side: Mapping[str, float]) -> float | None:
    peer_seconds = [seconds for side, seconds in seconds_by_side.items() if side != JAXFIT]
    if not peer_seconds or JAXFIT not in seconds_by_side:
        return None
    return min(peer_seconds) / seconds_by_side[JAXFIT]


def lead(scores_by_side: Mapping[str, Score], with_setup: bool) -> float | None:
    """The mean time of the peer that is best on this problem, over jaxfit's."""
    return _fastest_peer_over_jaxfit(
        {side: score.seconds(with_setup) for side, score in scores_by_side.items()}
    )


def strict_leads(outcomes: Outcomes, with_setup: bool) -> list[float]:
    """For each problem and seed, the fastest peer's time over jaxfit's."""
    seconds: dict[tuple[str, int], dict[str, float]] = {}
    for spec, outcome in outcomes.items():
        by_side = seconds.setdefault((spec.problem, spec.seed), {})
        by_side[spec.side] = counted_seconds(spec, outcome, with_setup)
    return [ratio for ratio in map(_fastest_peer_over_jaxfit, seconds.values()) if ratio is not None]


def tabulate(outcomes: Outcomes, report: Report) -> None:
    table = scores(outcomes)
    for with_setup, word in ((False, "without"), (True, "with")):
        report.say(f"Mean seconds to the target, {word} importing and compiling (hits of runs):")
        leads = []
        for problem, by_side in table.items():
            cells = {
                PEER_LABELS.get(side, side): f"{score.seconds(with_setup):.3g} ({score.hits} of {score.runs})"
                for side, score in by_side.items()
            }
            ratio = lead(by_side, with_setup)
            report.row({"problem": problem} | cells | {"best peer over jaxfit": ratio})
            if ratio:
                leads.append(ratio)
        if leads:
            report.say(f"The geometric mean over {len(leads)} is {statistics.geometric_mean(leads):.3g}.")
            strict = statistics.geometric_mean(strict_leads(outcomes, with_setup))
            report.say(f"Against each seed's fastest peer it is {strict:.3g}.")
    slower = [problem for problem, by_side in table.items() if (lead(by_side, with_setup=True) or 1) < 1]
    report.say(f"A peer's whole run is quicker on: {', '.join(slower) or 'none'}.")
    behind = [
        problem
        for problem, by_side in table.items()
        if JAXFIT in by_side and any(score.hit_rate > by_side[JAXFIT].hit_rate for score in by_side.values())
    ]
    report.say(f"A peer hits more often on: {', '.join(behind) or 'none'}.")


def draw(outcomes: Outcomes, path: Path) -> None:
    """Saves a plot with a row for each problem and a dot for each run, without and with the setup."""
    problems = list(dict.fromkeys(spec.problem for spec in outcomes))
    figure = Figure(figsize=(10, 1.5 + 0.55 * len(problems)), layout="constrained")
    for axes, with_setup in zip(figure.subplots(1, 2, sharex=True, sharey=True), (False, True), strict=True):
        for number, side in enumerate([JAXFIT, *PEER_LABELS]):
            runs = [(spec, outcome) for spec, outcome in outcomes.items() if spec.side == side]
            colour, offset = f"C{number}", 0.16 * (number - len(PEER_LABELS) / 2)
            axes.scatter(
                [counted_seconds(*run, with_setup) for run in runs],
                [problems.index(spec.problem) + offset for spec, _ in runs],
                facecolors=[colour if is_hit(*run) else "none" for run in runs],
                edgecolors=colour,
            )
            if runs and not with_setup:  # the legend would copy the first run's dot, which may be hollow
                axes.scatter([], [], color=colour, label=PEER_LABELS.get(side, side))
        axes.set(
            xscale="log", xlabel="seconds to the target; a miss is hollow", ylim=(len(problems) - 0.5, -0.5)
        )
        axes.set_title("with importing and compiling" if with_setup else "search alone")
        axes.set_yticks(range(len(problems)), problems, parse_math=False)
        borders = [row + 0.5 for row in range(len(problems))]
        axes.hlines(borders, 0, 1, "0.85", transform=axes.get_yaxis_transform())
    figure.legend(loc="outside upper center", ncols=len(PEER_LABELS) + 1)
    figure.savefig(path, dpi=130)
