"""Random reaction networks: no unit of amount or of time, and no order of the rows, changes a result."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxfit

pytestmark = pytest.mark.slow
SPECIES, REACTIONS = 4, 6
TIMES = np.array([0.3, 1, 2.5, 6])
NAMES = [f"k{number}" for number in range(REACTIONS)]


class Network:
    """Conversions, some of them catalysed or saturating. All species but the first begin at zero."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.sources = np.r_[np.arange(SPECIES - 1), random.integers(SPECIES, size=REACTIONS - SPECIES + 1)]
        shifts = np.r_[np.ones(SPECIES - 1, int), random.integers(1, SPECIES, size=REACTIONS - SPECIES + 1)]
        self.change = (np.eye(SPECIES)[(self.sources + shifts) % SPECIES] - np.eye(SPECIES)[self.sources]).T
        self.catalysts = random.integers(SPECIES, size=REACTIONS)
        self.is_catalysed = (np.arange(REACTIONS) >= SPECIES - 1) & (random.random(REACTIONS) < 0.7)
        self.saturation = random.choice([0, 3.0], REACTIONS)
        self.measured = random.uniform(0.1, 0.5, (2, len(TIMES)))

    def rate(self, y, k, xp=np):
        substrates = y[self.sources]
        catalysis = xp.where(self.is_catalysed, y[self.catalysts], 1)
        return self.change @ (k * substrates * catalysis / (1 + self.saturation * substrates))

    def chi2_by_scipy(self, k):
        y = solve_ivp(
            lambda t, y: self.rate(y, k),
            (0, 6),
            np.eye(SPECIES)[0],
            "DOP853",
            TIMES,
            rtol=1e-12,
            atol=1e-40,
            first_step=1e-9,
        ).y
        return ((y[-1] - self.measured[0]) ** 2).sum() + (np.log(y[0] / self.measured[1]) ** 2).sum()

    def problem(self, time_unit, order):
        """Each species has its own unit, which is a parameter, so that one program serves all."""

        def rhs(t, y, p):
            units = jnp.array([p[f"unit{number}"] for number in range(SPECIES)])
            return units * self.rate(y / units, jnp.array([p[name] for name in NAMES]), jnp)

        rows = {
            "time": np.tile(time_unit * TIMES, 2),
            "variable": np.repeat(["last", "first"], len(TIMES)),
            "measurement": self.measured.ravel(),
        }
        observables = {
            "last": jaxfit.Observable(f"x{SPECIES - 1} / unit{SPECIES - 1}", noise=1),
            "first": jaxfit.Observable("x0 / unit0", noise=1, transform="log"),
        }
        return jaxfit.Problem(
            jaxfit.ODE(rhs, {"x0": "unit0"} | {f"x{number}": 0 for number in range(1, SPECIES)}),
            {name: column[order] for name, column in rows.items()},
            dict.fromkeys(NAMES, (1e-15, 1e15)) | {f"unit{number}": 1 for number in range(SPECIES)},
            observables=observables,
            objective="chi2",
            solver="rodas5p" if time_unit < 1 else "tsit5",
        )


@functools.cache
def network_and_problem(seed, time_unit):
    network = Network(seed)
    return network, network.problem(time_unit, np.random.default_rng(seed).permutation(2 * len(TIMES)))


@pytest.mark.parametrize(("seed", "time_unit"), [(0, 1e-12), (1, 1e12)])
@settings(max_examples=12)
@given(
    rate_decades=st.lists(st.floats(-1, 1), min_size=REACTIONS, max_size=REACTIONS),
    unit_decades=st.lists(st.integers(-12, 12), min_size=SPECIES, max_size=SPECIES),
    is_one_unit=st.booleans(),
)
def test_value_and_gradient_agree_with_scipy_in_any_units(
    seed, time_unit, rate_decades, unit_decades, is_one_unit
):
    (network, problem), k = network_and_problem(seed, time_unit), 10.0 ** np.array(rate_decades)
    decades = unit_decades[:1] * SPECIES if is_one_unit else unit_decades
    point = dict(zip(NAMES, k / time_unit, strict=True)) | {
        f"unit{at}": 10.0**decade for at, decade in enumerate(decades)
    }
    # As a table, so that no check of the value stands between the solver and the test.
    evaluation = problem.evaluate({name: [value] for name, value in point.items()}, gradient=True)
    assert evaluation.value[0] == pytest.approx(network.chi2_by_scipy(k), rel=2e-6)
    direction = np.cos(np.arange(REACTIONS) + sum(rate_decades))
    ahead, behind = (network.chi2_by_scipy(k * np.exp(step * direction)) for step in (1e-4, -1e-4))
    on_log_scale = np.array([evaluation.gradient[name][0] * point[name] for name in NAMES])
    assert on_log_scale @ direction == pytest.approx(
        (ahead - behind) / 2e-4, abs=1e-5 * np.linalg.norm(on_log_scale)
    )
