"""The annotations of settings check and convert their values."""

import dataclasses
from typing import Annotated

import numpy as np
import pytest

from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.registry import ALGORITHMS, defaults_of, imported
from jaxfit.algorithms.settings import CheckedSettings, Count, Positive, at_most
from jaxfit.core.errors import InputError

POLICIES = sorted({method.policy for method in PARALLEL.values() if method.policy})


@dataclasses.dataclass(frozen=True)
class Base(CheckedSettings):
    rate: Annotated[Positive, at_most(2)] = 1.0
    size: Count | None = None


@dataclasses.dataclass(frozen=True)
class OtherDefault(Base):
    rate: float = 0.5


def test_values_become_plain_numbers():
    settings = Base(rate=np.int64(2), size=1e3)
    assert (type(settings.rate), type(settings.size), settings.size) == (float, int, 1000)


@pytest.mark.parametrize(
    ("rate", "message"), [(0, "rate must be above 0"), (3, "at most 2"), (None, "must be a number")]
)
def test_a_new_default_keeps_the_checks(rate, message):
    with pytest.raises(InputError, match=message):
        OtherDefault(rate=rate)


@pytest.mark.parametrize("location", [*ALGORITHMS.values(), *POLICIES])
def test_every_setting_is_checked(location):
    settings_class = imported(location)
    for name in defaults_of(settings_class):
        with pytest.raises(InputError, match=name):
            settings_class(**{name: "nonsense"})
