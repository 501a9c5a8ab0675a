"""Invented circuits, from which synthetic data are made. No number here is measured.

Gradients along the embryo switch on genes that repress each other, which gives them domains.
"""

from typing import Any

import numpy as np

from .circuit import Circuit

NOISE = 3.0  # the SD of the synthetic data
_TIMES = np.r_[10.55, 24.225 + 6.25 * np.arange(8)]  # one time class in cycle 13, and eight in cycle 14
_LIMITS = {"R": (10.0, 30.0), "D": (0.0, 0.3), "half_life": (5.0, 20.0)}


def four_genes() -> Circuit:
    """Return a circuit as large as the real one, with 53 nuclei, four inputs and 37 free parameters."""
    parent = (np.arange(53) + 1) // 2
    x = np.linspace(0, 1, 53)
    gradients = np.array(
        [80 * np.exp(-3 * x), 40 + 90 * x, 120 * _sigmoid(x, 0.85, 0.05), 20 * _sigmoid(x, 0.97, 0.02)]
    )
    # [time, input]: the share of its full level that each input has at the three `input_times`.
    growth = np.array([[1, 0.7, 0.2, 0.1], [0.9, 1, 0.7, 0.6], [0.5, 0.8, 1, 1]])
    values: dict[str, Any] = {
        "R": [22, 25, 18, 20],
        "T": [
            [0.02, -0.01, -0.005, -0.06],
            [-0.012, 0.02, -0.07, -0.02],
            [-0.015, -0.08, 0.015, 0.0],
            [-0.09, -0.008, -0.03, 0.02],
        ],
        "E": [
            [0.08, -0.01, 0.04, -0.4],
            [0.11, 0.005, -0.06, 0],
            [0.01, 0.027, -0.05, 0],
            [0.06, 0.022, -0.08, 0],
        ],
        "m": np.zeros(4),
        "h": np.full(4, -2.5),
        "D": [0.2, 0.25, 0.15, 0.25],
        "half_life": [7, 6, 8, 6.5],
    }
    free = {kind: np.full(np.shape(value), kind not in ("m", "h", "D")) for kind, value in values.items()}
    free["E"][1:, 3] = False
    initial = np.zeros((4, 27))
    initial[0] = 60 * (1 - _sigmoid(np.linspace(0, 1, 27), 0.2, 0.06))
    return _circuit(
        ("hb", "Kr", "gt", "kni"),
        values,
        free,
        inputs=("bcd", "cad", "tll", "hkb"),
        parent=parent,
        initial=initial,
        input_times=np.array([0, _TIMES[3], _TIMES[-1]]),
        input_levels=growth[:, :, None] * gradients,
        maternal=None,
        maternal_early=None,
        max_level=np.r_[np.full(4, 200.0), gradients.max(axis=1)],
        max_maternal=0.0,
        penalty_weight=0.00025,
    )


def six_genes() -> Circuit:
    """Return a circuit with the structure, limits and penalty of Jostins (2008, sections 2.1 and 3.1.1)."""
    x, early = np.linspace(0, 1, 58), np.linspace(0, 1, 29)
    values: dict[str, Any] = {
        "R": [22, 25, 18, 20, 16, 14],
        "T": [
            [0.015, -0.005, -0.005, -0.04, 0.01, -0.005],
            [-0.012, 0.015, -0.04, -0.015, -0.04, 0.005],
            [-0.015, -0.05, 0.012, 0.0, -0.03, 0.02],
            [-0.05, -0.008, -0.025, 0.015, -0.04, 0.02],
            [-0.005, -0.02, -0.01, -0.02, 0.015, 0.02],
            [-0.02, -0.005, 0.0, -0.003, -0.005, 0.005],
        ],
        "E": np.zeros((6, 0)),
        "m": [0.08, 0.1, 0.01, 0.05, -0.15, -0.03],
        "h": [-2.5, -2.2, -2.0, -2.2, -1.8, 0.5],
        "D": [0.2, 0.25, 0.15, 0.25, 0.1, 0.05],
        "half_life": [7, 6, 8, 6.5, 9, 10],
    }
    initial = np.zeros((6, 29))
    initial[0], initial[5] = 60 * (1 - _sigmoid(early, 0.2, 0.06)), 30 + 90 * early
    return _circuit(
        ("hb", "Kr", "gt", "kni", "tll", "cad"),
        values,
        {kind: np.ones(np.shape(value), bool) for kind, value in values.items()},
        inputs=(),
        parent=np.arange(58) // 2,
        initial=initial,
        input_times=np.zeros(1),
        input_levels=np.zeros((1, 0, 58)),
        maternal=70 * np.exp(-3 * x),
        maternal_early=70 * np.exp(-3 * early),
        max_level=np.full(6, 200.0),
        max_maternal=70.0,
        penalty_weight=0.001,
    )


def _sigmoid(x: np.ndarray, middle: float, width: float) -> np.ndarray:
    return 1 / (1 + np.exp((middle - x) / width))


def _circuit(genes: tuple[str, ...], values: dict, free: dict, **rest: Any) -> Circuit:
    arrays = {kind: np.array(value, float) for kind, value in values.items()}
    limits = {
        kind: np.broadcast_to(_LIMITS.get(kind, (-np.inf, np.inf)), (*array.shape, 2))
        for kind, array in arrays.items()
    }
    return Circuit(
        genes=genes, times=_TIMES, levels=(), weights=(), values=arrays, free=free, limits=limits, **rest
    )
