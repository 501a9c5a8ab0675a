"""The unit of residuals, and the warning of those that lie on one side."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxfit
from jaxfit.analysis.observations import Observations
from jaxfit.analysis.residuals import one_sided_among

SUBSTRATE = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
RATES = np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0])


@pytest.mark.slow
def test_residuals_are_drawn_in_units_of_the_estimated_noise(tmp_path):
    (tmp_path / "mm.ant").write_text("species P = 0\nJ: -> P; v\nv := Vm*S/(K+S)\nVm = 200; K = 0.1; S = 0\n")
    (tmp_path / "c.csv").write_text(
        "condition,S\n" + "".join(f"S={level},{level}\n" for level in SUBSTRATE[::2])
    )
    data = {"condition": [f"S={level}" for level in SUBSTRATE], "time": [0] * 12, "v": RATES}
    bounds = {"Vm": (1, 10000), "K": (0.001, 10)}
    problem = jaxfit.read_problem(tmp_path / "mm.ant", data, bounds, conditions=tmp_path / "c.csv")
    ax = jaxfit.plot.residuals(jaxfit.fit(problem, "lm", starts=4), ax=Figure())

    misfit = optimize.least_squares(lambda p: p[0] * SUBSTRATE / (p[1] + SUBSTRATE) - RATES, [200, 0.1]).fun
    drawn = ax.collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(drawn, misfit / np.sqrt(misfit @ misfit / 10), atol=1e-3)
    assert abs(drawn).max() == pytest.approx(2.3, abs=0.05) and "estimated noise" in ax.get_ylabel()


def named(residuals, is_stated, measured=10.0):
    """The conditions that are warned of, for residuals [condition, time]."""
    size = residuals.size
    columns = {
        "component": np.full(size, ""),
        "variable": np.full(size, "y"),
        "condition": np.repeat(np.arange(len(residuals)).astype(str), residuals.shape[1]),
        "measured": np.full(size, measured),
        "predicted": measured + residuals.ravel(),
        "residuals": residuals.ravel(),
    }
    observations = Observations(**dict.fromkeys(Observations._fields, np.zeros(size)) | columns)
    return [group.condition for group in one_sided_among(observations, is_stated)]


@pytest.mark.slow
@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("shape", [(1, 5), (3, 4), (12, 11), (30, 3)])
def test_noise_alone_is_seldom_said_to_lie_on_one_side(shape, is_stated):
    random = np.random.default_rng(0)
    assert sum(bool(named(random.standard_normal(shape), is_stated)) for _ in range(200)) <= 6
    assert sum(bool(named(random.laplace(size=shape), is_stated)) for _ in range(100)) <= 4


@pytest.mark.parametrize(("is_stated", "unit"), [(True, 1), (False, 1), (False, 1e-9), (False, 1e9)])
def test_experiments_with_an_offset_are_named_in_any_unit(is_stated, unit):
    residuals = np.random.default_rng(1).standard_normal((6, 8)) + np.array([0, 4, 0, 0, -2.5, 0])[:, None]
    assert named(unit * residuals, is_stated, 10 * unit) == ["1", "4"]


def test_a_misfit_far_below_the_noise_or_the_data_is_not_reported():
    assert named(np.full((2, 9), 0.05), is_stated=True) == named(np.full((2, 9), 1e-7), is_stated=False) == []
