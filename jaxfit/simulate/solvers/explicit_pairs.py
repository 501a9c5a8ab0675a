"""The coefficients of an explicit Runge-Kutta pair, and those of the default one.

All other pairs are read from diffrax. The default is written out, as importing diffrax is slow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class ExplicitPair(NamedTuple):
    """A Butcher tableau in the form "first same as last": its last stage is the rate at the step's end."""

    a: tuple[tuple[float, ...], ...]  # a row for each stage from the second on, as in `c`
    c: tuple[float, ...]
    error_weights: tuple[float, ...]
    error_order: float
    dense_weights: Callable[[Array], Array]  # the weight of each stage in the state at a fraction of the step


def _tsit5_dense_weights(s: Array) -> Array:
    """The interpolant of order 4, in the factored form of the paper."""
    square = s**2
    weights = [
        -1.0530884977290216
        * s
        * (s - 1.3299890189751412)
        * (square - 1.4364028541716351 * s + 0.7139816917074209),
        0.1017 * square * (square - 2.1966568338249754 * s + 1.2949852507374631),
        2.490627285651252793 * square * (square - 2.38535645472061657 * s + 1.57803468208092486),
        -16.54810288924490272 * (s - 1.21712927295533244) * (s - 0.61620406037800089) * square,
        47.37952196281928122 * (s - 1.203071208372362603) * (s - 0.658047292653547382) * square,
        -34.87065786149660974 * (s - 1.2) * (s - 2 / 3) * square,
        2.5 * (s - 1) * (s - 0.6) * square,
    ]
    return jnp.stack(weights)


# The pair of orders 5 and 4 of Tsitouras (2011), Comput. Math. Appl. 62:770.
TSIT5 = ExplicitPair(
    a=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
        (
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ),
    ),
    c=(0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    error_weights=(
        0.0017800110522257773,
        0.0008164344596567463,
        -0.007880878010261994,
        0.1447110071732629,
        -0.5823571654525552,
        0.45808210592918686,
        -0.015151515151515152,
    ),
    error_order=5,
    dense_weights=_tsit5_dense_weights,
)
