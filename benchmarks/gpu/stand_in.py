"""Lets the CPU stand in for a card: jaxfit then chooses, sizes and traces its work as it would there."""

import contextlib
from collections.abc import Iterator
from unittest import mock

from jaxfit.core import device_rule, devices
from jaxfit.core.cards import Card

H100 = Card("NVIDIA H100 80GB HBM3", (9, 0), 132, 2**35)
RTX_4090 = Card("NVIDIA GeForce RTX 4090", (8, 9), 128, 2**34)
SMALL = Card("a small stand-in", (9, 0), 2, 2**28)  # a CPU can fill it in a test's time


@contextlib.contextmanager
def standing_in_for(card: Card) -> Iterator[None]:
    """Within this, `device="gpu"` gives the CPU's devices, described as that card.

    Of several forced host devices, the first stays the CPU, so that arrays have to move as they really would.
    """
    host = devices.find_placement("cpu")
    cpu = host._replace(devices=host.devices[:1])
    gpus = devices.Placement("gpu", host.devices[1:] or host.devices, card)

    def find_placement(kind: str) -> devices.Placement:
        return gpus if kind == "gpu" else cpu

    with (
        mock.patch.object(devices, "find_placement", find_placement),
        mock.patch.object(device_rule, "find_gpus", lambda: gpus),
    ):
        yield
