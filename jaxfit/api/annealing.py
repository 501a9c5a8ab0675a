"""`anneal`: acceptance-ratio annealing of any state, with the user's own move rule."""

from collections.abc import Callable
from typing import Any


def anneal(
    energy: Callable[..., Any], state: Any, move: Callable[..., Any], algorithm: str = "ar-anneal"
) -> Any:
    raise NotImplementedError
