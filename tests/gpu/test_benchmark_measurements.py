"""The benchmark's timings, on a made-up card."""

import contextlib
from types import SimpleNamespace

import pytest

from benchmarks.gpu import measurements


def test_neither_assembling_nor_one_costly_job_ends_the_sizes(monkeypatch):
    clock = SimpleNamespace(seconds=0.0)

    def evaluation(problem, size):
        assembling = [10]

        def call():
            clock.seconds += (assembling.pop() if assembling else 0) + max(2, size / 1000)

        return lambda size: call

    monkeypatch.setattr(measurements, "evaluation", evaluation)
    monkeypatch.setattr(measurements, "POPULATIONS", {"any": lambda problem, size: size})
    monkeypatch.setattr(measurements, "computing_on", contextlib.nullcontext)
    monkeypatch.setattr(measurements, "time", SimpleNamespace(perf_counter=lambda: clock.seconds))
    rates = [record["rate"] for record in measurements.rates(None, "gpu", [100, 1000, 10_000, 100_000])]
    assert rates == pytest.approx([50, 500, 1000])
