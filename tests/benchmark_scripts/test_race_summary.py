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


def test_a_miss_counts_as_twice_the_limit():
    scores = summary.scores(OUTCOMES)["made up"]
    assert scores == {"jaxfit": (2, 2, 4, 10), "fides": (1, 2, 110, 130), "ess": (0, 2, 200, 220)}
    assert summary.lead(scores, with_setup=False) == 27.5
    assert summary.lead(scores, with_setup=True) == 13


def test_the_strict_lead_has_no_penalty_for_a_miss():
    assert summary.strict_leads(OUTCOMES, with_setup=False) == [10, 100 / 6]
    assert summary.strict_leads(OUTCOMES, with_setup=True) == [4, 12]
