"""The race's arithmetic, on made-up runs that can be worked out by hand."""

from benchmarks.race import summary
from benchmarks.race.runs import RunOutcome, RunSpec

# Side, seed, best value, seconds of search, and seconds of setup. The target is 1 and the limit 100 s.
RUNS = [
    ("jaxfit", 0, 0.9, 2, 8),
    ("jaxfit", 1, 1.0, 6, 4),
    ("fides", 0, 0.9, 20, 20),
    ("fides", 1, 1.1, 100, 20),
    ("ess", 0, 0.9, 101, 20),  # too late
    ("ess", 1, 3.0, 100, 20),
]
OUTCOMES = {
    RunSpec("made up", 1.0, 100, 1, side, seed): RunOutcome(*outcome) for side, seed, *outcome in RUNS
}


def test_a_miss_counts_as_just_the_limit():
    scores = summary.scores(OUTCOMES)["made up"]
    assert scores == {"jaxfit": (2, 2, 4, 10), "fides": (1, 2, 60, 70), "ess": (0, 2, 100, 100)}
    assert summary.lead(scores, with_setup=False) == 15
    assert summary.lead(scores, with_setup=True) == 7


def test_the_strict_lead_takes_the_fastest_peer_of_each_seed():
    assert summary.strict_leads(OUTCOMES, with_setup=False) == [10, 100 / 6]
    assert summary.strict_leads(OUTCOMES, with_setup=True) == [4, 10]
