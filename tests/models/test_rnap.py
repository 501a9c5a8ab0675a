"""The RNA polymerase model, against a plain integration of each move over all phases."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from jaxfit.models import rnap
from jaxfit.models.rnap_energies import SEQUENCES, coefficients

TABLE_5_1 = {"k_TL_A": 0.9514, "k_TL_omega": 0.1077, "k_DNA": 2.7543, "k_C": 2.0898, "k_S": 0.8757}
FAST_LOOP = {"k_TL_A": 2.5, "k_TL_omega": 2.0, "k_DNA": 1.0, "k_C": 1.7, "k_S": 0.4}


@pytest.fixture(scope="module")
def problem():
    return rnap()


def expected_yield(sequence, k_TL_A, k_TL_omega, k_DNA, k_C, k_S):
    """The moves are independent, so their chances multiply."""
    f1, f2, f3 = coefficients(sequence).T[..., None]
    phases = norm.ppf((np.arange(400) + 0.5) / 400, np.pi / 2)

    def rate(t, y):
        x, v = y
        drive = k_TL_A * np.sin(k_TL_omega * t + phases) + k_C * f1 * np.exp(-20 * t)
        return np.array([v, drive - k_DNA * f2 / (1 + (x - 0.5) ** 2) + k_S * f3 / (1 + x**2)])

    y, arrived = np.zeros((2, len(f1), len(phases))), False
    for start, end in itertools.pairwise(np.r_[0:1:0.02, 1:150.05:0.1]):
        h = end - start
        a = rate(start, y)
        b = rate(start + h / 2, y + h / 2 * a)
        c = rate(start + h / 2, y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + rate(end, y + h * c))
        arrived |= y[0] >= 1
    return arrived.mean(axis=1).prod()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "point"),
    [
        (1, TABLE_5_1),
        (2, FAST_LOOP),
        *((n, TABLE_5_1) for n in (7, 19, 30)),
    ],
)
def test_the_yield_agrees_within_sampling_error(number, point):
    runs, expected = 4000, expected_yield(SEQUENCES[number - 1], **point)
    problem = rnap({"condition": [f"seq{number}"], "time": [3020], "productive_yield": [0]})
    simulated_yield = np.sqrt(problem.replace(replicates=runs).evaluate(point).value)
    assert 0.03 < expected < 0.97
    assert simulated_yield == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / runs))


@pytest.mark.slow
def test_every_run_ends_and_the_yields_spread(problem):
    table = problem.simulate()
    np.testing.assert_allclose(table.productive_yield + table.backtracked, np.ones(30))
    low, high = table.productive_yield.quantile([0.1, 0.9])
    assert 0.05 < low < high - 0.3 < 0.65


@pytest.mark.slow
def test_the_data_differ_from_the_fits_own_runs_by_sampling_error(problem):
    assert repr(problem) == "<Problem: 5 free parameters, 30 measurements>"
    assert "synthetic" in problem.note and "stand-in" in problem.note
    assert 0.03 < problem.evaluate(TABLE_5_1).value < 0.3  # about 30 * 2 * 0.2 / 100


def test_the_energies_are_the_published_ones_at_37_degrees():
    _, opening, stability = coefficients("AACGGTTCAGCA").T
    duplex = [1.00, 1.44, 2.17, 1.84, 1.44, 1.00, 1.30, 1.45, 1.28, 2.24, 1.45]
    hybrid = [1.0, 2.1, 1.7, 2.9, 1.1, 0.2, 1.5, 0.9, 1.8, 2.7]
    np.testing.assert_allclose(opening / 0.4, duplex, atol=0.03)
    np.testing.assert_allclose(np.diff(stability) / 0.1, np.subtract(hybrid, [0] * 8 + hybrid[:2]), atol=0.06)
