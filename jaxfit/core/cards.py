"""What jaxfit needs to know of an NVIDIA GPU, which is called a card for short."""

import re
from pathlib import Path
from typing import Any, NamedTuple

WARP = 32  # the threads that a multiprocessor runs as one
# A thread of a solver takes all the 255 registers that it may have, and a multiprocessor has 65,536.
_RESIDENT_THREADS = 256  # so each multiprocessor holds this many threads at once
# A multiprocessor's float64 units, by compute capability. Other cards are made for float32, and have 2 to 4.
_FLOAT64_UNITS = {(6, 0): 32, (7, 0): 32, (8, 0): 32, (9, 0): 64, (10, 0): 64}
_VOLTA = (7, 0)
_DRIVER_FILE = Path("/proc/driver/nvidia/version")


class Card(NamedTuple):
    """The properties of one GPU."""

    name: str
    capability: tuple[int, int]  # CUDA's compute capability
    multiprocessors: int
    memory: int  # in bytes

    @property
    def runs_kernels(self) -> bool:
        """Whether generated kernels run on it. Cards before Volta lack the barriers that they use."""
        return self.capability >= _VOLTA

    @property
    def resident_threads(self) -> int:
        """The number of a solver's threads that the card can hold at once."""
        return _RESIDENT_THREADS * self.multiprocessors

    @property
    def float64_units(self) -> int:
        """The float64 operations that the card can begin in each cycle."""
        return _FLOAT64_UNITS.get(self.capability, 2) * self.multiprocessors


# What is assumed within a user's own JAX program, which may run on any card.
UNKNOWN_CARD = Card("a GPU", (7, 0), 128, 2**32)


def card_of(device: Any, memory: int) -> Card | None:
    """Describe a JAX device with that many bytes of memory. None for a CPU, or a GPU of another maker."""
    version = re.fullmatch(r"(\d+)\.(\d+)", str(getattr(device, "compute_capability", "")))
    if version is None:
        return None
    return Card(device.device_kind, (int(version[1]), int(version[2])), int(device.core_count), memory)


def driver_description() -> str:
    """Return the driver's version, or "" if it is unknown. JAX knows only the CUDA that it was built with."""
    try:
        return _DRIVER_FILE.read_text(errors="replace")
    except OSError:
        return ""
